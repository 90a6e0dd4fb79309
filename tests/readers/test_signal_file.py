"""Plain signal files: every ordinary way of saving one, and every way in which one can be wrong."""

import datetime as dt

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from common.errors import InputError
from regfleet.readers.signal import load_signal
from tests.support.input_files import clock, csv_text, refusal, wave, write, write_workbook

VALUES = wave(100)
BEGIN = dt.datetime(2020, 7, 22, 13)
SECONDS = [13 * 3600 + 2 * i for i in range(100)]
ROWS = [["time", "regd"], *zip(map(clock, SECONDS), VALUES, strict=True)]
CLEAN = csv_text(ROWS)
GERMAN = csv_text(ROWS, ";").replace(".", ",")


@pytest.fixture
def load(tmp_path):
    return lambda content, **options: load_signal(write(tmp_path / "signal.csv", content), **options)


def stamped(spell, heading="time"):
    return [[heading, "regd"], *([spell(BEGIN + dt.timedelta(seconds=2 * i)), v] for i, v in enumerate(VALUES))]


def with_cell(row, column, cell):
    rows = [list(cells) for cells in ROWS]
    rows[row - 1][column] = cell
    return rows


SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "code page": ("Größe des Signals\n" + CLEAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    **{f"separator {mark!r}": csv_text(ROWS, mark) for mark in (";", "\t", "|", " ", ", ", "   ")},
    "decimal comma": GERMAN,
    "quoted decimal comma": [[f'"{cell}"'.replace(".", ",") for cell in row] for row in ROWS],
    "sep line": "sep=;\n" + GERMAN,
    "upper case": CLEAN.upper(),
    "no heading": ROWS[1:],
    "title": "RegD, as recorded\n\n" + CLEAN,
    "export details": "Exported,2024-01-31 09:00:00\nRows,100\n2024-01-31 09:00:00\n" + CLEAN,
    "export date": "Exported,2024-01-31\n" + CLEAN,
    "units row": [ROWS[0], ["hh:mm:ss", "p.u."], *ROWS[1:]],
    "empty rows": CLEAN.replace("\n", "\n\n,\n  \n"),
    "heading again": ROWS[:50] + ROWS[:1] + ROWS[50:],
    "total": CLEAN + "Total,12.5\n",
    "comment": [*ROWS[:50], ["# logger restarted"], *ROWS[50:]],
    "fence": f"```csv\n{CLEAN}```\n",
    "trailing columns": CLEAN.replace("\n", ",,,\n"),
    "columns reversed": [row[::-1] for row in ROWS],
    "newest first": ROWS[:1] + ROWS[:0:-1],
    "row numbers": [[i - 1 if i else "", *row] for i, row in enumerate(ROWS)],
    "other columns": [[*row, "ok" if i else "quality", 59.98 if i else "hz"] for i, row in enumerate(ROWS)],
    "typographic minus": CLEAN.replace("-", "−"),
    "brackets": [ROWS[0], *([t, f"({-v})" if v < 0 else v] for t, v in ROWS[1:])],
    "percent signs": [ROWS[0], *([t, f"{100 * v:.2f}%"] for t, v in ROWS[1:])],
    "row repeated": ROWS[:50] + ROWS[49:],
    "seconds": [["Time (s)", "value"], *zip(SECONDS, VALUES, strict=True)],
    "unheaded seconds": list(zip(SECONDS, VALUES, strict=True)),
    "minutes": [["time_min", "value"], *([s / 60, v] for s, v in zip(SECONDS, VALUES, strict=True))],
    "day fractions": [ROWS[0], *([f"{s / 86400:.8f}", v] for s, v in zip(SECONDS, VALUES, strict=True))],
    "jitter": [ROWS[0], *([f"{t}.{i * 37 % 90:03d}", v] for i, (t, v) in enumerate(ROWS[1:]))],
}


@pytest.mark.parametrize("name", SAVED)
def test_a_file_as_people_save_it_gives_the_clean_signal(load, name):
    signal = load(SAVED[name])
    assert (signal.values.tolist(), signal.time_s.tolist()) == (VALUES, SECONDS)
    assert (signal.step_s, signal.day) == (2, None)


@pytest.mark.parametrize(
    "spell",
    [
        *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.%f", "%Y-%m-%dT%H:%M:%S-04:00", "%Y/%m/%d %H:%M:%S EPT"),
        *("7/22/%Y 1:%M:%S PM", "%d/%m/%Y %H:%M:%S", "%d.%m.%y %H:%M:%S", "%d-Jul-%y %H:%M:%S", "%Y%m%d %H:%M:%S"),
        *('"Wed, July 22nd, %Y %H:%M:%S"', "7/22/%Y %H:%M"),
        lambda time: f"{(time - dt.datetime(1899, 12, 30)) / dt.timedelta(1):.6f}",
        lambda time: int(time.replace(tzinfo=dt.UTC).timestamp()),
        lambda time: int(time.replace(tzinfo=dt.UTC).timestamp() * 1000),
    ],
)
def test_every_spelling_of_a_timestamp_gives_the_same_times(load, spell):
    signal = load(stamped(spell if callable(spell) else lambda time: time.strftime(spell)))
    assert (signal.day, signal.time_s.tolist(), signal.values.tolist()) == (BEGIN.date(), SECONDS, VALUES)


def test_the_date_may_have_its_own_column(load):
    signal = load([["Date", "Time", "RegD"], *(["7/22/2020", *row] for row in ROWS[1:])])
    assert (signal.day, signal.time_s.tolist()) == (BEGIN.date(), SECONDS)


def test_local_time_is_preferred_to_utc(load):
    rows = [[time + dt.timedelta(hours=4), time, value] for time, value in stamped(lambda time: time)[1:]]
    assert load([["datetime_utc", "datetime_ept", "regd"], *rows]).time_s.tolist() == SECONDS


@pytest.mark.parametrize("suffix", ["xlsx", "xls"])
def test_a_workbook_is_read_from_wherever_its_table_is(tmp_path, suffix):
    rows = [[], ["", "Recorded at the gateway"], [], *(["", *row] for row in stamped(lambda time: time))]
    signal = load_signal(write_workbook(tmp_path / f"a.{suffix}", Notes=[["Version", 3]], Data=rows))
    assert (signal.day, signal.time_s.tolist(), signal.values.tolist()) == (BEGIN.date(), SECONDS, VALUES)


@pytest.mark.parametrize(
    "content",
    [
        [[v] for v in VALUES],
        [["regd"], *([v] for v in VALUES)],
        "".join(f"{v}\n".replace(".", ",") for v in ["regd", *VALUES]),
        [["", "regd"], *enumerate(VALUES)],
    ],
)
def test_a_bare_column_has_two_second_steps_unless_told_otherwise(load, content):
    signal = load(content)
    assert (signal.values.tolist(), signal.step_s) == (VALUES, 2)
    assert "--step-s" in signal.notes[0]
    assert load(content, step_s=4).time_s[-1] == 396


def test_empty_rows_in_a_bare_column_are_reported(load):
    assert "row 3" in load("regd\n0.1\n\n0.2\n").notes[0]


@pytest.mark.parametrize("step_s", [0.1, 0.5, 1, 4, 10, 300])
def test_the_files_own_period_is_kept(load, step_s):
    signal = load([ROWS[0], *([BEGIN + dt.timedelta(seconds=i * step_s), v] for i, v in enumerate(VALUES))])
    assert (signal.step_s, signal.values.tolist()) == (step_s, VALUES)


def test_times_without_dates_run_on_past_midnight(load):
    signal = load("23:59:58,0.1\n00:00:00,0.2\n00:00:02,0.3\n", day="2020-07-22")
    assert (signal.day, signal.time_s.tolist()) == (BEGIN.date(), [86398, 86400, 86402])


@pytest.mark.parametrize(
    ("content", "words", "option"),
    [
        ([ROWS[0], *([t, 100 * v] for t, v in ROWS[1:])], ["row 2", "percent", "--scale 100"], {"scale": 100}),
        ([["time", "MW"], *([t, 8 * v] for t, v in ROWS[1:])], ["row 2", "MW", "--scale"], {"scale": 8}),
        ([["time", "a", "b"], *([t, 0.5, v] for t, v in ROWS[1:])], ["row 2", '"a", "b"', "--column"], {"column": "b"}),
        (list(enumerate(VALUES)), ["row 1", "seconds or row numbers", "--step-s"], {"step_s": 2}),
        (with_cell(4, 0, "13:00:05"), ["row 4", "3 s after", "--step-s"], {"step_s": 2}),
        (stamped(lambda t: f"01/08/2017 {t:%X}"), ["row 2", "2017-01-08 or 2017-08-01"], {"date_order": "dmy"}),
        (stamped(lambda t: f"{t:%Hh%Mm%S}"), ["row 2", '"13h00m00"', "--step-s"], {"step_s": 2}),
        (stamped(lambda t: f"day 204 {t:%X}")[1:], ["row 1", "read as a time", "--step-s"], {"step_s": 2}),
        (stamped(lambda t: f"01/08/2017 {t:%X}"), ["--date-order"], {"day": "2017-08-01"}),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(load, content, words, option):
    message = refusal(load, content)
    assert [word for word in words if word not in message] == []
    assert load(content, **option).values == pytest.approx(VALUES)


def test_values_a_little_beyond_one_are_clipped_and_counted(load):
    signal = load([[1.019], [0.5], [-1.002], [1]])
    assert signal.values.tolist() == [1, 0.5, -1, 1]
    assert "2 values were clipped" in signal.notes[-1]


@pytest.mark.parametrize("cell", ["UNAPPROVED", "NaN", "inf", "#DIV/0!", "1e999", "1_0", "about 0.5", "-9999"])
@pytest.mark.parametrize("row", [2, 50, 101])
def test_a_cell_that_is_no_signal_value_is_named(load, cell, row):
    message = refusal(load, with_cell(row, 1, cell))
    assert f"row {row}, column B" in message
    assert cell in message


def test_a_bad_first_value_in_a_bare_column_is_not_taken_for_its_heading(load):
    assert "row 2, column A" in refusal(load, "regd\nNaN\n0.1\n0.2\n0.3\n")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "empty"),
        ("time,regd\n", "no rows of signal values"),
        ([row[:1] for row in ROWS], "no column of signal values"),
        (bytes(range(9)) * 50, "not a text file"),
        ("<!DOCTYPE html><p>Sign in</p>", "web page"),
        (b"PK\x03\x04 cut short", "damaged"),
        (b"\xd0\xcf\x11\xe0 cut short", "damaged"),
        (ROWS[:40] + [["noon", 0.5]] * 20 + ROWS[60:], 'row 41, column A is "noon"'),
        (ROWS[:29] + ROWS[1:], "row 30: the time goes back"),
        ([*ROWS[:29], [ROWS[28][0], 0.5], *ROWS[29:]], "row 30: the time 13:00:54 repeats"),
        (CLEAN.replace(".", ","), "decimal mark"),
        (with_cell(30, 1, "0,5"), 'row 30 has more cells than there are headings, and ends in "0,5"'),
        (stamped(lambda t: f"2020-02-30 {t:%X}"), "not in the calendar"),
    ],
)
def test_a_broken_file_is_refused_with_its_cause(load, content, words):
    message = refusal(load, content)
    assert words in message
    assert "signal.csv" in message


def test_a_period_that_contradicts_the_file_is_refused(load):
    assert "2 s apart" in refusal(load, CLEAN, step_s=4)


GAPPED = "time,regd\n0:00:00,0.1\n0:00:02,0.2\n{}0:00:08,0.8\n0:00:10,0.9\n0:00:12,1\n"


@pytest.mark.parametrize("hole", ["", "0:00:04,\n0:00:06,\n"])
def test_a_gap_is_refused_until_the_user_says_what_to_do(load, hole):
    message = refusal(load, GAPPED.format(hole))
    assert all(words in message for words in ("row 3", "2 samples missing", "00:00:04 to 00:00:08", "--gaps"))


@pytest.mark.parametrize("hole", ["", "0:00:04,\n0:00:06,n/a\n"])
@pytest.mark.parametrize(
    ("how", "fill"), [("skip", []), ("hold", [0.2, 0.2]), ("linear", [0.4, 0.6]), ("zero", [0, 0])]
)
def test_a_gap_is_treated_as_asked_and_reported(load, hole, how, fill):
    signal = load(GAPPED.format(hole), gaps=how)
    assert signal.values == pytest.approx([0.1, 0.2, *fill, 0.8, 0.9, 1])
    assert signal.time_s.tolist() == [0, 2, *[4, 6][: len(fill)], 8, 10, 12]
    assert "00:00:04" in signal.notes[-1]


def test_a_fault_outside_the_window_does_not_matter(load):
    signal = load(with_cell(5, 1, "UNAPPROVED"), start="13:01")
    assert (signal.values.tolist(), signal.notes) == (VALUES[30:], ())


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.sampled_from([CLEAN, GERMAN, csv_text(stamped(str))]), st.data())
def test_a_mangled_file_gives_a_valid_signal_or_an_input_error(tmp_path_factory, text, data):
    text = text[: data.draw(st.integers(0, 300))]
    for _ in range(data.draw(st.integers(0, 4))):
        at = data.draw(st.integers(0, len(text)))
        text = (
            text[:at] + data.draw(st.text('019:,;.-/e"\n \0%²', max_size=4)) + text[at + data.draw(st.integers(0, 9)) :]
        )
    try:
        signal = load_signal(write(tmp_path_factory.getbasetemp() / "mangled.csv", text))
    except InputError:
        return
    assert len(signal.time_s) == len(signal) > 0
    assert np.all(abs(signal.values) <= 1)
    assert np.all(np.isfinite(signal.time_s))


SIDEWAYS = {
    "commas": [VALUES],
    "semicolons and decimal commas": csv_text([VALUES], ";").replace(".", ","),
    "spaces": csv_text([VALUES], " "),
    "label": [["RegD", *VALUES]],
    "title": [["Recorded at the gateway"], [], ["RegD", *VALUES]],
    "times above": [["time", *map(clock, range(0, 200, 2))], ["regd", *VALUES]],
    "seconds above": [["time (s)", *range(0, 200, 2)], ["rega", *wave(100, 1)], ["regd", *VALUES]],
    "counter above": [["", *range(100)], [0, *VALUES]],
    "date before": [["2020-07-22", *VALUES]],
}


@pytest.mark.parametrize("name", SIDEWAYS)
def test_a_signal_may_run_along_a_row(load, name):
    signal = load(SIDEWAYS[name])
    assert (signal.values.tolist(), signal.time_s.tolist()) == (VALUES, list(range(0, 200, 2)))


def test_a_row_for_each_day_runs_in_order(load):
    signal = load([["", *map(clock, range(0, 200, 2))], ["2020-07-23", *wave(100, 1)], ["2020-07-22", *VALUES]])
    assert (signal.day, signal.values.tolist()) == (BEGIN.date(), VALUES + wave(100, 1))


def test_a_bad_cell_in_a_row_is_named_where_it_stands(load):
    assert 'row 2, column AB is "n/a"' in refusal(load, [["Signal"], [*VALUES[:27], "n/a", *VALUES[28:]]])
