"""A stepping load behind a limited connection, on realistic units. FAULT_SEEDS=300 makes it the long form."""

import os

import numpy as np
import pytest

from bess_agent.lock_step import LockStepAgent
from bess_agent.plants import connection
from bess_agent.plants.connection import Load
from bess_agent.plants.realistic import RealisticPlant
from common.bus.messages import Setpoint
from tests.agent.slow_site import RACK, wander
from tests.support.builders import fleet_of

LIMIT_KW = 300


def episodes_s(over, times_s):
    """The length of each stretch of time in which `over` holds."""
    edges = np.flatnonzero(np.diff([0, *over, 0]))
    times_s = np.append(times_s, times_s[-1])
    return times_s[edges[1::2]] - times_s[edges[::2]]


@pytest.mark.parametrize("seed", range(int(os.environ.get("FAULT_SEEDS", 12))))
def test_the_connection_is_past_its_limit_no_longer_than_the_meter_and_the_units_need(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(connection, "METER_DELAY_S", delay_s := rng.choice([0.25, 0.5, 1, 2, 3]))
    limits = {"s0": {"max_import_kw": LIMIT_KW, "max_export_kw": LIMIT_KW}}
    fleet = fleet_of(
        [RACK | {"energy_kwh": 900}] * 4, site_changes=limits, strategy=("marginal", "power-share")[seed % 2]
    )
    load = Load(np.cumsum([0, *rng.uniform(30, 90, 40)]), rng.uniform(-280, 280, 41))
    plant, samples = RealisticPlant(fleet.sites[0], seed), []
    site = LockStepAgent(fleet.sites[0], fleet.settings, 2.0, "agent", lambda _: plant, load=load)
    step, clock_s = plant.step, [0.0]

    def sampled(power_kw, seconds):
        readings, clock_s[0] = step(power_kw, seconds), clock_s[0] + seconds
        samples.append((clock_s[0], load.at_kw(clock_s[0]) - plant.units["power_kw"].sum()))
        return readings

    plant.step = sampled
    requests_kw = np.concatenate([wander(seed, 300, 400), [400] * 150, [-400] * 150])
    for number, request_kw in enumerate(requests_kw.tolist()):
        site.answer(Setpoint("a", "agent", number, request_kw, [], 6.0, site.latest.number, stop=False))
    (times_s, import_kw), units = np.array(samples).T, plant.units
    response_s = (units["dead_time_s"] + np.maximum(3 * units["lag_s"], 1 / units["ramp_share_per_s"])).max()
    steady_error_kw = np.abs(units["control_error_share"]) @ units["rated_kw"]
    over_s = episodes_s(np.abs(import_kw) > LIMIT_KW + steady_error_kw, times_s)
    assert 0 < over_s.max() <= delay_s + 0.25 + response_s
    # While the request is beyond the limit, the batteries use what there is, once they have had time to settle.
    due_kw = np.clip([load.at_kw(t) - (400 if t < 900 else -400) for t in times_s], -LIMIT_KW, LIMIT_KW)
    settled = (times_s > 600) & (times_s - load.times_s[np.searchsorted(load.times_s, times_s, "right") - 1] > 25)
    assert np.median(np.abs(import_kw - due_kw)[settled]) < 0.03 * LIMIT_KW
