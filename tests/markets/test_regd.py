import json
import statistics

import numpy as np
import pytest

from common.markets.products.regd import hourly_scores, overall_score
from common.markets.trace import clock_periods
from tests.markets.support import trace_of
from tests.markets.test_scorecard import fed
from tests.support.programs import real_data

BID_KW = 2000.0


def wave(time_s):
    return np.clip(0.9 * np.sin(time_s / 47) + 0.5 * np.sin(time_s / 290 + 1), -1, 1)


def follow(time_s, step_s=2.0, lag_s=0.0):
    return hourly_scores(time_s, wave(time_s), BID_KW * wave(time_s - lag_s), BID_KW, step_s)


def outline(hours):
    return [(hour.hour_s / 3600, hour.first_step, hour.steps, hour.samples) for hour in hours]


def by_the_rules(signal, response_mw, bid_mw):
    """Accuracy, delay and precision of one hour's samples, a sample and a shift at a time."""
    ticks, rows = range(31), []
    for t in range(len(signal) - 60):
        asked, options = signal[t : t + 31], []
        flat = statistics.stdev(asked) < 0.05
        for shift in range(31):
            given = response_mw[t + shift : t + shift + 31]
            if flat:
                slopes = [statistics.linear_regression(ticks, values).slope for values in (asked, given)]
                accuracy = 1 - abs(slopes[0] - slopes[1])
            else:
                accuracy = statistics.correlation(asked, given) if len(set(given)) > 1 else 0
            options.append((min(max(accuracy, 0), 1), min(1, 1 - (shift - 1) / 30)))
        accuracy, delay = max(options, key=sum)
        error = abs(response_mw[t + 1] - signal[t] * bid_mw) / (bid_mw * statistics.mean(map(abs, signal)))
        moving = len(set(response_mw[t : t + 61])) > 1
        rows.append((accuracy, delay if accuracy else 0, max(0, 1 - error)) if moving else (0, 0, 0))
    return np.mean(rows, axis=0)


def test_the_cases_from_pjms_workbook_are_reproduced():
    cases = json.loads(real_data("score/cases.json").read_text())
    assert len(cases) == 18
    for case in cases:
        bid_kw = 1000 * case["assigned_mw"]
        # The workbook scores 40 minutes, so they are laid at the end of a clock hour.
        time_s = 1200 + 10.0 * np.arange(len(case["signal"]))
        hour = hourly_scores(time_s, np.array(case["signal"]), bid_kw * np.array(case["response"]), bid_kw, 10.0)[0]
        found = {"accuracy": hour.accuracy, "delay": hour.delay, "precision": hour.precision, "composite": hour.score}
        assert hour.samples == 240
        assert found == pytest.approx(case["expected"], abs=0.025 if "inverted" in case["name"] else 0.005), case[
            "name"
        ]


@pytest.mark.parametrize("seed", range(3))
def test_the_score_equals_a_plain_reading_of_the_rules(seed):
    random = np.random.default_rng(seed)
    time_s = 10.0 * np.arange(220)
    signal = wave(time_s + 1000 * seed)
    signal[30:80] = 0.6 + random.normal(0, 0.01, 50)
    response_mw = 2 * np.roll(signal, 3 * seed) + random.normal(0, 0.2, 220)
    response_mw[120:195] = 0.5
    (hour,) = hourly_scores(time_s, signal, 1000 * response_mw, 2000.0, 10.0)
    expected = by_the_rules(signal.tolist(), response_mw.tolist(), 2.0)
    assert [hour.accuracy, hour.delay, hour.precision] == pytest.approx(expected)
    assert hour.score == pytest.approx(expected.mean())


def test_a_response_ten_seconds_late_is_perfect_and_an_instant_one_is_not():
    time_s = np.arange(0, 3600, 2.0)
    assert follow(time_s, lag_s=10)[0].score == pytest.approx(1)
    assert 0.9 < follow(time_s)[0].score < 0.99


def test_rounding_noise_on_a_dead_response_scores_nothing():
    time_s = np.arange(0, 3600, 2.0)
    noise_kw = np.random.default_rng(0).normal(0, 1e-9, len(time_s))
    assert hourly_scores(time_s, wave(time_s), 300 + noise_kw, BID_KW, 2.0)[0].score == 0


def test_each_clock_hour_is_scored_except_for_the_last_ten_minutes():
    hours = follow(np.arange(17.5 * 3600, 20 * 3600, 2.0))
    assert outline(hours) == [(17, 0, 900, 180), (18, 900, 1800, 360), (19, 2700, 1800, 300)]
    assert overall_score(hours) == pytest.approx(np.average([hour.score for hour in hours], weights=[3, 6, 5]))


@pytest.mark.parametrize("seconds", [0, 2, 600])
def test_ten_minutes_or_less_have_no_score(seconds):
    assert overall_score(follow(np.arange(0, seconds, 2.0))) is None


def test_an_hour_without_a_signal_has_no_score():
    time_s = np.arange(0, 7200, 2.0)
    signal = np.where(time_s < 3600, 0, wave(time_s))
    assert outline(hourly_scores(time_s, signal, BID_KW * signal, BID_KW, 2.0)) == [(1, 1800, 1800, 300)]


@pytest.mark.parametrize("step_s", [0.1, 0.5, 1.0, 5.0, 10.0])
def test_steps_that_divide_ten_seconds_give_one_score(step_s):
    (hour,) = follow(step_s * np.arange(round(3600 / step_s)), step_s, lag_s=30)
    assert hour.score == pytest.approx(follow(np.arange(0, 3600, 2.0), lag_s=30)[0].score)


@pytest.mark.parametrize("step_s", [3, 4, 60])
def test_any_other_step_holds_its_value_until_the_next(step_s):
    time_s = np.arange(0.0, 7200, step_s)
    signal, response_kw = wave(time_s), BID_KW * wave(time_s - 20)
    each_second = hourly_scores(np.arange(7200.0), signal.repeat(step_s), response_kw.repeat(step_s), BID_KW, 1.0)
    hours = hourly_scores(time_s, signal, response_kw, BID_KW, step_s)
    assert [hour.score for hour in hours] == pytest.approx([hour.score for hour in each_second])


def test_samples_fall_on_the_clocks_tenth_seconds_wherever_the_run_starts():
    assert follow(np.arange(4, 3600, 2.0))[0].score == pytest.approx(follow(np.arange(10, 3600, 2.0))[0].score)


def test_no_window_reaches_across_a_gap():
    hours = follow(np.r_[0:1200:2.0, 1800:3600:2.0, 10_800:12_000:2.0], lag_s=10)
    assert outline(hours) == [(0, 0, 1500, 60 + 120), (3, 1500, 600, 60)]
    assert [hour.score for hour in hours] == pytest.approx([1, 1])


def test_one_missed_step_costs_no_samples():
    assert follow(np.delete(np.arange(0, 3600, 2.0), 702))[0].samples == 300


def test_a_clock_set_back_repeats_the_hour_without_a_gap():
    elapsed_s = np.arange(0, 3 * 3600, 2.0)
    clock_s = np.where(elapsed_s < 7200, elapsed_s, elapsed_s - 3600)
    hours = hourly_scores(clock_s, wave(elapsed_s), BID_KW * wave(elapsed_s), BID_KW, 2.0)
    assert outline(hours) == [(0, 0, 1800, 360), (1, 1800, 1800, 360), (1, 3600, 1800, 300)]
    assert [hour.score for hour in hours] == [hour.score for hour in follow(elapsed_s)]


def test_a_replay_that_starts_over_is_a_new_stretch():
    assert outline(follow(np.r_[0:1200:2.0, 0:1200:2.0])) == [(0, 0, 600, 60), (0, 600, 600, 60)]


def test_a_long_run_is_cut_into_its_hours():
    assert clock_periods(np.arange(0, 100 * 3600, 2.0)) == [(1800 * hour, 1800 * (hour + 1)) for hour in range(100)]


@pytest.mark.parametrize("step_s", [2.0, 4.0, 30.0])
def test_the_rolling_score_is_that_of_the_last_hour_alone(step_s):
    time_s = np.arange(0, 7200, step_s)
    signal = wave(time_s)
    response_kw = np.where(time_s < 3600, 0, BID_KW * wave(time_s - 40))

    def rolling(until_s):
        steps = time_s < until_s
        return fed(trace_of(time_s[steps], BID_KW, signal[steps], response_kw[steps]), "regd").last_hour()

    assert (rolling(600), rolling(1200)) == (None, 0)
    assert rolling(7200) == pytest.approx(hourly_scores(time_s, signal, response_kw, BID_KW, step_s)[1].score)
