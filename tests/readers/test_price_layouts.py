"""Price files of each market, and the ways in which they give their periods."""

import csv
import datetime as dt
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from regfleet.readers.prices import load_prices
from tests.support.input_files import csv_text, refusal, write, write_workbook, write_zip
from tests.support.programs import real_data

EASTERN, BERLIN, LONDON = map(ZoneInfo, ("America/New_York", "Europe/Berlin", "Europe/London"))
MIDNIGHT_S = dt.datetime(2024, 8, 1, tzinfo=EASTERN).timestamp()


@pytest.fixture
def load(tmp_path):
    return lambda content, **options: load_prices(write(tmp_path / "prices.csv", content), **options)


def periods(series):
    return list(zip(series.start_s.tolist(), series.end_s.tolist(), series.per_mw_h.tolist(), strict=True))


def hourly(begin_s, count):
    return [(begin_s + 3600 * h, begin_s + 3600 * (h + 1), h + 10) for h in range(count)]


def day(headings, cells):
    return [[*headings, "RMCCP", "RMPCP"], *([*cells(h), h + 10, 1] for h in range(24))]


def at(hour):
    return dt.datetime.fromtimestamp(MIDNIGHT_S + 3600 * hour, EASTERN)


DAYS = {
    "hour ending": day(["Date", "Hour Ending"], lambda h: ["2024-08-01", h + 1]),
    "he": day(["Operating Day", "HE"], lambda h: ["8/1/2024", f"HE{h + 1:02d}"]),
    "hour ending as a time": day(["Date", "Hour Ending"], lambda h: ["2024-08-01", f"{h + 1:02d}:00"]),
    "hour beginning": day(["Date", "Hour Beginning"], lambda h: ["2024-08-01", h]),
    "hours from 0": day(["Date", "Hour"], lambda h: ["2024-08-01", h]),
    "hours from 1": day(["Date", "Hour"], lambda h: ["2024-08-01", h + 1]),
    "range of hours": day(["Date", "Hour"], lambda h: ["2024-08-01", f"{h:02d}:00 - {(h + 1) % 24:02d}:00"]),
    "date typed once": day(["Date", "Hour Ending"], lambda h: ["" if h else "2024-08-01", h + 1]),
    "end in one cell": day(["datetime_ending_ept"], lambda h: [f"{at(h + 1):%F %R}"]),
    "start and end": day(["Interval End", "Interval Start"], lambda h: [at(h + 1), at(h)]),
    "offset of another zone": day(["time"], lambda h: [at(h).astimezone(BERLIN)]),
    "hour ending in utc": day(["Date", "Hour Ending (UTC)"], lambda h: [f"2024-08-0{1 + (h > 19)}", (h + 4) % 24 + 1]),
}


@pytest.mark.parametrize("name", DAYS)
def test_every_way_to_give_the_hour_means_the_same_periods(load, name):
    assert periods(load(DAYS[name]).series["capability"]) == hourly(MIDNIGHT_S, 24)


def test_hours_that_could_begin_or_end_are_refused(load):
    assert "Hour Beginning or Hour Ending" in refusal(load, DAYS["hours from 1"][:5])


@pytest.mark.parametrize(
    ("date", "hours"),
    [
        ("2024-11-03", range(1, 26)),
        ("2024-11-03", [1, 2, 2, *range(3, 25)]),
        ("2024-11-03", [1, 2, "2*", *range(3, 25)]),
        ("2024-11-03", [1, 2, 25, *range(3, 25)]),
        ("2024-03-10", range(1, 24)),
        ("2024-03-10", [1, 2, *range(4, 25)]),
        ("2024-03-10", [1, *range(3, 25)]),
    ],
)
def test_every_numbering_of_a_long_or_short_day_gives_its_hours_in_order(load, date, hours):
    table = [["Date", "Hour Ending", "RMCCP", "RMPCP"], *([date, hour, i + 10, 1] for i, hour in enumerate(hours))]
    midnight_s = dt.datetime.fromisoformat(date).replace(tzinfo=EASTERN).timestamp()
    assert periods(load(table).series["capability"]) == hourly(midnight_s, len(hours))


def test_data_miners_column_of_utc_settles_the_repeated_hour_in_any_order(load):
    begin = dt.datetime(2024, 11, 3, 4, tzinfo=dt.UTC)
    times = {h: begin + dt.timedelta(hours=h) for h in (0, 2, 1, 3)}
    table = [["datetime_beginning_utc", "datetime_beginning_ept", "reg_ccp", "reg_pcp"]]
    table += [[f"{time:%F %R}", f"{time.astimezone(EASTERN):%F %R}", h + 10, 1] for h, time in times.items()]
    assert periods(load(table).series["capability"]) == hourly(begin.timestamp(), 4)


def test_times_that_name_no_zone_are_the_markets_unless_the_user_gives_one(load):
    assumed, told = load(DAYS["hour ending"]), load(DAYS["hour ending"], timezone="UTC")
    assert (assumed.zone_assumed, told.zone_assumed) == (True, False)
    assert told.series["capability"].start_s[0] == MIDNIGHT_S - 4 * 3600


def test_gridstatus_gives_its_rows_of_regulation(load):
    heading = ["Interval Start", "Interval End", "Ancillary Service", "Locale", "Service Type", "Market Clearing Price"]
    table = [[*heading, "Regulation Capability Clearing Price", "Regulation Performance Clearing Price"]]
    for i in range(3):
        start = [at(i / 12), at((i + 1) / 12), "PJM_RTO-Regulation", "PJM RTO Reserve Zone"]
        table += [[*start, "Regulation", 9, i + 10, 1], [*start, "Primary Reserve", 9, "", ""]]
    found = periods(load(table).series["capability"])
    assert found == [(MIDNIGHT_S + 300 * i, MIDNIGHT_S + 300 * (i + 1), i + 10) for i in range(3)]


def test_a_file_may_go_from_hours_to_five_minutes(load):
    table = [["datetime_beginning_utc", "capability_clearing_price", "performance_clearing_price"]]
    table += [[at(hour), 10, 1] for hour in (0, 1, 2, 2 + 1 / 12, 2.25)]
    series = load(table).series["capability"]
    assert (series.end_s - series.start_s).tolist() == [3600, 3600, 300, 300, 300]


def auction(date=dt.date(2026, 1, 5), countries=("CROSSBORDER", "GERMANY", "NETHERLANDS")):
    heading = ["DATE_FROM", "DATE_TO", "PRODUCT_TYPE", "TENDER_NUMBER", "PRODUCTNAME"]
    heading += [f"{country}_SETTLEMENTCAPACITY_PRICE_[EUR/MW]" for country in countries]
    blocks = [f"NEGPOS_{hour:02d}_{hour + 4:02d}" for hour in range(0, 24, 4)]
    return [heading, *([date, date, "FCR", 1, block, 1.5, 60.5 + i, 80] for i, block in enumerate(blocks))]


def pay_per_block(prices):
    return [round((end_s - start_s) / 3600 * price, 6) for start_s, end_s, price in periods(prices.series["fcr"])]


@pytest.mark.parametrize(("date", "first_hours"), [("2026-01-05", 4), ("2026-03-29", 3), ("2025-10-26", 5)])
def test_an_fcr_price_is_for_its_whole_block_however_long_that_is(tmp_path, date, first_hours):
    prices = load_prices(write_workbook(tmp_path / "a.xlsx", Results=auction(dt.date.fromisoformat(date))))
    start_s, end_s, _ = periods(prices.series["fcr"])[0]
    assert start_s == dt.datetime.fromisoformat(date).replace(tzinfo=BERLIN).timestamp()
    assert (end_s - start_s, prices.currency) == (3600 * first_hours, "EUR")
    assert pay_per_block(prices) == [60.5, 61.5, 62.5, 63.5, 64.5, 65.5]


def test_an_older_fcr_export_has_codes_commas_dashes_and_second_tenders(load):
    table = auction("25#01#2021", ("CROSSBORDER", "DE", "NL"))
    table[2][6] = "-"
    table.append([*table[1][:3], 2, table[1][4], 0, 999.5, 0])
    text = csv_text(table, ";").replace(".", ",").replace("#", ".")
    assert pay_per_block(load(text, timezone="UTC")) == [60.5, 62.5, 63.5, 64.5, 65.5]
    assert "Hours with no price: 4, the first from 2021-01-25 04:00." in load(text).notes
    assert pay_per_block(load(text, country="Netherlands")) == pay_per_block(load(auction(), country="nl")) == [80] * 6
    assert "germany, netherlands" in refusal(load, text, country="Spain")


def test_a_weekly_fcr_product_lasts_until_its_last_days_end(load):
    table = [auction()[0], ["2019-01-07", "2019-01-13", "FCR", 1, "NEGPOS_00_24", 0, 1680, 0]]
    assert [price for _, _, price in periods(load(table).series["fcr"])] == [10]


def british(date, zone, spell="%F %X", product="auctionProduct"):
    edges = [(dt.datetime.fromisoformat(date) + dt.timedelta(hours=4 * i - 1)).replace(tzinfo=LONDON) for i in range(7)]
    times = [f"{edge.astimezone(zone):{spell}}" for edge in edges]
    table = [[product, "deliveryStart", "deliveryEnd", "clearingPrice"]]
    table += [[name, *times[i : i + 2], i - 2.5] for i in range(6) for name in ("DCL", "DRH", "PQR")]
    return table, [(edges[i].timestamp(), edges[i + 1].timestamp(), i - 2.5) for i in range(6)]


@pytest.mark.parametrize("date", ["2024-01-15", "2024-07-15", "2024-03-31", "2024-10-27"])
@pytest.mark.parametrize(
    "form", [(dt.UTC, "%FT%X"), (dt.UTC, "%FT%XZ"), (LONDON, "%d/%m/%Y %R", "Service"), (LONDON, "%F %X")]
)
def test_british_blocks_begin_at_eleven_whether_the_export_is_in_utc_or_local_time(load, date, form):
    table, expected = british(date, *form)
    prices = load(table, timezone="Asia/Tokyo")
    assert {name: periods(series) for name, series in prices.series.items()} == {
        "dc-low": expected,
        "dr-high": expected,
    }
    assert (prices.currency, prices.zone_assumed) == ("GBP", False)


def test_a_table_of_ones_own_needs_its_zone_and_currency(load):
    table = [["start", "Price (SEK/MW/h)"], *([f"{at(h):%F %R}", h + 10] for h in range(3))]
    prices = load(table, timezone=EASTERN)
    assert (periods(prices.series["price"]), prices.currency) == (hourly(MIDNIGHT_S, 3), "SEK")
    assert "--timezone" in refusal(load, table)
    assert load([["start", "price"], [at(0), "£4.50"]]).currency == "GBP"
    assert "no currency" in refusal(load, [["start", "price"], [at(0), 4.5]])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ([["a", "b"], [1, 2]], "regelleistung.net"),
        ([row[:3] for row in british("2024-01-15", dt.UTC)[0]], "headed as the clearing price"),
        (csv_text(auction()).replace("NEGPOS_04_08", "POS_004"), "row 3, column E"),
        (csv_text(auction()).replace("NEGPOS_04_08", "NEGPOS_02_08"), "overlaps that of row 3"),
        (csv_text(auction()).replace("61.5", "$61.5"), "must be a number in €/MW"),
        ([["Hour", "RMCCP", "RMPCP"], [0, 1, 2]], "need their dates"),
    ],
)
def test_a_broken_file_is_refused_with_its_cause(load, content, words):
    assert words in refusal(load, content)


def test_a_zip_of_the_fcr_auctions_own_exports_gives_each_days_pay(tmp_path):
    days = (real_data(f"prices/RESULT_OVERVIEW_CAPACITY_MARKET_FCR_2026-02-0{n}_2026-02-0{n}.xlsx") for n in (1, 2))
    blocks = pay_per_block(load_prices(write_zip(tmp_path / "a.zip", *days)))
    assert (sum(blocks[:6]), sum(blocks[6:])) == pytest.approx((153.18, 296.12))


def test_nesos_own_export_gives_every_row():
    path = real_data("prices/gb-2023-09.csv")
    prices = load_prices(path)
    for row in csv.DictReader(path.read_text().splitlines()):
        name = f"{row['Service'][:2].lower()}-{'low' if row['Service'][2] == 'L' else 'high'}"
        start_s = dt.datetime.fromisoformat(row["Delivery Start"]).replace(tzinfo=LONDON).timestamp()
        assert (
            prices.series[name].at(np.array([start_s, start_s + 14_399])).tolist() == [float(row["Clearing Price"])] * 2
        )
