"""PJM's score and pay of 2025."""

import numpy as np
import pytest

import regfleet
from common.markets.product import Terms, mean_score
from tests.markets.support import compliance_of, product, trace_of
from tests.support.programs import real_data

PJM = product("pjm")
TIME_S = np.arange(0, 3600, 2.0)


@pytest.mark.parametrize(
    ("late_s", "share", "score"),
    [(0, 1, 1.0), (2, 1, 0.979), (4, 1, 0.961), (10, 1, 1.0), (20, 1, 0.897), (0, 0.8, 0.889), (0, 0, 0.366)],
)
def test_the_check_values_on_a_day_of_regd(late_s, share, score):
    signal = regfleet.load_signal(real_data("signals/regd-2020-07-22.csv"))
    response_kw = 5000 * share * np.roll(signal.values, late_s // 2)
    periods = PJM.judge(trace_of(signal.time_s, 5000, signal.values, response_kw))
    assert [period.samples for period in periods] == [30] * 288
    assert mean_score(periods) == pytest.approx(score, abs=5e-4)


@pytest.mark.parametrize(("response_kw", "score"), [(500, 1), (350, 0.8), (0, 1 / 3), (-500, 0)])
def test_the_error_counts_against_half_the_signal_and_half_the_assignment(response_kw, score):
    # The scale is ½ · 500 + ½ · 1,000 = 750 kW.
    assert mean_score(PJM.judge(trace_of(TIME_S, 1000, 0.5, response_kw))) == pytest.approx(score)


def test_ten_seconds_of_latency_are_free_and_twenty_are_not():
    signal = np.where(TIME_S % 300 < 150, 1.0, -1.0)
    late = [PJM.judge(trace_of(TIME_S, 1000, signal, 1000 * np.roll(signal, steps)))[1].score for steps in (5, 10)]
    # One sample after each of the interval's two flips is off by twice the bid.
    assert late == pytest.approx([1, 1 - 2 * 2 / 30])


def test_an_interval_pays_a_twelfth_and_nothing_below_a_quarter():
    response_kw = np.select([TIME_S < 300, TIME_S < 590], [1400, 0], -400)
    periods = PJM.judge(trace_of(TIME_S[:450], 2000, 0.7, response_kw[:450]))
    assert periods[2].score < 0.25 and periods[1].score < 0.25
    terms = [Terms({"capability": 30, "performance": 2}, 1.5, 0.0)] * 3
    assert PJM.pay(periods, terms) == pytest.approx([2 * 1 * (30 + 1.5 * 2) / 12, 0, 0])


def test_doing_nothing_clears_the_pay_floor_but_disqualifies():
    trace = trace_of(TIME_S, 1000, 0.5, 0)
    compliance = compliance_of("pjm", trace)
    assert (compliance["unpaid_intervals"], compliance["compliant"]) == (0, False)
    assert compliance_of("pjm", trace_of(TIME_S, 1000, 0.5, 100))["compliant"]


def test_one_bad_stretch_of_200_half_hours_disqualifies_however_good_the_rest():
    time_s = np.arange(0, 300 * 3600, 10.0)
    compliance = compliance_of("pjm", trace_of(time_s, 1000, 0.5, np.where(time_s < 200 * 3600, 500, 0)))
    assert compliance["score"] > 0.75
    assert compliance["lowest_100_hour_score"] == pytest.approx(1 / 3)
    assert not compliance["compliant"]
