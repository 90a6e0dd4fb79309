"""PJM's monthly layout, a column for each day, here with a row every ten minutes."""

import csv
import datetime as dt

import numpy as np
import pytest
from click.testing import CliRunner

from regfleet.cli import main
from regfleet.readers.signal import load_signal
from tests.support.input_files import clock, csv_text, refusal, wave, write, write_workbook, write_zip
from tests.support.programs import real_data

STEP_S, ROWS_PER_DAY = 600, 144
JULY = [dt.date(2020, 7, day) for day in (1, 2, 3)]


def month(days, phase=0.0, midnight=dt.time(0)):
    """The rows, and the signal that they hold. Each column ends with the next day's first value."""
    values = wave(len(days) * ROWS_PER_DAY + 1, phase)
    times = [(dt.datetime.min + dt.timedelta(seconds=i * STEP_S)).time() for i in range(ROWS_PER_DAY)] + [midnight]
    rows = [[time, *values[i::ROWS_PER_DAY][: len(days)]] for i, time in enumerate(times)]
    return [["", *days], *rows], values[:-1]


def days_of(signal):
    return [signal.day + dt.timedelta(day) for day in np.unique(signal.time_s // 86400)]


def clock_hours(signal):
    return [int(second // 3600) for second in signal.time_s[::6]]


@pytest.fixture(params=["xlsx", "xls", "xlsx in a zip", "xls in a zip"])
def workbook(request, tmp_path):
    path = tmp_path / f"07 2020.{request.param.split()[0]}"
    write_workbook(path, Traditional=month(JULY, phase=1)[0], Dynamic=month(JULY)[0])
    return write_zip(tmp_path / "2020.zip", path) if "zip" in request.param else path


def test_the_days_of_the_dynamic_sheet_run_in_order(workbook):
    signal = load_signal(workbook)
    assert (signal.day, signal.step_s, signal.values.tolist()) == (JULY[0], STEP_S, month(JULY)[1])
    assert set(np.diff(signal.time_s)) == {STEP_S}


def test_a_day_and_a_sheet_can_be_chosen(workbook):
    signal = load_signal(workbook, day="2020-07-02", sheet="traditional")
    assert (signal.day, signal.time_s[0]) == (JULY[1], 0)
    assert signal.values.tolist() == month(JULY, phase=1)[1][144:288]
    assert '"Traditional", "Dynamic"' in refusal(load_signal, workbook, sheet="Fast")
    assert "2020-07-01 00:00:00 to 2020-07-03 23:50:00" in refusal(load_signal, workbook, day="2020-08-01")


def test_rega_is_also_found_in_a_csv_file_but_regd_never_passes_for_it(tmp_path):
    both = write(tmp_path / "both.csv", "time,RegD,RegA\n0:00:00,0.1,0.3\n0:00:02,0.2,0.4\n")
    assert load_signal(both).values.tolist() == [0.1, 0.2]
    assert load_signal(both, sheet="Traditional").values.tolist() == [0.3, 0.4]
    assert "RegA" in refusal(load_signal, write(tmp_path / "d.csv", "regd\n0.1\n0.2\n"), sheet="Traditional")
    only_dynamic = write_workbook(tmp_path / "d.xlsx", Dynamic=month(JULY)[0])
    assert "no sheet" in refusal(load_signal, only_dynamic, sheet="Traditional")


def test_a_zip_of_months_runs_in_order_of_date(tmp_path):
    june, july = month([dt.date(2020, 6, 30)], phase=2), month(JULY)
    files = (
        write_workbook(tmp_path / "june.xlsx", Dynamic=june[0]),
        write_workbook(tmp_path / "july.xlsx", Dynamic=july[0]),
    )
    archive = write_zip(tmp_path / "a.zip", *files, write(tmp_path / "readme.txt", "Signals, 2020"))
    assert load_signal(archive).values.tolist() == june[1] + july[1]


def test_a_zip_of_unrelated_signals_asks_which(tmp_path):
    archive = write_zip(
        tmp_path / "a.zip", write(tmp_path / "x.csv", "0.1\n0.2\n"), write(tmp_path / "y.csv", "0.3\n0.4\n")
    )
    assert "--sheet" in refusal(load_signal, archive)
    assert load_signal(archive, sheet="y").values.tolist() == [0.3, 0.4]


@pytest.mark.parametrize("midnight", ["0:00:00", "24:00:00", "12:00:00 AM", "1900-01-01 00:00:00", "1/1/1900 0:00"])
@pytest.mark.parametrize("days", [JULY, JULY[:1]])
def test_the_closing_midnight_is_neither_a_jump_back_nor_a_duplicate(tmp_path, midnight, days):
    rows, values = month(days, midnight=midnight)
    signal = load_signal(write(tmp_path / "a.csv", rows))
    assert (signal.values.tolist(), set(np.diff(signal.time_s)), signal.notes) == (values, {STEP_S}, ())


def test_a_closing_midnight_that_a_workbook_holds_as_day_one_is_read_alike(tmp_path):
    rows, values = month(JULY, midnight=dt.datetime(1900, 1, 1))
    assert load_signal(write_workbook(tmp_path / "a.xlsx", Dynamic=rows)).values.tolist() == values


def spring_rows(blank_from=138):
    rows, values = month([dt.date(2020, 3, day) for day in (7, 8, 9)])
    for row in rows[1 + blank_from :]:
        row[2] = ""
    return rows, values[: 144 + 138] + values[288:]


@pytest.mark.parametrize("blank_from", [138, 139])
def test_the_spring_day_has_23_hours_and_no_zeros(tmp_path, blank_from):
    rows, values = spring_rows(blank_from)
    path = write_workbook(tmp_path / "a.xlsx", Dynamic=rows)
    assert load_signal(path, gaps="zero").values.tolist() == values
    day = load_signal(path, day="2020-03-08")
    assert clock_hours(day) == [0, 1, *range(3, 24)]
    assert "23 hours" in day.notes[0]


def test_the_autumn_day_of_24_hours_loads_with_a_warning(tmp_path):
    rows, values = month([dt.date(2020, 10, 31), dt.date(2020, 11, 1)])
    path = write(tmp_path / "a.csv", rows)
    assert load_signal(path).values.tolist() == values
    assert "2020-11-01 is a daylight-saving day of 25 hours" in load_signal(path).notes[0]
    assert load_signal(path, day="2020-10-31").notes == ()


@pytest.mark.parametrize(("day", "hours"), [("2020-03-08", [0, 1, 3, 4]), ("2020-11-01", [0, 1, 1, 2])])
def test_timestamps_may_follow_the_clocks_but_only_on_the_day_they_change(tmp_path, day, hours):
    text = csv_text([f"{day} {clock(hour * 3600 + s)}", 0.5] for hour in hours for s in range(0, 3600, STEP_S))
    signal = load_signal(write(tmp_path / "a.csv", text))
    assert (clock_hours(signal), signal.notes) == (hours, ())
    assert "row 1" in refusal(load_signal, write(tmp_path / "a.csv", text.replace(day, "2020-07-22")))


def test_evenings_with_american_dates_and_empty_columns_are_read_as_meant(tmp_path):
    rows, values = month(["8/1/2017", "8/2/2017"])
    text = csv_text(rows[:1] + rows[97:]).replace("\n", ",,,\r\n")
    signal = load_signal(write(tmp_path / "a.csv", text))
    assert (signal.day, signal.time_s[0]) == (dt.date(2017, 8, 1), 16 * 3600)
    assert signal.values.tolist() == values[96:144] + values[240:]
    assert "2017-08-02 00:00:00 to 2017-08-02 16:00:00" in signal.notes[0]
    assert "covers 2017-08-01 16:00:00" in refusal(load_signal, tmp_path / "a.csv", start="20:00", hours=6)


def test_days_that_are_not_yet_recorded_are_left_out_and_named(tmp_path):
    rows, values = month(JULY)
    signal = load_signal(write(tmp_path / "a.csv", rows[:1] + [[*row[:3], ""] for row in rows[1:]]))
    assert signal.values.tolist() == values[:288]
    assert "2020-07-03" in signal.notes[0]


@pytest.mark.parametrize("number", [1, 8, 12])
@pytest.mark.parametrize("kind", ["xlsx", "csv"])
def test_day_and_month_swapped_for_days_1_to_12_are_noticed_and_put_back(tmp_path, number, kind):
    headings = [dt.date(2017, day, number) if day <= 12 else f"{number}/{day}/2017" for day in range(1, 16)]
    rows, values = month(headings)
    path = write_workbook(tmp_path / "a.xlsx", Dynamic=rows) if kind == "xlsx" else write(tmp_path / "a.csv", rows)
    signal = load_signal(path)
    assert (days_of(signal), signal.values.tolist()) == ([dt.date(2017, number, day) for day in range(1, 16)], values)
    assert "swapped" in signal.notes[0]


def test_dates_that_only_jump_by_months_are_kept_with_a_warning(tmp_path):
    written = [dt.date(2017, number, 8) for number in (1, 2, 3)]
    path = write(tmp_path / "a.csv", month(written)[0])
    assert days_of(load_signal(path)) == written
    assert "swapped" in load_signal(path).notes[0]
    assert days_of(load_signal(path, date_order="swapped")) == [dt.date(2017, 8, day) for day in (1, 2, 3)]


def test_a_bad_cell_is_named_and_spoils_only_its_own_day(tmp_path):
    rows, values = month(JULY)
    rows[1][2] = "UNAPPROVED"
    path = write_workbook(tmp_path / "a.xlsx", Dynamic=rows, Traditional=rows)
    for window in ({}, {"day": JULY[1]}):
        assert 'sheet "Dynamic": row 2, column C is "UNAPPROVED"' in refusal(load_signal, path, **window)
    assert load_signal(path, day=JULY[0]).values.tolist() == values[:144]


def test_a_date_that_heads_two_columns_is_refused(tmp_path):
    assert "overlap" in refusal(load_signal, write(tmp_path / "a.csv", month([JULY[0], JULY[0]])[0]))


@pytest.mark.parametrize(
    ("name", "rows"),
    [
        ("as-saved/08 2017.csv", 14_400),
        ("as-saved/reg_a_40min_sample.csv", 1201),
        ("as-saved/reg_d_40min_sample.csv", 1201),
        ("signals/regd-2020-07-17.csv", 43_200),
    ],
)
def test_pjms_own_files_load_as_they_are(name, rows):
    heading, *table = csv.reader(real_data(name).read_text().splitlines())
    expected = [float(row[c]) for c, label in enumerate(heading) if c and label for row in table[:rows]]
    signal = load_signal(real_data(name))
    assert (signal.step_s, signal.values.tolist()) == (2, np.clip(expected, -1, 1).tolist())


def run(*arguments):
    return CliRunner().invoke(main, ["signal", *map(str, arguments)])


@pytest.mark.parametrize(
    "rows",
    [
        month(JULY)[0],
        month(JULY)[0][:100],
        spring_rows()[0],
        [[value / 3] for value in wave(50)],
        [["time", "regd"], *([i / 4, value] for i, value in enumerate(wave(50)))],
    ],
)
def test_the_csv_output_loads_back_to_the_same_signal(tmp_path, rows):
    first = load_signal(write(tmp_path / "a.csv", rows))
    printed = run(tmp_path / "a.csv", "--csv").stdout
    again = load_signal(write(tmp_path / "b.csv", printed))
    assert printed.startswith("time,signal\n")
    assert (again.day, again.step_s) == (first.day, first.step_s)
    assert (again.values.tolist(), again.time_s.tolist()) == (first.values.tolist(), first.time_s.tolist())


def test_the_summary_shows_period_gaps_clipping_mean_and_mileage(tmp_path):
    path = write(tmp_path / "a.csv", "0:00,0\n0:15,1.019\n0:30,0\n1:30,-0.5\n")
    result = run(path, "--day", "2020-07-22")
    facts = {line[:9].strip(): line[9:] for line in result.stdout.splitlines()}
    assert result.exit_code == 0
    assert (facts["Days"], facts["Period"], facts["Mean"], facts["Mileage"]) == (
        "1",
        "900 s",
        "0.1250",
        "2.00 per hour",
    )
    assert facts["Gaps"].startswith("1 gap (3 samples missing) from 2020-07-22 00:45:00")
    assert facts["Clipped"].startswith("1 value")
    refused = run(path, "--csv")
    assert (refused.exit_code, refused.stdout) == (2, "")
    assert "--gaps" in refused.stderr


def test_the_synthetic_signal_takes_a_window_but_no_reading_option():
    result = run("synthetic", "--csv", "--start", "18:00", "--hours", "0.01")
    assert (result.stdout.splitlines()[1][:9], len(result.stdout.splitlines())) == ("18:00:00,", 19)
    assert "synthetic" in result.stderr
    assert "--scale applies to a signal file" in run("synthetic", "--scale", "100").stderr
