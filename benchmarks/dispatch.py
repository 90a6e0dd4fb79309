"""`marginal` against the split of the Frequenz SDK, on the same 150 modules and requests."""

import datetime as dt

import numpy as np
from frequenz.client.common.microgrid.components import ComponentId
from frequenz.quantities import Power
from frequenz.sdk.microgrid._old_component_data import BatteryData, InverterData
from frequenz.sdk.microgrid._power_distributing._distribution_algorithm import (
    AggregatedBatteryData,
    BatteryDistributionAlgorithm,
    InvBatPair,
)

from benchmarks.inputs import FIVE_SITES, hour, seconds_per_call, side_by_side, step_seconds, versus, working_states
from bess_agent.dispatch.strategies import make_planner
from common.fleet.fleet import Site


def _frequenz_case(modules, request_kw):
    """Their units are W, Wh and percent, and positive is charge."""
    now, pairs = dt.datetime.now(dt.UTC), []
    for i, m in enumerate(modules):
        lower_w, upper_w = -1000 * float(m["discharge_kw"]), 1000 * float(m["charge_kw"])
        battery = BatteryData(
            component_id=ComponentId(2 * i + 1),
            timestamp=now,
            soc=100 * float(m["soc"]),
            soc_lower_bound=10.0,
            soc_upper_bound=90.0,
            capacity=1000 * float(m["energy_kwh"]),
            power_inclusion_lower_bound=lower_w,
            power_inclusion_upper_bound=upper_w,
        )
        inverter = InverterData(
            component_id=ComponentId(2 * i + 2),
            timestamp=now,
            active_power_inclusion_lower_bound=lower_w,
            active_power_inclusion_upper_bound=upper_w,
        )
        pairs.append(InvBatPair(AggregatedBatteryData([battery]), [inverter]))
    return Power.from_kilowatts(-request_kw), pairs


def measure():
    site = Site("all", tuple(module for site in FIVE_SITES.sites for module in site.modules))
    states = working_states(site, FIVE_SITES.bid_kw, 60)
    theirs = [_frequenz_case(modules, request_kw) for modules, request_kw, _ in states]
    ours = [(*state, np.zeros(len(site.modules))) for state in states]
    distribute = BatteryDistributionAlgorithm(1).distribute_power
    dispatch = make_planner(site, FIVE_SITES.settings, 2.0).dispatch
    for their_case, our_case in zip(theirs, ours, strict=True):
        dispatch(*our_case)
        their_kw = -sum(power.as_kilowatts() for power in distribute(*their_case).distribution.values())
        assert abs(their_kw - our_case[-1].sum()) < 0.1
    signal = hour()
    frequenz_s, dispatch_s, step_s = side_by_side(
        lambda: seconds_per_call(distribute, theirs),
        lambda: seconds_per_call(dispatch, ours * 50),
        lambda: step_seconds(FIVE_SITES, signal),
        rounds=7,
    )
    what = "Frequenz's split of 150 modules over"
    yield f"{what} a marginal dispatch {versus(frequenz_s, dispatch_s)}", frequenz_s / dispatch_s, ">= 200"
    yield f"{what} a whole step of five-sites {versus(frequenz_s, step_s)}", frequenz_s / step_s, ">= 25"
