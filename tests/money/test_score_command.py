import datetime as dt
import re

import numpy as np
import openpyxl
import pytest
from click.testing import CliRunner

from common.markets.products.regd import hourly_scores, overall_score
from common.markets.signal import format_time
from regfleet import simulate, synthetic_signal
from regfleet.cli import main
from tests.markets.test_regd import wave

HEADER = "time,signal,basepoint_kw,target_kw,delivered_kw,yard_kw"
DAY = dt.date(2020, 7, 22)
# Over midnight, and starting within a minute.
TIME_S = np.arange(85_504, 87_800, 2.0)


def lines(time_s=TIME_S, day=None, bid_kw=2000):
    """A run that answers 40 s late, on a basepoint of 250 kW."""
    rows = zip(time_s, wave(time_s), bid_kw * wave(time_s - 40) + 250, strict=True)
    return [f"{format_time(t, day)},{s:.6f},250.0000,{bid_kw * s + 250:.4f},{kw:.4f},{kw:.4f}" for t, s, kw in rows]


def expected(time_s=TIME_S):
    hours = hourly_scores(time_s, wave(time_s), 2000 * wave(time_s - 40), 2000, 2.0)
    return [f"{hour.score:.3f}" for hour in hours] + [f"{overall_score(hours):.3f}"]


def score(path):
    return CliRunner().invoke(main, ["score", str(path)], catch_exceptions=False)


def scores(done):
    assert done.exit_code == 0, done.stderr
    return re.findall(r"(?:\d\d:00 +[\d,.]+ +|rules\): )(\d\.\d{3})", done.stdout)


@pytest.fixture
def saved(tmp_path):
    def save(rows, header=HEADER, encoding="utf-8", end="\n"):
        path = tmp_path / "steps.csv"
        path.write_text("\n".join([header, *rows]) + end, encoding=encoding)
        return path

    return save


def test_a_simulations_file_gives_the_scores_of_its_summary(tmp_path):
    summary = simulate("m5bat", synthetic_signal(1.3), out=tmp_path, strategy="power-share", bid_kw=7000).summary
    done = score(tmp_path)
    assert scores(done) == [f"{each['score']:.3f}" for each in (*summary["hourly_scores"], summary)]
    assert "7,000" in done.stdout
    assert "synthetic" in done.stdout


@pytest.mark.parametrize("day", [None, DAY])
def test_a_run_goes_on_over_midnight(saved, day):
    assert scores(score(saved(lines(day=day)))) == expected()


def test_a_live_file_may_have_gaps_estimates_and_a_torn_last_line(saved):
    time_s = np.r_[0:1400:2.0, 1500:3600:2.0]
    rows = [row + (",yard" if number < 7 else ",") for number, row in enumerate(lines(time_s))]
    for torn in ("01:00:00,0.5,250.0,1250.0,1", "01:00:00,0.", "01:", "\0\0\0\0"):
        done = score(saved([*rows, torn], HEADER + ",estimated", end=""))
        assert scores(done) == expected(time_s)
        assert "1,750 steps" in done.stdout
        assert "from row 1752" in done.stdout
    assert "In 7 of the steps" in done.stdout
    assert "the first after 00:23:18" in done.stdout


def test_a_bid_that_changed_at_a_restart_is_scored_on_its_own(saved):
    first, second = np.arange(0, 3600, 2.0), np.arange(3660, 7200, 2.0)
    done = score(saved(lines(first) + lines(second, bid_kw=2500)))
    assert re.findall(r":00 +([\d,]+) ", done.stdout) == ["2,000", "2,500"]
    assert scores(done)[:2] == [expected(first)[0], expected(second)[0]]


def without_seconds(row):
    time, rest = row.split(",", 1)
    stamp = dt.datetime.fromisoformat(time)
    return f"{stamp.month}/{stamp.day}/{stamp.year} {stamp.hour}:{stamp.minute:02d},{rest}"


def european(row):
    return row.replace(",", ";").replace(".", ",")


def as_days(row):
    time, rest = row.split(",", 1)
    return f"{(dt.datetime.fromisoformat(time) - dt.datetime(1899, 12, 30)) / dt.timedelta(1):.8f},{rest}"


@pytest.mark.parametrize(
    "options",
    [
        {"rows": list(map(without_seconds, lines(day=DAY)))},
        {"rows": list(map(as_days, lines(day=DAY)))},
        {"rows": list(map(european, lines())), "header": european(HEADER), "encoding": "utf-16"},
        {"rows": [*lines(), "", "Total,1,2,3,4,5"], "header": "Our run\n\n" + HEADER.upper(), "encoding": "utf-8-sig"},
        {"rows": [",pu,kW,kW,kW,kW", *lines()]},
        {"rows": lines()[::-1]},
        {"rows": [*lines()[:99], HEADER, *lines()[99:]]},
    ],
    ids=["no seconds", "serial days", "decimal comma", "title and total", "units", "newest first", "joined"],
)
def test_a_file_saved_again_gives_the_same_score(saved, options):
    assert scores(score(saved(**options))) == expected()


def test_numbers_cut_to_two_decimals_still_show_one_bid(saved):
    rows = [re.sub(r"-?\d+\.\d+", lambda number: f"{float(number[0]):.2f}", row) for row in lines()]
    assert list(map(float, scores(score(saved(rows))))) == pytest.approx(list(map(float, expected())), abs=0.002)


def test_a_workbook_gives_the_same_score(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(HEADER.split(","))
    for time, *numbers in (row.split(",") for row in lines(day=DAY)):
        book.active.append([dt.datetime.fromisoformat(time), *map(float, numbers)])
    book.save(tmp_path / "steps.xlsx")
    assert scores(score(tmp_path / "steps.xlsx")) == expected()


def test_a_short_run_has_no_score(saved):
    done = score(saved(lines()[:200]))
    assert (done.exit_code, scores(done)) == (0, [])
    assert "No score" in done.stdout


def with_row_50(text):
    return [*lines()[:48], text, *lines()[49:]]


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"rows": ["00:00:00,0.5"], "header": "time,regd"}, "not a steps.csv"),
        ({"rows": [], "header": "time,signal,target_kw"}, "no column basepoint_kw or delivered_kw"),
        ({"rows": []}, "fewer than two steps"),
        ({"rows": with_row_50("23:46:40,0.5,250,1250,nan,0")}, 'row 50, column E is "nan"'),
        ({"rows": with_row_50("23:46:40,0.5,,1250,0,0")}, "row 50, column C is empty"),
        ({"rows": lines()[:48] + ["soon,0.5,250,1250,0,0"] * 99 + lines()[49:]}, 'row 50, column A is "soon"'),
        ({"rows": with_row_50("23:46:40,50,250,1250,0,0")}, 'row 50, column B is "50"'),
        ({"rows": with_row_50("23:46:40,0.5,250,1,250.0,0,0")}, "row 50 has more cells"),
        ({"rows": with_row_50("23:46:40,0.5,250,9999,0,0")}, "row 50: target_kw less basepoint_kw"),
        ({"rows": sorted(lines(), key=lambda row: row.split(",")[4])}, "Sort the rows by time"),
    ],
)
def test_a_damaged_file_is_refused_with_the_place_and_the_cause(saved, options, complaint):
    done = score(saved(**options))
    assert (done.exit_code, done.stdout) == (2, "")
    assert complaint in done.stderr
