"""Hourly regulation prices, from PJM Data Miner's export as a workbook or as CSV."""

import datetime as dt
import itertools
import os
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from common.errors import InputError
from common.files.numbers import AmbiguousNumberError, decimal_mark, is_total, parse_quantity
from common.files.problems import listing, quoted
from common.files.tables import Row, Table, filled_rows, is_blank, open_tables
from common.files.text import MB, key, tidy, words
from common.markets.clock import parse_zone, to_instants_s
from common.numerics.arrays import FloatArray
from regfleet.readers.daylight_saving import autumn_day, eastern_time, spring_day
from regfleet.readers.prices.series import Prices, PriceSeries
from regfleet.readers.stamps import WrittenDate, is_utc, parse_date, parse_stamp, settle_dates

MAX_PRICE_BYTES = 500 * MB
MAX_PRICE_ROWS = 2_000_000
_HEADING_ROWS = 50
_HOUR = dt.timedelta(hours=1)
_PRICE_WORDS = {"capability": {"ccp", "rmccp", "capability"}, "performance": {"pcp", "rmpcp", "performance"}}
_PRICE_UNITS = {"", "$", "usd", "/mw", "/mwh", "$/mw", "$/mwh", "usd/mw", "usd/mwh"}
# An export of all ancillary services has rows for reserves and for sub-zones too.
_WANTED = {"service": {"reg", "regulation"}, "locale": {"pjmrto", "rto"}}
_NEEDED = "datetime_beginning_ept, reg_ccp (the capability price) and reg_pcp (the performance price)"


class _Price(NamedTuple):
    time: dt.datetime
    row: int
    usd_per_mw: tuple[float, ...]


def load_prices(
    path: str | os.PathLike[str],
    *,
    date_order: str | None = None,
    timezone: str | None = None,
    country: str | None = None,
) -> Prices:
    """Load Data Miner's regulation market results. Prices for parts of an hour are averaged.

    `date_order` (mdy, dmy or swapped) settles dates such as 01/08/2022. Raises InputError with every bad cell.
    """
    name = os.fspath(path)
    notes: list[str] = []
    with open_tables(path, MAX_PRICE_BYTES, max_rows=MAX_PRICE_ROWS) as tables:
        found = [(table, rows, _find_columns(rows)) for table in tables for rows in [filled_rows(table)]]
        complete = [(table, rows, columns) for table, rows, columns in found if not _missing(columns)]
        if not complete:
            missing = min((_missing(columns) for _, _, columns in found), key=len, default=["time"])
            raise InputError(f"{name}: no column is headed as the {' or the '.join(missing)}. It needs {_NEEDED}.")
        parts = [_read(table, rows, columns, date_order, notes) for table, rows, columns in complete]
    rows = list(itertools.chain(*sorted(parts)))
    hours = _hourly(name, rows, notes)
    notes += _calendar_notes([hour for hour, _ in hours])
    zone = parse_zone("America/New_York")
    wall_s = np.array([(row.time - dt.datetime(1970, 1, 1)).total_seconds() for row in rows])
    start_s, kept = np.unique(to_instants_s(wall_s, zone), return_index=True)
    end_s = start_s + np.diff(start_s).min(initial=3600)
    usd = np.array([row.usd_per_mw for row in rows])[kept].T
    series = {role: PriceSeries(start_s, end_s, usd[i]) for i, role in enumerate(_PRICE_WORDS)}
    return Prices(name, "pjm", "USD", zone, series, tuple(dict.fromkeys(notes)))


def _role(heading: object) -> str | None:
    names = set(words(heading))
    for role, known in _PRICE_WORDS.items():
        if (names & known or key(heading).removeprefix("reg") in known) and not names & {"score", "credit"}:
            return role
    if key(heading) in _WANTED:
        return key(heading)
    if key(heading) in ("date", "day"):
        return "date"
    if names & {"datetime", "time", "timestamp", "hour"} or key(heading).startswith("datetime"):
        if names & {"ending", "end"} or "ending" in key(heading):
            return None
        return "utc" if key(heading).endswith(("utc", "gmt")) or "utc" in names else "time"
    return None


def _find_columns(rows: Iterator[tuple[int, Row]]) -> dict[str, int]:
    """The columns of the first row that has all the needed headings, or else of the one that has most."""
    best: dict[str, int] = {}
    for _, row in itertools.islice(rows, _HEADING_ROWS):
        columns = {role: c for c, cell in reversed(list(enumerate(row))) if (role := _role(cell))}
        if not {"time", "utc"} & set(columns) and "date" in columns:
            columns["time"] = columns.pop("date")
        if not _missing(columns):
            return columns
        best = max(best, columns, key=len)
    return best


def _missing(columns: dict[str, int]) -> list[str]:
    missing = [] if {"time", "utc"} & set(columns) else ["hour's beginning"]
    return missing + [f"{role} price" for role in _PRICE_WORDS if role not in columns]


def _read(
    table: Table, rows: Iterator[tuple[int, Row]], columns: dict[str, int], date_order: str | None, notes: list[str]
) -> list[_Price]:
    records = _records(table, rows, columns, notes)
    clock = "time" if "time" in columns else "utc"
    mark = decimal_mark((cells[role] for _, cells in records for role in _PRICE_WORDS), table.separator)
    problems: list[str] = []
    dates: dict[WrittenDate, int] = {}
    read = []
    for number, cells in records:
        when = _when(cells[clock], cells.get("date"))
        if when is None:
            # Such as a row of units, a total or a footer.
            if is_total(cells.values()) or not any(parse_quantity(cells[role]) for role in _PRICE_WORDS):
                continue
            problems.append(
                f"{table.cell(number, columns[clock])} is {_shown(cells[clock])}, but it must be a date and time."
            )
        usd = tuple(
            _price(cells[r], mark, f"{table.cell(number, columns[r])}: the {r} price", problems) for r in _PRICE_WORDS
        )
        if when:
            dates.setdefault(when[0], number)
            read.append((*when, number, usd))
    if problems or not read:
        raise InputError(listing(problems, 20) or f"{table.place}: there are no rows of prices.")
    places = [f"{table.place}: row {number}" for number in dates.values()]
    mend = "Write the dates as YYYY-MM-DD, or use the export as it was downloaded."
    days, inferred = settle_dates(list(dates), places, date_order, mend)
    midnights = {date: dt.datetime.combine(day, dt.time()) for date, day in zip(dates, days, strict=True)}
    prices = [_Price(midnights[date] + dt.timedelta(seconds=round(s)), number, usd) for date, s, number, usd in read]
    if prices[0].time > prices[-1].time:
        prices.reverse()
    if clock == "utc" or any(is_utc(cells[clock]) for _, cells in records[:_HEADING_ROWS]):
        prices = [price._replace(time=eastern_time(price.time)) for price in prices]
        inferred.append("The price file's times are in UTC, and were changed to Eastern time.")
    notes += inferred
    return prices


def _records(
    table: Table, rows: Iterator[tuple[int, Row]], columns: dict[str, int], notes: list[str]
) -> list[tuple[int, dict[str, object]]]:
    """The cells that matter, in the rows for regulation in the whole of PJM."""
    records = [
        (number, {role: row[c] if c < len(row) else "" for role, c in columns.items()} | {"first": row[0]})
        for number, row in itertools.islice(rows, MAX_PRICE_ROWS + 1)
    ]
    if len(records) > MAX_PRICE_ROWS:
        raise InputError(f"{table.place}: it has more than {MAX_PRICE_ROWS:,} rows, the limit. Split it.")
    for role, wanted in _WANTED.items():
        keys = {
            cell: next(iter(wanted.intersection(words(cell))), key(cell))
            for cell in {cells.get(role, "") for _, cells in records}
        }
        if wanted & set(keys.values()):
            others = [cells for _, cells in records if keys[cells[role]] not in {*wanted, ""}]
            records = [(number, cells) for number, cells in records if keys[cells[role]] in {*wanted, ""}]
            if others := [cells for cells in others if _when(cells.get("time", cells.get("utc")), cells.get("date"))]:
                notes.append(f"Price rows of another {role}, such as {_shown(others[0][role])}, were left out.")
    return records


def _when(clock: object, date: object) -> tuple[WrittenDate, float] | None:
    """From one cell, or from a date and a time of day in two."""
    day, clock_s = parse_date(clock) or parse_stamp(clock) or (None, None)
    if day is None and clock_s is not None and (dated := parse_date(date)):
        day = dated[0]
    return None if day is None else (day, clock_s or 0.0)


def _price(cell: object, mark: str | None, place: str, problems: list[str]) -> float:
    try:
        quantity = parse_quantity(cell, mark)
    except AmbiguousNumberError as error:
        problems.append(f"{place} is {_shown(cell)}, {error}.")
        return 0.0
    if quantity and quantity.unit.lower() in _PRICE_UNITS and abs(quantity.value) <= 1e6:
        return quantity.value
    problems.append(f"{place} is {_shown(cell)}, but it must be a number in $/MW. Mend it, or delete the row.")
    return 0.0


def _shown(cell: object) -> str:
    return "empty" if is_blank(cell) else quoted(tidy(str(cell)))


def _hourly(name: str, prices: list[_Price], notes: list[str]) -> list[tuple[dt.datetime, FloatArray]]:
    """The mean of each hour's rows. A time may come twice only in the hour that the autumn repeats."""
    seen: dict[tuple[dt.datetime, bool], _Price] = {}
    hours: dict[tuple[dt.datetime, bool], list[tuple[float, ...]]] = defaultdict(list)
    for price in prices:
        hour = price.time.replace(minute=0, second=0)
        again = (price.time, False) in seen and hour.hour == 1 and hour.date() == autumn_day(hour.year)
        earlier = seen.setdefault((price.time, again), price)
        if earlier is price:
            hours[hour, again].append(price.usd_per_mw)
        elif earlier.usd_per_mw == price.usd_per_mw:
            notes.append("Price rows that repeat an earlier one were left out.")
        else:
            raise InputError(f"{name}: rows {earlier.row} and {price.row} give different prices for {price.time}.")
    if (most := max(map(len, hours.values()))) > 1:
        short = sum(len(rows) < most for rows in hours.values())
        fewer = f" {short:,} of the hours had fewer." if short else ""
        notes.append(f"The price file has {most} rows an hour, which were averaged.{fewer}")
    return [(hour, np.mean(rows, axis=0)) for (hour, _), rows in hours.items()]


def _calendar_notes(hours: list[dt.datetime]) -> list[str]:
    notes, gaps = [], []
    ordered = sorted(hours)
    for before, after in itertools.pairwise(ordered):
        day = after.date()
        if before == after:
            notes.append(f"{day} is a daylight-saving day: the prices have the hour from 01:00 twice.")
        elif (day, before.hour, after - before) == (spring_day(day.year), 1, 2 * _HOUR):
            notes.append(f"{day} is a daylight-saving day: the prices have no hour from 02:00.")
        elif after - before > _HOUR:
            gaps.append((before + _HOUR, (after - before) // _HOUR - 1))
    if gaps:
        notes.append(f"Hours with no price: {sum(n for _, n in gaps):,}, the first from {gaps[0][0]:%Y-%m-%d %H:%M}.")
    return notes
