import datetime as dt

import numpy as np
import openpyxl
import pytest

from regfleet.readers.prices import load_prices
from tests.support.input_files import csv_text, refusal, write, write_workbook, write_zip
from tests.support.programs import real_data

HEADING = ["datetime_beginning_utc", "datetime_beginning_ept", "locale", "service", "mcp", "reg_ccp", "reg_pcp"]
HOURS = [dt.datetime(2022, 7, 1, 22) + dt.timedelta(hours=i) for i in range(4)]
CAPABILITY, PERFORMANCE = [20.96, 0.0, 1250.5, 31.25], [1.26, 0.5, 2.0, 0.0]


def american(time):
    return f"{time.month}/{time.day}/{time.year} {time.hour % 12 or 12}:{time:%M:%S} {'AP'[time.hour // 12]}M"


def export(hours=HOURS, capability=CAPABILITY, performance=PERFORMANCE, spell=american):
    rows = zip(hours, capability, performance, strict=True)
    return [HEADING, *([spell(t + dt.timedelta(hours=4)), spell(t), "PJM_RTO", "REG", c + p, c, p] for t, c, p in rows)]


def as_lists(prices):
    return prices.hours.tolist(), prices.capability_usd_per_mw.tolist(), prices.performance_usd_per_mw.tolist()


@pytest.fixture
def load(tmp_path):
    return lambda content, **options: load_prices(write(tmp_path / "prices.csv", content), **options)


ROWS = export()
SAVED = {
    "clean": ROWS,
    "unicode text": csv_text(ROWS, "\t").encode("utf-16"),
    "german": csv_text(export(spell=lambda t: f"{t:%d/%m/%Y %H:%M}"), ";").replace(".", ",").replace("/", "."),
    "iso dates": export(spell=dt.datetime.isoformat),
    "title, units and total": [
        ["July"],
        [],
        HEADING,
        ["", "", "", "", "$", "$", "$"],
        *ROWS[1:],
        ["Total", *"   1234"[1:]],
    ],
    "words": [["UTC time", "Hour Beginning", "Locale", "Service", "MCP", "Capability ($/MW)", "RMPCP"], *ROWS[1:]],
    "columns reversed": [row[::-1] for row in ROWS],
    "newest first": ROWS[:1] + ROWS[:0:-1],
    "utc only": [row[:1] + row[2:] for row in ROWS],
    "marked as utc": [
        ["time", "rmccp", "rmpcp"],
        *([f"{row[0]}Z", *row[5:]] for row in export(spell=dt.datetime.isoformat)[1:]),
    ],
    "currency": [HEADING, *([*row[:5], f'"${row[5]:,.2f}"', f"${row[6]}"] for row in ROWS[1:])],
    "other services": ROWS + [[*row[:3], "SR", 5, "", ""] for row in ROWS[1:]],
    "row repeated": ROWS + ROWS[-1:],
    "date apart": [
        ["date", "time", "rmccp", "rmpcp"],
        *([t.date(), t.time(), *row[5:]] for t, row in zip(HOURS, ROWS[1:], strict=True)),
    ],
}


@pytest.mark.parametrize("name", SAVED)
def test_an_export_as_people_save_it_gives_the_clean_prices(load, name):
    assert as_lists(load(SAVED[name])) == (HOURS, CAPABILITY, PERFORMANCE)


@pytest.mark.parametrize("spell", [american, lambda time: time])
def test_a_workbook_gives_the_same_prices_even_zipped(tmp_path, spell):
    book = write_workbook(tmp_path / "a.xlsx", Notes=[["From Data Miner"]], Results=export(spell=spell))
    for path in (book, write_zip(tmp_path / "a.zip", book)):
        assert as_lists(load_prices(path)) == (HOURS, CAPABILITY, PERFORMANCE)


@pytest.mark.parametrize("cell", ["UNAPPROVED", "inf", "NaN", ""])
def test_every_price_that_is_no_number_is_named(load, cell):
    rows = [list(row) for row in ROWS]
    rows[1][5] = rows[4][6] = cell
    first, second = refusal(load, rows).splitlines()
    assert f"row 2, column F is {f'{chr(34)}{cell}' if cell else 'empty'}" in first
    assert "row 5, column G is" in second


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ([row[:-1] for row in ROWS], "headed as the performance price"),
        (ROWS[:1], "no rows under its headings"),
        ([*ROWS, [*ROWS[1][:5], 99, 1]], "rows 2 and 6 give different prices"),
        ([*ROWS, ["soon", "", "PJM_RTO", "REG", 3, 2, 1]], 'row 6, column A is "soon"'),
        ("time;reg_ccp;reg_pcp\n2022-07-01 00:00;1,250;2\n", "1250 or 1.250"),
        ("time,reg_ccp,reg_pcp\n01/07/2022 00:00,1,2\n", "2022-01-07 or 2022-07-01"),
    ],
)
def test_a_broken_or_ambiguous_export_is_refused_with_its_cause(load, content, words):
    assert words in refusal(load, content)


@pytest.mark.parametrize(
    ("first_utc", "hours", "words"),
    [(dt.datetime(2022, 11, 6, 4), [0, 1, 1, 2], "twice"), (dt.datetime(2022, 3, 13, 5), [0, 1, 3, 4], "no hour")],
)
@pytest.mark.parametrize("zone", ["ept", "utc"])
def test_daylight_saving_hours_are_those_of_the_wall_clock(load, first_utc, hours, words, zone):
    local = [first_utc.replace(hour=hour) for hour in hours]
    times = local if zone == "ept" else [first_utc + dt.timedelta(hours=i) for i in range(4)]
    prices = load(
        [[f"datetime_beginning_{zone}", "reg_ccp", "reg_pcp"], *zip(times, CAPABILITY, PERFORMANCE, strict=True)]
    )
    assert as_lists(prices) == (local, CAPABILITY, PERFORMANCE)
    assert words in prices.notes[-1]


def test_five_minute_prices_are_kept_and_also_averaged_by_the_hour(load):
    times = [HOURS[0] + dt.timedelta(minutes=5 * i) for i in range(24)]
    prices = load(export(times, range(24), [2] * 24, spell=str))
    assert as_lists(prices) == (HOURS[:2], [5.5, 17.5], [2, 2])
    assert prices.series["capability"].per_mw_h.tolist() == list(range(24))


def test_a_missing_hour_is_reported_and_not_made_up(load):
    prices = load(ROWS[:2] + ROWS[3:])
    assert (len(prices.hours), prices.notes[-1]) == (3, "Hours with no price: 1, the first from 2022-07-01 23:00.")


@pytest.mark.filterwarnings("ignore:Workbook contains no default style")
def test_data_miners_own_export_loads_as_it_is():
    path = real_data("prices/regulation_market_results.xlsx")
    heading, *rows = openpyxl.load_workbook(path).active.values
    prices = load_prices(path)
    assert np.array_equal(prices.hours, np.arange("2022-07-01", "2022-08-01", dtype="datetime64[h]"))
    assert prices.capability_usd_per_mw.tolist() == [row[heading.index("reg_ccp")] for row in rows]
    assert prices.performance_usd_per_mw.tolist() == [row[heading.index("reg_pcp")] for row in rows]
