"""Great Britain's DC, DM and DR."""

import numpy as np
import pytest

from common.errors import InputError
from common.markets.product import Terms
from common.markets.products.dynamic import Requirement
from common.markets.trace import Ticks
from tests.markets.support import compliance_of, product, run_lump, trace_of
from tests.support.programs import real_data


@pytest.mark.parametrize(
    ("name", "hz", "share"),
    [
        *[(name, 49.985, 0) for name in ("dc", "dm", "dr")],
        *[("dc", 49.8, 0.05), ("dc", 49.65, 0.525), ("dc", 49.5, 1), ("dc", 48, 1)],
        *[("dm", 49.9, 0.05), ("dm", 49.85, 0.525), ("dm", 49.8, 1)],
        *[("dr", 49.85, 0.730), ("dr", 49.8, 1)],
    ],
)
def test_the_curves_and_their_sides(name, hz, share):
    curves = [product(name + side).curve for side in ("", "-low", "-high")]
    assert [curve.at(hz) for curve in curves] == pytest.approx([share, share, 0], abs=5e-4)
    assert [curve.at(100 - hz) for curve in curves] == pytest.approx([-share, 0, -share], abs=5e-4)


def test_stacked_products_add_their_curves_energy_and_free_power():
    stack = product("DCL:0.6 + dm-low:0.4 + DRH:0.5")
    assert stack.name == "dc-low:0.6+dm-low:0.4+dr-high:0.5"
    assert stack.curve.at(49.65) == pytest.approx(0.6 * 0.525 + 0.4)
    assert stack.curve.at(50.3) == pytest.approx(-0.5)
    assert stack.needs == pytest.approx((0, 1, 0.5, 0.5 * 0.4, 0.6 * 0.1 + 0.4 * 0.2, 0.6 / 4 + 0.4 / 2, 0.5))


@pytest.mark.parametrize(
    ("name", "complaint"),
    [("dc+dc-low", "dc-low twice"), ("dc+fcr", "only dc, dm and dr"), ("dc:2", "at most 1"), ("dc-lo", "dc-low")],
)
def test_a_stack_that_cannot_be_is_refused(name, complaint):
    with pytest.raises(InputError, match=complaint):
        product(name)


def required(volume, delivered):
    side, held = Requirement(), []
    for energy in delivered:
        held.append(side.held_kwh(volume))
        side.delivered_kwh = energy
        side.close_half_hour(volume)
    return held


def test_the_state_of_energy_check_value():
    assert required(50, [2, 0, 0, 0, 0, 0]) == [50, 48, 48, 48, 48, 50]


@pytest.mark.parametrize("seed", range(5))
def test_the_state_of_energy_follows_its_formula(seed):
    rng = np.random.default_rng(seed)
    d = dict(enumerate(rng.uniform(0, 9, 40) * (rng.random(40) < 0.5), 1))
    r, a = {1: 50.0}, {}
    for j in d:
        a[j] = 0 if j <= 3 else np.clip(50 - r[j - 3] - a[j - 3] - a[j - 2] - a[j - 1], 0, 0.2 * 50)
        r[j + 1] = min(50, r[j] - d[j] + a[j])
    assert required(50, d.values()) == pytest.approx([r[j] for j in d])


def error_of(name, hz, seen_s):
    """E of a response to the frequency at `seen_s(t)`, which is given each second and joined by straight lines."""
    time_s, curve = np.arange(len(hz), dtype=float), product(name).curve
    fine_s = np.arange(0, time_s[-1], 0.05)
    ticks = Ticks(fine_s, np.interp(fine_s, time_s, hz), 1000 * curve.over(np.interp(seen_s(fine_s), time_s, hz)))
    return compliance_of(name, trace_of(time_s, 1000, curve.over(hz), 0, ticks, frequency_hz=hz))["error"]


@pytest.mark.parametrize(
    ("name", "errors"), [("dc", [0, 0.089, 0.197, 0.544]), ("dm", [0, 0.287, 0.646, 0.980]), ("dr", [0, 0, 0, 0])]
)
def test_the_check_values_of_the_blackout(name, errors):
    hz = np.loadtxt(real_data("frequency/gb-2019-08-09-frequency.csv"), delimiter=",", skiprows=1, usecols=1)
    late = [error_of(name, hz, lambda t, late_s=late_s: t - late_s) for late_s in (0.5, 0.75, 1)]
    held = [error_of(name, hz, lambda t, s=s: (t - s + 1e-9) // 2 * 2 + s) for s in np.arange(0, 2, 0.05)]
    assert [*late, max(held)] == pytest.approx(errors, abs=5e-4)


def test_on_a_steady_fall_the_error_is_the_slope_times_the_lag_beyond_what_is_allowed():
    hz = np.interp(np.arange(60), [20, 30], [49.8, 49.5])  # DC rises by 0.095 a second
    assert error_of("dc", hz, lambda t: t - 0.55) == pytest.approx(0, abs=1e-9)
    assert error_of("dc", hz, lambda t: t - 1.55) == pytest.approx(0.095)


@pytest.mark.parametrize(
    ("name", "error", "k"),
    [("dc", 0.03, 1), ("dc", 0.04, 0.75), ("dm", 0.07, 0), ("dr", 0.05, 1), ("dr", 0.2, 0.25), ("dc+dr-low", 0.1, 0)],
)
def test_k_falls_in_a_line_between_the_two_errors(name, error, k):
    size = product(name).needs.discharge_kw
    trace = trace_of(np.arange(60.0), 1000, 0, 1000 * error * size, frequency_hz=50)
    assert product(name).judge(trace)[0].score == pytest.approx(k)


def test_an_error_shorter_than_the_window_does_not_count():
    time_s = np.arange(0, 10, 0.05)
    errors = [
        compliance_of("dc", trace_of(time_s, 1000, 0, 500 * np.isin(np.arange(200), spike), frequency_hz=50))["error"]
        for spike in (range(100, 103), range(100, 104))
    ]
    assert errors == pytest.approx([0, 0.5], abs=1e-6)


def test_a_blocks_lowest_k_scales_all_its_pay_but_not_a_negative_price():
    time_s = np.arange(2 * 3600, 4 * 3600, 5.0)  # the last hour of the block from 23:00, and the first of the next
    trace = trace_of(time_s, 2000, 0, np.where((time_s > 9100) & (time_s < 9200), 100, 0), frequency_hz=50)
    periods = product("dc").judge(trace)
    assert [period.score for period in periods] == pytest.approx([1, 0.5, 1, 1])
    terms = [Terms({"dc-low": 6, "dc-high": -1}, 0, period.start_s) for period in periods]
    assert product("dc").pay(periods, terms) == pytest.approx([3 - 1, 3 - 1, 6 - 1, 6 - 1])


@pytest.mark.parametrize("sign", [1, -1])
def test_the_baseline_is_fixed_an_hour_ahead_and_restores_the_energy_in_time(sign):
    time_s = np.arange(0, 8 * 3600, 10.0)
    hz = np.where((time_s > 1800) & (time_s < 3900), 50 - sign * 0.2, 50)
    trace, trades = run_lump("dr", hz, 10.0, hours=2.5)
    assert all(trade.start_s - trade.booked_s >= 3600 and trade.start_s % 1800 == 0 for trade in trades)
    assert trace.stored_kwh.min() < 1000 if sign > 0 else trace.stored_kwh.max() > 1500
    assert 1000 < trace.stored_kwh[-1] < 1500
    assert compliance_of("dr", trace)["compliant"]


def test_a_half_hour_that_begins_short_of_energy_is_counted():
    trace, _ = run_lump("dm-low", np.full(1440, 50), 10.0, soc=0.2)
    compliance = compliance_of("dm-low", trace)
    # The first baseline that can be fixed begins at 01:00.
    assert (compliance["half_hours_short_of_energy"], compliance["compliant"]) == (3, False)


def test_errors_that_leave_no_line_between_them_are_refused():
    with pytest.raises(InputError, match="dc_unpaid_error"):
        product("dc", dc_paid_error=0.1)
