"""FCR, and a user's own curve, on a battery of one lump."""

import functools
import zipfile
from dataclasses import replace

import numpy as np
import pytest

from common.errors import InputError
from common.fleet.settings import Settings
from common.markets.products.fcr import AlertState, alerts
from tests.markets.support import compliance_of, product, run_lump, trace_of
from tests.support.programs import real_data

NORDIC = {"curve": "49.9:1, 50.1:-1", "reserve_s": 3600}


@functools.cache
def january_hz():
    with zipfile.ZipFile(real_data("frequency/Frequenz_20260101_20260131.csv.zip")) as archive:
        lines = archive.read(archive.namelist()[0]).splitlines()[1:]
    return np.array([float(line[20:].replace(b",", b".")) for line in lines])


def held(*stretches, step_s=2):
    """Frequency from pairs of mHz and seconds."""
    return np.concatenate([np.full(seconds // step_s, 50 + mhz / 1000) for mhz, seconds in stretches])


@pytest.mark.parametrize(("mhz", "share"), [(0, 0), (10, 0), (11, 0.055), (100, 0.5), (200, 1), (900, 1)])
def test_the_line_runs_through_50_hz_and_is_0_in_the_dead_band(mhz, share):
    curve = product("fcr").curve
    assert [curve.at(50 - mhz / 1000), curve.at(50 + mhz / 1000)] == pytest.approx([share, -share])


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("stretches", "alert_s"),
    [
        ([(50, 2000)], None),
        ([(51, 1000), (50, 10)], (900, 998)),
        ([(60, 800), (40, 2), (60, 800)], None),
        ([(101, 400), (51, 100), (0, 10)], (300, 498)),
        ([(0, 10), (200, 10), (201, 2), (60, 8), (0, 10)], (20, 28)),
    ],
)
def test_the_alert_state_in_the_rule_and_in_the_judge(sign, stretches, alert_s):
    hz = held(*((sign * mhz, seconds) for mhz, seconds in stretches))
    time_s, state, stepped = 2.0 * np.arange(len(hz)), AlertState(), []
    for each in hz:
        state.observe(2.0, abs(each - 50))
        stepped.append(state.active)
    first_s, last_s = alert_s or (1, 0)
    expected = ((time_s >= first_s) & (time_s <= last_s)).tolist()
    assert stepped == alerts(trace_of(time_s, 1000, 0, 0, frequency_hz=hz)).tolist() == expected


def test_januarys_one_alert_begins_on_the_31st_at_09_52_11():
    found = alerts(trace_of(np.arange(len(january_hz())), 1000, 0, 0, frequency_hz=january_hz()))
    assert found.argmax() == 30 * 86_400 + 9 * 3600 + 52 * 60 + 11


def test_a_lump_keeps_its_reserve_through_january_and_trades_as_the_check_value_says():
    compliance = compliance_of("fcr", run_lump("fcr", january_hz()[::10], 10.0, efficiency=0.95)[0])
    assert compliance["compliant"]
    assert compliance["traded_mwh_per_mw_day"] == pytest.approx(0.38, abs=0.01)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_fleet_with_the_least_power_allowed_keeps_its_reserve_on_januarys_worst_day(sign):
    hz = 50 + sign * (january_hz()[-2 * 86_400 :: 10] - 50)
    assert compliance_of("fcr", run_lump("fcr", hz, 10.0, spare=0.25, efficiency=0.97)[0])["compliant"]


def test_a_smaller_margin_loses_the_reserve_and_the_freedoms_trade_less_for_more_cycling():
    hz = january_hz()[::20]
    assert compliance_of("fcr", run_lump("fcr", hz, 20.0, trade_margin_s=450)[0])["without_reserve_s"] > 0
    plain, free = (run_lump("fcr", hz, 20.0, efficiency=0.95, freedoms=each)[0] for each in (False, True))
    assert 0.6 < np.abs(free.basepoint_kw).sum() / np.abs(plain.basepoint_kw).sum() < 0.72
    assert 1 < np.abs(free.response_kw).sum() / np.abs(plain.response_kw).sum() < 1.2


@pytest.mark.parametrize(
    ("late_s", "share", "on_curve"), [(0, 1, True), (14, 1, True), (20, 1, False), (0, 0.9, False)]
)
def test_half_is_due_in_15_s_and_all_in_30(late_s, share, on_curve):
    hz = held((0, 60), (-100, 120))
    signal = product("fcr").curve.over(hz)
    response_kw = 1000 * share * np.r_[np.zeros(late_s // 2), signal][: len(hz)]
    trace = trace_of(2.0 * np.arange(len(hz)), 1000, signal, response_kw, frequency_hz=hz)
    assert compliance_of("fcr", trace)["compliant"] == on_curve


def test_a_ramp_over_30_s_is_on_the_curve():
    time_s, hz = np.arange(0, 180.0), held((0, 60), (-200, 120), step_s=1)
    ramp_kw = np.interp(time_s, [60, 90], [0, 1000])
    assert compliance_of("fcr", trace_of(time_s, 1000, time_s >= 60, ramp_kw, frequency_hz=hz))["compliant"]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("lead_s", [300, 900, 3600])
def test_trades_hold_for_quarter_hours_are_fixed_ahead_and_leave_the_bid_its_power(sign, lead_s):
    trace, trades = run_lump("fcr", held((sign * 45, 6 * 3600), step_s=10), 10.0, hours=2, trade_lead_s=lead_s)
    assert all(t.start_s % 900 == 0 and t.end_s - t.start_s == 900 and t.start_s - t.booked_s >= lead_s for t in trades)
    booked_kw = {trade.start_s: trade.power_kw for trade in trades}
    assert trace.basepoint_kw.tolist() == [booked_kw.get(time_s // 900 * 900, 0) for time_s in trace.time_s]
    assert sign * trace.basepoint_kw[-1] == pytest.approx(225)  # what 45 mHz ask for
    assert np.abs(trace.basepoint_kw).max() <= 500


def test_the_reserve_is_counted_at_the_meter():
    # 260 kWh in the cells give 234 kWh, where 250 are due.
    short, enough = (run_lump("fcr", held((0, 60)), hours=1, soc=0.26, efficiency=each)[0] for each in (0.9, 1))
    assert [compliance_of("fcr", trace)["without_reserve_s"] for trace in (short, enough)] == [60, 0]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_long_alert_goes_into_reserve_mode_and_the_reserve_is_back_within_two_hours(sign):
    time_s = np.arange(0, 5 * 3600, 2.0)
    ripple_hz = 0.02 * np.sin(2 * np.pi * time_s / 60)
    hz = np.where(time_s < 3600, 50 + sign * 0.17 + ripple_hz, 50)
    trace, _ = run_lump("fcr", hz, hours=0.9, spare=0.3)
    assert 0 < trace.stored_kwh.min() < trace.stored_kwh.max() < 900
    # What is left to answer is the frequency less its mean.
    late = (time_s > 3000) & (time_s < 3600)
    assert trace.response_kw[late] == pytest.approx(-1000 * ripple_hz[late] / 0.2, abs=1)
    assert np.abs(np.diff(trace.response_kw[time_s < 3600])).max() < 30
    assert not trace.outside_band()[time_s > 3 * 3600].any()
    compliance = compliance_of("fcr", trace)
    assert compliance["compliant"] and compliance["reserve_mode_s"] > 600 and compliance["reserve_in_use_s"] > 600

    unaided = run_lump("fcr", hz, hours=0.9, spare=0.3, reserve_mode=False)[0]
    assert compliance_of("fcr", unaided, reserve_mode=False)["off_curve_s"] > 600


def test_a_reserve_that_is_not_back_two_hours_after_an_alert_is_a_breach():
    hz = held((-250, 2), (0, 3 * 3600))
    band = {"stored_kwh": 100, "stored_low_kwh": 250, "stored_high_kwh": 900}
    trace = trace_of(2.0 * np.arange(len(hz)), 1000, 0, 0, frequency_hz=hz, **band)
    assert compliance_of("fcr", trace)["without_reserve_s"] == 3600


def test_leaving_the_line_outside_an_alert_is_not_excused_as_reserve_mode():
    hz = held((-40, 600))
    band = {"stored_kwh": 10, "stored_low_kwh": 250, "stored_high_kwh": 900, "asked_kw": 0}
    compliance = compliance_of("fcr", trace_of(2.0 * np.arange(300), 1000, 0.2, 0, frequency_hz=hz, **band))
    assert compliance["off_curve_s"] > 560 and not compliance["reserve_mode_s"]


@pytest.mark.parametrize("soc", [0.35, 0.65])
def test_the_freedoms_steer_within_120_percent_and_never_against_the_frequency(soc):
    hz = 50 + np.resize(np.arange(-45, 46), 900) / 1000
    line_kw = 1000 * (50 - hz) / 0.2
    trace, _ = run_lump("fcr", hz, soc=soc, freedoms=True)
    assert (trace.response_kw * line_kw >= 0).all()
    assert (np.abs(trace.response_kw) <= 1.2 * np.abs(line_kw) + 1e-3).all()
    assert (np.abs(trace.response_kw) >= 1000 * np.abs(trace.signal) - 1e-6).all()
    assert (trace.response_kw - 1000 * trace.signal).mean() * np.sign(soc - 0.5) > 5
    assert compliance_of("fcr", trace, freedoms=True)["compliant"]
    assert run_lump("fcr", hz, soc=soc)[0].response_kw == pytest.approx(1000 * trace.signal)


def test_time_with_no_frequency_is_counted_and_not_called_compliant():
    trace = run_lump("fcr", held((20, 600)))[0]
    compliance = compliance_of("fcr", replace(trace, frequency_hz=np.where(trace.time_s < 60, np.nan, 50.02)))
    assert (compliance["unknown_frequency_s"], compliance["compliant"]) == (60, False)


def test_fcr_holds_15_to_30_minutes():
    assert product("fcr", reserve_s=1800).needs.discharge_kwh == 0.5
    with pytest.raises(InputError, match="15 to 30 minutes"):
        product("fcr", reserve_s=600)


def test_nordic_fcr_n_as_a_users_own_curve():
    nordic = product("custom", **NORDIC)
    assert nordic.curve.over(np.array([49.8, 49.95, 50, 50.02, 50.3])) == pytest.approx([1, 0.5, 0, -0.2, -1])
    trace, _ = run_lump("custom", held((-20, 6 * 3600), step_s=10), 10.0, hours=3, **NORDIC)
    assert trace.stored_low_kwh[-1] == 1000 < trace.stored_kwh.min() < 1200
    assert compliance_of("custom", trace, **NORDIC)["compliant"]


def test_a_one_sided_curve_needs_energy_one_way_and_a_curve_may_be_at_60_hz():
    up = product("custom", curve=[[49.5, 1], [49.9, 0]], reserve_s=1200)
    assert (up.curve.at(49.7), up.needs.discharge_kwh, up.needs.charge_kwh) == pytest.approx((0.5, 1 / 3, 0))
    droop = product("custom", curve="59.7:1 59.983:0 60.017:0 60.3:-1").curve
    assert (droop.nominal_hz, droop.at(60.01), droop.at(59)) == (60, 0, 1)


@pytest.mark.parametrize(
    ("curve", "complaint"),
    [
        ("", "needs a curve"),
        ("49,9:1, 50,1:-1", "decimal points"),
        ("-0.1:1, 0.1:-1", "in Hz"),
        ("49.9:100, 50.1:-100", "fractions"),
        ("49.9:-1, 50.1:1", "must not rise"),
        ("49.9:1, 50.3:-1", "no power at 50 Hz"),
        ("49.9:1, 49.9:0", "twice"),
        ("49.9:nan, 50:0", "points of Hz:share"),
    ],
)
def test_a_curve_that_cannot_be_meant_is_refused(curve, complaint):
    with pytest.raises(InputError, match=complaint):
        product("custom", curve=Settings().changed(curve=curve).curve)
