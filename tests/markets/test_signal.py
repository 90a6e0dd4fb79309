import datetime as dt
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from common.files.spreadsheet import as_text
from common.markets.signal import Signal, make_signal
from common.markets.synthetic import synthetic_signal
from tests.support.input_files import refusal

JULY_22 = dt.date(2020, 7, 22)
# Two days in steps of an hour. Each value is its hour / 100.
TWO_DAYS = replace(make_signal(np.arange(48) / 100, step_s=3600), day=JULY_22)


@pytest.mark.parametrize(
    ("window", "hours"),
    [
        ({}, range(48)),
        ({"start": "18:00", "hours": 2}, [18, 19]),
        ({"start": "18:00"}, range(18, 48)),
        ({"day": "2020-07-23"}, range(24, 48)),
        ({"day": JULY_22, "start": "22:00"}, [22, 23]),
        ({"day": JULY_22, "start": "23:00", "hours": 3}, [23, 24, 25]),
        ({"start": "5:30", "hours": 1}, [6]),
    ],
)
def test_a_window_holds_the_samples_asked_for(window, hours):
    assert TWO_DAYS.window(**window).values.tolist() == [hour / 100 for hour in hours]


def test_a_window_counts_time_from_its_own_first_day():
    part = TWO_DAYS.window(day="2020-07-23", start="02:00", hours=1)
    assert (part.day, part.time_s.tolist()) == (dt.date(2020, 7, 23), [7200])


def test_a_start_after_midnight_is_found_in_a_recording_that_began_the_evening_before():
    night = Signal(np.arange(6) / 10, np.arange(22.0, 28) * 3600, 3600)
    assert night.window("01:00").values.tolist() == [0.3, 0.4, 0.5]


@pytest.mark.parametrize("window", [{"day": "2020-07-24"}, {"hours": 49}, {"day": "2020-07-23", "hours": 25}])
def test_a_window_outside_the_signal_says_what_it_covers(window):
    assert "2020-07-22 00:00:00 to 2020-07-23 23:00:00" in refusal(TWO_DAYS.window, **window)


def test_a_signal_with_no_dates_takes_the_day_it_is_given():
    assert make_signal([0.1, 0.2]).window(day="2020-07-22").day == JULY_22


@pytest.mark.parametrize(
    "window", [{"start": "25:00"}, {"start": "six"}, {"hours": 0}, {"hours": np.nan}, {"day": "7/22/2020"}]
)
def test_a_malformed_window_names_its_argument(window):
    assert refusal(TWO_DAYS.window, **window).startswith(f"{next(iter(window))} is")


@pytest.mark.parametrize(
    ("values", "words"),
    [([], "shape"), ([[0.1]], "shape"), (["a"], "numbers"), ([0, np.nan], "index 1"), ([0, 55], "percent")],
)
def test_an_array_that_is_no_signal_is_refused(values, words):
    assert words in refusal(make_signal, values)


def test_an_array_is_clipped_in_a_copy():
    given = np.array([1.019, -1.01, 0.5])
    signal = make_signal(given)
    assert (signal.values.tolist(), given[0]) == ([1, -1, 0.5], 1.019)
    assert signal.notes[0].startswith("2 values were clipped")


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("hours", [1, 24])
def test_the_synthetic_signal_has_the_statistics_of_regd(seed, hours):
    values = synthetic_signal(hours, seed).values
    assert len(values) == 1800 * hours
    assert 0.60 <= values.std() <= 0.69
    assert 0.16 <= np.mean(abs(values) > 0.99) <= 0.27
    assert 24 <= abs(np.diff(values)).sum() / hours <= 35
    assert 17 <= np.count_nonzero(values[1:] * values[:-1] < 0) / hours <= 24
    assert abs(values).max() == 1


@pytest.mark.parametrize("seed", range(3))
def test_synthetic_days_have_the_autocorrelation_of_regd(seed):
    values = synthetic_signal(48, seed).values
    found = [np.corrcoef(values[lag:], values[:-lag])[0, 1] for lag in (15, 60, 150, 450)]
    assert found == pytest.approx([0.89, 0.55, 0.19, -0.11], abs=0.1)
    assert abs(np.diff(values)).max() < 0.2


def test_the_synthetic_signal_depends_only_on_its_seed_and_says_what_it_is():
    short, long = synthetic_signal(0.25, seed=3), synthetic_signal(2.5, seed=3)
    assert np.array_equal(short.values, long.values[:450])
    assert not np.array_equal(short.values, synthetic_signal(0.25, seed=4).values)
    assert long.window(hours=1).synthetic
    assert "synthetic" in long.source


def test_the_signal_type_imports_no_reader():
    heavy = {"python_calamine", "common.files.tables", "numba"}
    code = f"import sys, common.markets.signal; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("name", ["=1+1", "+1", "-rack", "@SUM(A1)", " =1", "\tx"])
def test_a_name_that_a_spreadsheet_would_run_is_written_as_text(name):
    assert as_text(name) == "'" + name


def test_an_ordinary_name_is_written_unchanged():
    assert as_text("north/lfp-07") == "north/lfp-07"
