"""Recordings and price files: nothing is left out unsaid, and one spoiled row does not spoil the file."""

import datetime as dt
from zoneinfo import ZoneInfo

import pytest
from click.testing import CliRunner

from regfleet.cli import main
from regfleet.readers.frequency import load_frequency
from regfleet.readers.prices import load_prices
from regfleet.readers.sheet import Block
from regfleet.readers.signal import load_signal
from tests.support.input_files import refusal, wave, write, write_workbook, write_zip

BEGIN = dt.datetime(2024, 9, 10, 13)
VALUES = wave(100)
HZ = [round(50 + value / 20, 4) for value in VALUES]


def recording(values=VALUES, heading="regd", step_s=2):
    times = (f"{BEGIN + dt.timedelta(seconds=i * step_s):%d.%m.%Y %X}" for i in range(len(values)))
    return [["time", heading], *map(list, zip(times, values, strict=True))]


@pytest.fixture
def saved(tmp_path):
    return lambda content: write(tmp_path / "a.csv", content)


@pytest.mark.parametrize(("load", "values", "heading"), [(load_signal, VALUES, "regd"), (load_frequency, HZ, "Hz")])
@pytest.mark.parametrize(
    "time",
    [
        *("10.09.2024 13:01:3", "", "#VALUE!", "10.09.2024 13:61:00", "10.09.2024 13:00", "10.09.2024", "13:01:36"),
        *("10.09.2042 13:01:36", "10.13.2024 13:01:36", "31.02.2024 13:01:36", "10.09.2024 23:01:36"),
    ],
)
def test_a_spoiled_time_takes_the_place_that_its_neighbours_leave(saved, load, values, heading, time):
    rows = recording(values, heading)
    clean = load(saved(rows))
    rows[49][0] = time
    mended = load(saved(rows))
    assert (mended.values.tolist(), mended.instants_s.tolist()) == (values, clean.instants_s.tolist())
    assert any("row 50" in note and "timed by the rows around it" in note for note in mended.notes)


def test_a_spoiled_time_with_no_certain_place_is_a_gap(saved):
    rows = recording(HZ, "Hz")
    rows[49:52] = [["soon", 49.0]]
    frequency = load_frequency(saved(rows))
    assert (len(frequency), frequency.hz.min() > 49.9) == (100, True)
    assert 'is "soon"' in " ".join(frequency.notes)


def test_the_signal_command_finds_the_frequency_among_other_columns(saved):
    rows = [[hz, time, i % 7 if i else "phase"] for i, (time, hz) in enumerate(recording(HZ, "frequency"))]
    result = CliRunner().invoke(main, ["signal", str(saved(rows))])
    assert (result.exit_code, "50 Hz" in result.stdout, 'not used: "phase"' in result.stdout) == (0, True, True)


@pytest.mark.parametrize(
    "rows",
    [
        recording(heading="Sollwert (MW)"),
        recording([f"{value} MW" for value in VALUES]),
        [[*row, "MW" if i else "unit"] for i, row in enumerate(recording())],
        [["Setpoints in MW"], *recording(heading="value")],
    ],
)
def test_a_small_power_does_not_pass_for_a_share_of_the_bid(saved, rows):
    assert "in MW, but a signal is a share of the bid" in refusal(load_signal, saved(rows))
    assert load_signal(saved(rows), scale=2).values.tolist() == [value / 2 for value in VALUES]


def test_a_cell_in_another_unit_than_its_column_is_converted(saved):
    rows = recording(heading="MW")
    rows[5][1] = "500 kW"
    assert load_signal(saved(rows), scale=1).values[4] == 0.5


def test_samples_under_a_heading_of_ends_begin_a_step_earlier(saved):
    ends = load_signal(saved([["Interval Ending", "regd"], *recording()[1:]]))
    assert ends.instants_s[1] == load_signal(saved(recording())).instants_s[0]


def test_a_recordings_titles_totals_columns_and_sheets_are_named(tmp_path):
    rows = [["From the gateway"], [], *([*row, "ok" if i else "quality"] for i, row in enumerate(recording()))]
    notes = " ".join(load_signal(write_workbook(tmp_path / "a.xlsx", Data=[*rows, ["Total", 3]], Log=[["x"]])).notes)
    assert all(words in notes for words in ('1 ("From the gateway")', '104 ("Total 3")', '"quality"', 'not "Log"'))


@pytest.fixture(scope="module")
def week(tmp_path_factory):
    """Six days at 10 s in Berlin, over the end of summer time, with a spoiled value and five hours missing."""
    begin = dt.datetime(2025, 10, 23, tzinfo=dt.UTC)
    times = ((begin + dt.timedelta(seconds=10 * i)).astimezone(ZoneInfo("Europe/Berlin")) for i in range(6 * 8640))
    rows = [f"{time:%d.%m.%Y;%X};{50 + i % 97 / 1000:.3f}\n" for i, time in enumerate(times)]
    rows[40_000], rows[46_000:47_800] = rows[40_000][:20] + "n/a\n", []
    folder = tmp_path_factory.mktemp("week")
    return write_zip(folder / "a.zip", write(folder / "a.csv", "DATE;TIME;FREQUENCY_[HZ]\n" + "".join(rows)))


@pytest.mark.parametrize(
    "window",
    [
        {"hours": 1},
        {"start": "01:00", "hours": 2},
        {"day": "2025-10-26"},
        {"day": "2025-10-26", "start": "02:30", "hours": 1},
        {"day": "2025-10-24", "start": "23:30", "hours": 1, "timezone": "America/Los_Angeles"},
    ],
)
def test_a_window_is_read_without_parsing_the_rest_and_equals_that_of_the_whole(week, window, monkeypatch):
    whole = load_frequency(week, gaps="skip", timezone=window.get("timezone"))
    expected = whole.window(window.get("start"), window.get("hours"), window.get("day"))
    parsed, numbers = [], Block.numbers
    monkeypatch.setattr(Block, "numbers", lambda block, *rest: parsed.append(len(block.rows)) or numbers(block, *rest))
    found = load_frequency(week, **window)
    assert (found.hz.tolist(), found.instants_s.tolist()) == (expected.hz.tolist(), expected.instants_s.tolist())
    assert sum(parsed) < len(whole) / 3


def test_a_window_keeps_the_files_row_numbers_its_gaps_and_its_coverage(week):
    assert "row 40002, column C" in load_frequency(week, day="2025-10-27", start="16:00", hours=1).notes[0]
    held = load_frequency(week, day="2025-10-28", start="12:00", hours=0.1, gaps="hold")
    assert set(held.hz.tolist()) == {50 + 45_999 % 97 / 1000}
    assert "It covers 2025-10-23 02:00:00" in refusal(load_frequency, week, day="2025-11-05", gaps="skip")


def prices(series):
    """Each period's hours from and to, in UTC, and its price."""
    rows = zip(series.start_s.tolist(), series.end_s.tolist(), series.per_mw_h.tolist(), strict=True)
    return [(start_s / 3600 % 24, end_s / 3600 % 24, price) for start_s, end_s, price in rows]


@pytest.mark.parametrize(
    "text",
    [
        "Period Ending (UTC),Price (EUR/MW/h)|2026-01-31 04:00,10|2026-01-31 08:00,20",
        "Date,Time (UTC),Price (€/MWh)|2026-01-31,00:00-04:00,10|2026-01-31,04:00-08:00,20",
        "Prices in EUR/kW/h|start,end,price|2026-01-31T00:00Z,04:00Z,0.01|2026-01-31T04:00Z,08:00Z,0.02",
        "start,end,price,unit|2026-01-31T00:00Z,04:00Z,0.01,EUR/kW/h|2026-01-31T04:00Z,08:00Z,0.02,EUR/kW/h",
        "von (UTC);bis;Preis|31.01.2026 00:00;04:00;10,00 €|31.01.2026 04:00;08:00;20,00 €",
    ],
)
def test_a_price_holds_for_the_period_that_its_row_gives(saved, text):
    found = load_prices(saved(text.replace("|", "\n")))
    assert (prices(found.series["price"]), found.currency) == ([(0, 4, 10), (4, 8, 20)], "EUR")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("start,end,Price (EUR/MW)|2026-01-31T00:00Z,04:00Z,10", "per hour, or per period"),
        ("start,RMCCP (EUR/MW),RMPCP|2026-01-31T00:00Z,1,2", "that market pays in USD"),
        ("DATE_FROM,TYPE_OF_RESERVES,PRODUCT|2026-01-31,aFRR,POS_00_04", "does not sell yet"),
    ],
)
def test_a_price_in_doubt_is_refused(saved, text, words):
    assert words in refusal(load_prices, saved(text.replace("|", "\n")))


def test_a_price_column_can_be_chosen_and_the_others_are_named(saved):
    path = saved("HourUTC,HourDK,UpPriceDKK,UpPriceEUR\n2020-12-31T00:00,2020-12-31T01:00,142.25,19.12\n")
    assert '--price-column: "UpPriceDKK", "UpPriceEUR"' in refusal(load_prices, path)
    for name in ("UpPriceEUR", "up price eur", "D", "EUR"):
        found = load_prices(path, column=name)
        assert (prices(found.series["price"]), found.currency) == ([(0, 1, 19.12)], "EUR")
        assert found.notes == ('Columns that were not used: "UpPriceDKK".',)
    assert "several columns fit" in refusal(load_prices, path, column="price")
    options = ["--product", "fcr", "--in-process", "--prices", str(path), "--price-column", "Down"]
    assert 'there is no column "Down"' in CliRunner().invoke(main, ["simulate", *options]).stderr


def test_an_empty_british_price_is_named(saved):
    rows = [
        ["Service", "Delivery Start", "Clearing Price"],
        ["DCL", "2024-01-14 23:00", 2],
        ["DCH", "2024-01-14 23:00", ""],
    ]
    assert load_prices(saved(rows)).notes == ("Rows with no price were left out: 3.",)
