"""Schedules as people save them."""

import datetime as dt
import zoneinfo
from dataclasses import replace

import numpy as np
import openpyxl
import pytest

from common.errors import InputError
from common.markets.signal import make_signal
from regfleet.readers import schedule as reader
from regfleet.readers.schedule import load_schedule

BERLIN = zoneinfo.ZoneInfo("Europe/Berlin")
DAY = dt.date(2026, 1, 31)


def hours(count=4, day=DAY, zone=BERLIN):
    """A sample in each hour from the day's midnight."""
    signal = make_signal(np.zeros(count), 3600)
    if day is None:
        return signal
    midnight_s = dt.datetime.combine(day, dt.time(), zone or dt.UTC).timestamp()
    return signal.at_instants(midnight_s + 3600 * np.arange(count), zone)


@pytest.fixture
def bids(tmp_path):
    def read(text, signal=None, timezone=None, encoding="utf-8"):
        (tmp_path / "bids.csv").write_text(text, encoding)
        signal = hours() if signal is None else signal
        return load_schedule(tmp_path / "bids.csv", signal, "regd", timezone).bids_kw(signal.instants_s).tolist()

    return read


@pytest.mark.parametrize(
    "text",
    [
        "start,bid_kw\n00:00,1500\n01:00,0\n02:00,250.5\n",
        "00:00,1500\n01:00,0\n02:00,250.5\n",
        "start,bid_kw\n2026-01-31 02:00,250.5\n2026-01-31 00:00,1500\n2026-01-31 01:00,0\n",
        "start,bid_kw\n2026-01-30T23:00Z,1500\n2026-01-31T00:00Z,0\n2026-01-31T01:00Z,250.5\n",
        "Start (UTC),Bid (MW)\n2026-01-30 23:00,1.5\n2026-01-31 00:00,0\n2026-01-31 01:00,0.2505\n",
        "Bids\n\nStart;kW;\n31.1.2026 00:00;1.500,0;\n31.1.2026 01:00;0;\n31.1.2026 02:00;250,5;\nTotal;1750,5\n",
        'start,bid_kw\r\n1/31/2026 12:00 AM,"1,500.0"\r\n1/31/2026 1:00 AM,0\r\n1/31/2026 2:00 AM,250.5\r\n',
        "Date,Hour Ending,Award\n2026-01-31,1,1.5 MW\n,2,0\n,3,250.5 kW\n,4,250.5 kW\n",
        "from,to,kW\n00:00,01:00,1500\n02:00,24:00,250.5\n",
        "start,bid\n,MW\n0:00,1.5\n1:00,0\n2:00,0.2505\n",
        "start,bid_kw\n46053,1500\n46053.04166667,0\n46053.08333333,250.5\n",
        "start,price,bid_kw,product\n00:00,9,1500,RegD\n01:00,9,0,\n02:00,9,250.5,regd\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_every_layout_gives_the_same_bids(bids, text, encoding):
    assert bids(text, encoding=encoding) == [1500, 0, 250.5, 250.5]


def test_a_workbook_and_rows_in_a_program_give_the_same_bids(tmp_path):
    rows = [(dt.time(0), 1500, "fcr"), (dt.time(1), 0, None), (dt.time(2), 250.5, "DC-low")]
    book = openpyxl.Workbook()
    book.active.append(["Prices are on another sheet"])
    sheet = book.create_sheet("Bids")
    for row in [("start", "bid_kw", "product"), *rows]:
        sheet.append(row)
    book.save(tmp_path / "bids.xlsx")
    for source in (tmp_path / "bids.xlsx", rows):
        periods = load_schedule(source, hours(day=None), "regd").between(0, 9000)
        assert list(periods) == [(0, 1500, "fcr"), (3600, 0, "fcr"), (7200, 250.5, "dc-low")]


def test_times_of_day_repeat_and_nothing_is_bid_before_the_first(bids):
    assert bids("start,bid_kw\n01:00,5\n23:00,7\n", hours(27)) == [0, *[5] * 22, 7, 0, 5, 5]
    assert bids("start,bid_kw\n23:00,7\n03:00,5\n19:00,6\n") == [7, 7, 7, 5]


def test_both_days_on_which_the_clocks_change(bids):
    daily = "start,bid_kw\n00:00,1\n02:00,2\n03:00,3\n"
    assert bids(daily, hours(4, dt.date(2026, 3, 29))) == [1, 1, 3, 3]
    assert bids(daily, hours(5, dt.date(2026, 10, 25))) == [1, 1, 2, 2, 3]
    dated = "".join(f"2026-10-25 0{hour}:00,{bid}\n" for bid, hour in enumerate((0, 1, 2, 2, 3)))
    assert bids(dated, hours(5, dt.date(2026, 10, 25))) == [0, 1, 2, 3, 4]


def test_a_zone_is_asked_for_where_it_matters(bids):
    text = "start,bid_kw\n2026-01-31 00:00,1\n2026-01-31 02:00,2\n"
    with pytest.raises(InputError, match="Give --timezone"):
        bids(text, hours(zone=dt.UTC))
    assert bids(text, hours(zone=dt.UTC), BERLIN) == [1, 2, 2, 2]
    assert bids(text, hours(zone=None)) == bids(text, hours(day=None)) == [1, 1, 2, 2]
    assert bids("00:00,5\n", hours(zone=dt.UTC)) == [5] * 4
    with pytest.raises(InputError, match="--timezone"):
        bids(text.replace(":00,", ":00Z,"), replace(hours(), zone=None))


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("start,bid_kw\n00:00,5\n01:00,-5\n", 'row 3, column B is "-5"'),
        ("start,bid_kw\n00:00,\n", "row 2, column B is empty"),
        ("start,bid_kw\n00:00,5 kWh\n", "must be a power"),
        ("start,bid_kw\n00:00,1,500\n", "more cells"),
        ("start,bid_kw\n00:00,5\nnoon,6\n", 'row 3, column A is "noon"'),
        ("start,bid_kw\n00:00,5\n00:00,6\n", "rows 2 and 3 both start at"),
        ("start,bid_kw,product\n00:00,5,fcrr\n", "did you mean"),
        ("start,bid_kw\n2026-03-29 02:30,5\n", "skip"),
        ("start,bid_kw\n2025-01-01 00:00,5\n2025-01-01 01:00,6\n", "no bid for the time of the signal"),
        ("start,bid_kw\n2027-01-01 00:00,5\n", "no bid for the time of the signal"),
        ("start,end,bid_kw\n00:00,02:00,5\n01:00,03:00,6\n", "overlap"),
        ("time,price\n00:00,5\n", "this is not a schedule"),
        ("start,bid_kw\n", "no rows"),
    ],
)
def test_a_bad_file_is_refused_with_the_place_and_the_cause(bids, text, complaint):
    with pytest.raises(InputError, match=r"bids\.csv") as error:
        bids(text)
    assert complaint in str(error.value)


def test_too_many_rows_are_refused(bids, monkeypatch):
    monkeypatch.setattr(reader, "MAX_PERIODS", 10)
    with pytest.raises(InputError, match="the limit"):
        bids("start,bid_kw\n" + "00:00,5\n" * 11)
