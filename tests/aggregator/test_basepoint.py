"""The rules of energy management, on made signals. Its figures on real days are in test_reference_runs.py."""

from dataclasses import replace

import numpy as np
import pytest

import regfleet
from aggregator.stored_energy import store_of
from bess_agent.lock_step import LockStepAgent
from common.bus.messages import Setpoint
from common.fleet.settings import Settings
from common.markets.energy.plan import EnergyPlan
from common.markets.schedule import Schedule
from tests.support.builders import fleet_of, site_of

STEP_S = 10.0
# With a flat voltage, such a module discharges 57 kW and charges 63 kW at any SoC. It holds 90 kWh.
FLAT = {"ocv_slope": 0}
BOTH_WAYS = pytest.mark.parametrize("sign", [1, -1], ids=["emptying", "filling"])


def lopsided(sign, hours=3):
    """The full bid for three minutes, then the opposite for one: a mean of one half."""
    return np.resize([sign] * 18 + [-sign] * 6, round(hours * 3600 / STEP_S)).astype(float)


def run(values, bid_kw=60, **settings):
    signal = values if isinstance(values, regfleet.Signal) else regfleet.make_signal(values, STEP_S)
    return regfleet.simulate(
        fleet_of([FLAT], [FLAT], bid_kw=bid_kw), signal, **{"basepoint": True, "model": "paper"} | settings
    )


def telemetry(soc, model="paper", **changes):
    agent = LockStepAgent(site_of(FLAT | {"soc": soc} | changes), Settings(model=model), 2.0, "b")
    return agent.answer(Setpoint("a", "b", 0, 0.0, [], 6.0, 0))


def advance(plan, time_s, sites, bid_kw=10):
    return plan.advance(time_s, Schedule.constant(bid_kw, "regd"), np.nan, lambda: store_of(sites))


def planned(sites, bid_kw, settings):
    plan = EnergyPlan(settings.changed(basepoint=True), 2.0)
    assert advance(plan, settings.interval_s - 2, sites, bid_kw)
    return plan


def wanted_kw(sites, bid_kw, settings):
    return planned(sites, bid_kw, settings).next_kw


@pytest.mark.parametrize(
    ("soc", "settings", "power_kw"),
    [
        (0.59, {}, 0),
        (0.41, {}, 0),
        (0.7, {}, 18),  # 0.1 of 90 kWh in half an hour
        (0.35, {}, -9),
        (0.7, {"target_soc": 0.7}, 0),
        (0.7, {"dead_band_soc": 0.05}, 27),
        (0.7, {"recovery_s": 3600}, 9),
        (0.7, {"recovery_s": 60, "interval_s": 3600}, 9),
    ],
)
def test_the_excess_beyond_the_dead_band_is_returned_over_the_recovery_time(soc, settings, power_kw):
    chosen = Settings(dead_band_soc=0.1).changed(**settings)
    assert wanted_kw([telemetry(soc)], 10, chosen) == pytest.approx(power_kw)


def test_sites_count_by_their_energy_and_no_site_means_no_basepoint():
    sites = [telemetry(0.8, energy_kwh=300), telemetry(0.2, energy_kwh=100)]
    assert wanted_kw(sites, 10, Settings(dead_band_soc=0.1)) == pytest.approx((0.65 - 0.6) * 400 / 0.5)
    assert wanted_kw([], 10, Settings()) == 0


@pytest.mark.parametrize("interval_s", [300, 900])
def test_it_changes_only_on_the_market_intervals_of_the_clock(interval_s):
    signal = regfleet.make_signal(lopsided(1), STEP_S).window(start="00:07")
    result = run(signal, interval_s=interval_s)
    changed_s = result.time_s[1:][np.diff(result.basepoint_kw) != 0]
    assert len(changed_s) >= 5
    assert not (changed_s % interval_s).any()


@pytest.mark.parametrize(("interval_s", "step_s", "notice_s"), [(300, 2, 30), (20, 2, 10), (300, 60, 60)])
def test_each_value_is_announced_once_and_before_it_applies(interval_s, step_s, notice_s):
    plan, site = EnergyPlan(Settings(basepoint=True, interval_s=interval_s), step_s), telemetry(0.7)
    announced_kw = {0: 0.0}
    for time_s in range(0, 4 * interval_s, step_s):
        if advance(plan, time_s, [replace(site, soc=0.7 + time_s / 1e5)]):
            assert plan.next_s - time_s == notice_s
            assert plan.next_s not in announced_kw
            announced_kw[plan.next_s] = plan.next_kw
        assert plan.power_kw == announced_kw[time_s - time_s % interval_s]
    assert len(set(announced_kw.values())) == 5


@pytest.mark.parametrize(("time_s", "power_kw"), [(590, 5), (610, 7), (1000, 0)])
def test_a_new_aggregator_honours_an_announcement_unless_it_is_stale(time_s, power_kw):
    plan = EnergyPlan(Settings(basepoint=True), 2.0)
    plan.resume_basepoint(previous_kw=5, next_kw=7, next_s=600, time_s=time_s)
    assert not advance(plan, time_s, [telemetry(0.8)])
    assert plan.power_kw == power_kw


@pytest.mark.parametrize("strategy", ["marginal", "priority"])
def test_it_uses_no_future_signal(strategy):
    values = lopsided(1, hours=1.5)
    announcement, interval = round((3600 - 30) / STEP_S), round(300 / STEP_S)
    other = np.concatenate([values[:announcement], -values[announcement:]])
    one_kw, other_kw = (run(each, strategy=strategy).basepoint_kw for each in (values, other))
    # What was announced at 00:59:30 holds until 01:05.
    end = announcement + 3 + interval
    assert one_kw[end - 1] < 0
    assert (one_kw[:end] == other_kw[:end]).all()
    assert one_kw[end] != other_kw[end]


@pytest.mark.parametrize(("sign", "limit_kw"), [(1, 126), (-1, 114)])
def test_it_leaves_room_for_the_full_bid(sign, limit_kw):
    result = run(lopsided(sign, hours=1), bid_kw=100, dead_band_soc=0)
    assert (-sign * result.basepoint_kw).max() == pytest.approx(0.98 * limit_kw - 100)
    assert result.delivered_kw == pytest.approx(result.target_kw, abs=1e-5)


def test_a_bid_beyond_the_fleets_power_leaves_it_none():
    assert wanted_kw([telemetry(0.8)], 58, Settings()) == 0


@BOTH_WAYS
def test_it_is_off_unless_asked_for_and_a_run_that_lost_energy_to_soc_limits_suggests_it(sign):
    result = run(lopsided(sign), basepoint=None)
    assert not result.basepoint_kw.any()
    assert result.summary["shortfall_kwh"]["soc_limit"] > 5
    assert any("--basepoint" in hint for hint in result.summary["hints"])


def test_a_run_within_its_soc_limits_suggests_nothing():
    assert run(lopsided(1, hours=0.5), basepoint=False).summary["hints"] == []


@BOTH_WAYS
def test_it_carries_a_lopsided_signal_and_reports_the_energy_traded(sign):
    result = run(lopsided(sign))
    summary, traded_kwh = result.summary, np.abs(result.basepoint_kw).sum() * STEP_S / 3600
    assert result.delivered_kw == pytest.approx(60 * lopsided(sign) + result.basepoint_kw, abs=1e-5)
    assert summary["hints"] == []
    assert traded_kwh > 40
    assert summary["basepoint_traded_kwh"] == pytest.approx(traded_kwh)
    assert summary["basepoint_net_kwh"] == pytest.approx(-sign * traded_kwh)


def test_where_it_is_on_and_not_enough_the_hint_is_a_lower_bid():
    (hint,) = run(lopsided(1), bid_kw=110).summary["hints"]
    assert "lower bid" in hint
    assert "--basepoint" not in hint


def test_under_field_the_target_is_as_low_as_the_bid_safely_allows():
    # 300 kWh with a floor of 0.1. The band begins 0.25 + 0.25 · (30 + 5) / 60 h of the bid above that.
    sites = [telemetry(0.5, "field", energy_kwh=300, power_kw=200, current_a=300)]
    for bid_kw in (80, 120):
        low_kwh = 30 + (0.25 + 0.25 * 35 / 60) * bid_kw
        plan = planned(sites, bid_kw, Settings())
        assert plan.target_soc == pytest.approx((low_kwh + 0.1 * bid_kw) / 300, abs=1e-5)
        assert plan.next_kw == pytest.approx(0.3 * bid_kw)
    assert planned(sites, 1, Settings()).target_soc == pytest.approx(0.2, abs=0.001)


@pytest.mark.parametrize(("soc", "sold_kw"), [(0.28, 12.7), (0.4, 24.0), (0.62, 24.0), (0.7, 48.0), (0.85, 80.0)])
def test_it_goes_down_gently_unless_the_fleet_is_filling(soc, sold_kw):
    # The band ends at 77.7 kWh, and the usual one at 186.
    sites = [telemetry(soc, "field", energy_kwh=300, power_kw=200, current_a=300)]
    assert wanted_kw(sites, 80, Settings()) == pytest.approx(sold_kw, abs=0.1)


@pytest.mark.parametrize(
    ("model", "bid_kw", "settings", "target_soc"),
    [("field", 20, {"target_soc": 0.6}, 0.6), ("paper", 20, {}, 0.5), ("field", 52, {}, 0.5)],
    ids=["the user's", "rest costs nothing", "too little power is free"],
)
def test_where_the_target_is_not_lowered(model, bid_kw, settings, target_soc):
    assert planned([telemetry(0.5, model)], bid_kw, Settings(**settings)).target_soc == target_soc


@BOTH_WAYS
def test_resting_low_saves_calendar_wear_and_misses_nothing_of_a_lopsided_signal(sign):
    values = np.clip(regfleet.synthetic_signal(8, seed=3).values[::5] + sign * 0.2, -1, 1)
    low, middle = (run(values, model="field", target_soc=target).summary for target in (None, 0.5))
    assert low["mismatch_kwh"] < 1e-4 * low["throughput_kwh"]
    assert low["calendar_usd"] < 0.97 * middle["calendar_usd"]
