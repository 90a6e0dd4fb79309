"""The baseline under a schedule, across products, restarts and changes of the clock."""

import math

import numpy as np
import pytest

from common.markets.energy.plan import EnergyPlan
from common.markets.energy.rule import Store
from common.markets.product_settings import ProductSettings
from common.markets.schedule import Period, Schedule
from tests.markets.support import compliance_of, run_lump

HOUR = 3600


def store(cells_kwh, capacity_kwh=2000.0, most_kw=1500.0):
    return lambda: Store(capacity_kwh, cells_kwh, cells_kwh, capacity_kwh - cells_kwh, most_kw, most_kw)


def stepped(plan, times_s, schedule, held, hz=50.0):
    """The baseline at each time, and the trades booked."""
    powers_kw, trades = {}, []
    for time_s in times_s:
        plan.advance(time_s, schedule, hz, held)
        powers_kw[time_s] = plan.power_kw
        trades += [plan.booked] if plan.booked else []
    return powers_kw, trades


def test_the_basepoint_leaves_room_for_the_bid_of_its_own_interval():
    schedule = Schedule([Period(0, 400, "regd"), Period(600, 1400, "regd"), Period(900, 0, "regd")])
    plan = EnergyPlan(ProductSettings(basepoint=True), 2.0)
    powers_kw, _ = stepped(plan, range(0, 1200, 2), schedule, store(2000.0))
    # 760 kWh beyond the dead band would take 1,520 kW, and 98% of the limit are 1,470 kW.
    assert [powers_kw[time_s] for time_s in (0, 300, 600, 900)] == pytest.approx([0, 1070, 70, 1470])


def test_a_larger_bid_finds_its_reserve_ready():
    schedule = Schedule([Period(0, 0, "fcr"), Period(4 * HOUR, 1000, "fcr")])
    trace, _ = run_lump("fcr", np.full(6 * 360, 50), 10.0, soc=0.05, schedule=schedule)
    assert not trace.basepoint_kw[trace.time_s < 1.5 * HOUR].any()
    assert compliance_of("fcr", trace)["least_spare_kwh"] == pytest.approx(200)


def test_each_period_is_fixed_by_the_rule_of_what_it_sells():
    schedule = Schedule([Period(0, 1000, "fcr"), Period(2 * HOUR, 1000, "dr"), Period(4 * HOUR, 500, "regd")])
    plan = EnergyPlan(ProductSettings(product="fcr"), 2.0)
    powers_kw, trades = stepped(plan, range(0, 5 * HOUR, 2), schedule, store(300.0))
    trades.sort()
    lengths_s = {(trade.product, trade.end_s - trade.start_s) for trade in trades}
    assert lengths_s == {("fcr", 900), ("dr", 1800)}
    assert all(trade.start_s - trade.booked_s >= {"fcr": 900, "dr": HOUR}[trade.product] for trade in trades)
    assert [trade.start_s for trade in trades[1:]] == [trade.end_s for trade in trades[:-1]]
    assert trades[-1].end_s == 4 * HOUR
    assert (powers_kw[4 * HOUR], plan.curve, math.isnan(plan.stored_kwh)) == (0, None, True)


@pytest.mark.parametrize("name", ["fcr", "dr"])
def test_a_standby_carries_on_with_the_same_trades_curve_and_reserve(name):
    settings, schedule, held = ProductSettings(product=name), Schedule.constant(1000, name), store(60.0)
    first, second = EnergyPlan(settings, 2.0), EnergyPlan(settings, 2.0)
    stepped(first, range(0, 4000, 2), schedule, held, hz=49.88)
    second.resume(first.state(), 4000)
    later = [stepped(plan, range(4000, 9000, 2), schedule, held, hz=49.88)[0] for plan in (first, second)]
    assert later[0] == later[1] and any(later[0].values())
    assert (second.curve.at(49.9), second.low_kwh) == pytest.approx((first.curve.at(49.9), first.low_kwh), abs=1e-6)


@pytest.mark.parametrize(
    "state",
    [{"trades": [0, 900, 50, -900]}, {"trades": [9e9, 9e9 + 900, 50, 9e9]}, {"trades": [1], "fcr": [1], "what": []}],
    ids=["over", "far ahead", "torn"],
)
def test_a_state_that_cannot_hold_is_ignored(state):
    plan = EnergyPlan(ProductSettings(product="fcr"), 2.0)
    plan.resume(state, 5000)
    assert plan.trades == []


@pytest.mark.parametrize("jump_s", [HOUR, -HOUR])
def test_trades_go_along_with_a_wall_clock_that_changes(jump_s):
    schedule, held = Schedule.constant(1000, "fcr"), store(200.0)
    found = []
    for shift_s in (0, jump_s):
        plan, powers_kw = EnergyPlan(ProductSettings(product="fcr"), 2.0), []
        for time_s in range(0, 4 * HOUR, 2):
            plan.advance(time_s + shift_s * (time_s >= 2 * HOUR), schedule, 50.0, held)
            powers_kw.append(plan.power_kw)
        found.append(powers_kw)
    assert found[0] == found[1]


def test_after_a_gap_no_baseline_applies_that_was_not_announced():
    plan = EnergyPlan(ProductSettings(product="fcr"), 2.0)
    times_s = [*range(0, HOUR, 2), *range(9 * HOUR + 10, 10 * HOUR, 2)]
    powers_kw, _ = stepped(plan, times_s, Schedule.constant(1000, "fcr"), store(200.0))
    assert min(time_s for time_s, kw in powers_kw.items() if kw and time_s > HOUR) == 9.5 * HOUR
