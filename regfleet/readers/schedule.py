"""Read a schedule: rows of start, bid_kw and perhaps product, as a spreadsheet saves them (docs/schedule.md)."""

import itertools
import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from common.errors import InputError
from common.files.numbers import decimal_mark, is_total, parse_quantity
from common.files.problems import listing
from common.files.tables import Row, Table, filled_rows, is_blank, open_tables
from common.files.text import MB, key, tidy, words
from common.markets.bids import Bids, assumed_zone
from common.markets.clock import DAY_S, Zone, format_instant
from common.markets.product_settings import product_name
from common.markets.schedule import Period, Schedule
from common.markets.timeline import Timeline
from regfleet.readers.times import Times, is_ending, read_stamp, read_times, shown

MAX_SCHEDULE_BYTES = 20 * MB
MAX_PERIODS = 200_000
MAX_BID_KW = 1e9
_HEADER_WITHIN_ROWS = 50
_KW_IN = {"kw": 1.0, "mw": 1000.0}
# The words that head each column, the surest first.
_START = ("start", "starts", "begin", "beginning", "from", "datetime", "timestamp", "time", "hour", "he", "period")
_END = ("end", "ends", "to", "until")
_BID = ("bid", "award", "awarded", "assignment", "power", "capacity", "kw", "mw")
_NO_BID = {"price", "usd", "eur", "gbp", "id", "kwh", "mwh"}

ScheduleSource = str | os.PathLike[str] | Iterable[Sequence[object]]
Rows = list[tuple[int, Row]]


class _Columns(NamedTuple):
    start: int
    bid: int
    product: int | None = None
    date: int | None = None
    end: int | None = None


def load_schedule(source: ScheduleSource, signal: Timeline, product: str, timezone: Zone | None = None) -> Schedule:
    """The schedule of a run on `signal.instants_s`, with only the periods that the run can see."""
    return schedule_for(read_bids(source, product, timezone or assumed_zone(signal.zone)), signal)


def schedule_for(bids: Bids, signal: Timeline) -> Schedule:
    """Raises InputError if the bids end days before the signal begins, or begin after it ends."""
    first_s, last_s = float(signal.instants_s.min()), float(signal.instants_s.max())
    schedule = bids.schedule(first_s, last_s, signal.zone, signal.day is not None)
    during = schedule.between(first_s, last_s)
    # Any last row holds for ever, but the last of many that is days old belongs to another day's file.
    outdated = bids.dated and len(bids.periods) > 1 and schedule.periods[-1].start_s < first_s - 2 * DAY_S
    if outdated or during[-1].start_s == -math.inf:
        raise InputError(
            f"{bids.source}: it has no bid for the time of the signal. It has {bids.describe()}, and the signal "
            f"covers {signal.coverage()}."
        )
    return Schedule(during)


def read_bids(source: ScheduleSource, product: str, timezone: Zone | None = None) -> Bids:
    """From a file, or from rows of start, bid and perhaps product. `product` is that of the rows that name none."""
    if not isinstance(source, str | os.PathLike):
        return _read_rows(source, product, timezone)
    with open_tables(source, MAX_SCHEDULE_BYTES, max_rows=MAX_PERIODS + 1000) as tables:
        readers = [reader for table in tables if (reader := _reader(table))]
    if len(readers) > 1:
        names = " and ".join(shown(reader.table.name) for reader in readers[:2])
        raise InputError(f"{os.fspath(source)}: both {names} hold a schedule. Save the one that you mean by itself.")
    if not readers:
        raise InputError(
            f"{os.fspath(source)}: this is not a schedule, which has the columns start, bid_kw and perhaps product, "
            "as in: 2026-01-31 18:00,4000,fcr"
        )
    return readers[0].bids(product, timezone)


def _read_rows(source: Iterable[Sequence[object]], product: str, timezone: Zone | None) -> Bids:
    try:
        rows = [["" if cell is None else cell for cell in row] for row in itertools.islice(source, MAX_PERIODS + 1)]
    except TypeError:
        rows = []
    if not rows or not all(2 <= len(row) <= 3 for row in rows):
        raise InputError('schedule must be a file, or rows such as ("18:00", 4000) or ("18:00", 4000, "fcr").')
    # A date's own zone, and the numbers of numpy or pandas, are read like anything that a file holds.
    texts = [[str(cell) for cell in row] for row in rows]
    table = Table("schedule", "schedule", lambda _: iter(texts), ",")
    return _Reader(table, [], _Columns(0, 1, 2), list(enumerate(texts, 1))).bids(product, timezone)


def _reader(table: Table) -> "_Reader | None":
    rows = filled_rows(table)
    head = list(itertools.islice(rows, _HEADER_WITHIN_ROWS))
    for index, (_, row) in enumerate(head):
        if columns := _headed(row, table):
            rest = head[index + 1 :] + list(itertools.islice(rows, MAX_PERIODS + 1))
            return _Reader(table, row, columns, rest)
    # With no heading that is known, another one could mean MW, or a price.
    if head and (columns := _unheaded(head[0][1])):
        return _Reader(table, [], columns, head + list(itertools.islice(rows, MAX_PERIODS + 1)))
    return None


def _headed(row: Row, table: Table) -> _Columns | None:
    headings = [{*words(cell), key(cell)} if isinstance(cell, str) and len(cell) < 60 else set() for cell in row]

    def find(names: Sequence[str], *taken: int | None, unless: Iterable[str] = ()) -> list[int]:
        free = [i for i, heading in enumerate(headings) if i not in taken and heading.isdisjoint(unless)]
        return next((found for name in names if (found := [i for i in free if name in headings[i]])), [])

    if not (bids := find(_BID, unless=_NO_BID) or find(["bidkw", "bidmw"])):
        return None
    bid = bids[0]
    date = next(iter(find(["date", "day"], bid, unless=("time", *_END))), None)
    start = next(iter(find(_START, bid, date, unless=_END) or find(_START, bid, date)), date)
    if start is None:
        return None
    if len(bids) > 1:
        raise InputError(f"{table.place}: both {shown(row[bid])} and {shown(row[bids[1]])} could be the bid. Keep one.")
    end = next(iter(find(_END, bid, date, start, unless=["date"] * (date is not None))), None)
    product = next(iter(find(["product", "service"], bid, start)), None)
    return _Columns(start, bid, product, None if start == date else date, end)


def _unheaded(row: Row) -> _Columns | None:
    filled = [index for index, cell in enumerate(row) if not is_blank(cell)]
    if 2 <= len(filled) <= 3 and read_stamp(row[filled[0]]) and parse_quantity(row[filled[1]]):
        return _Columns(filled[0], filled[1], filled[1] + 1)
    return None


@dataclass
class _Reader:
    table: Table
    header: Row
    columns: _Columns
    rows: Rows

    def bids(self, product: str, timezone: Zone | None) -> Bids:
        notes = self._keep_periods()
        starts = self._times(self.columns.start, timezone)
        problems: list[str] = []
        bids_kw = self._bids_kw(problems)
        products = self._products(bids_kw, product, problems, notes)
        if problems:
            raise InputError(listing(problems, 20))
        periods = list(map(Period, starts.instants_s.tolist(), bids_kw, products))
        ordered = self._in_order(periods if starts.dated else self._within_a_day(periods), starts)
        if self.columns.end is not None:
            ordered = self._with_ends(ordered, periods, starts)
        elif not starts.dated and ordered[0].start_s > 0 and not _runs_over_midnight(periods):
            notes.append(f"Nothing is bid from midnight until {format_instant(ordered[0].start_s, None, False)}.")
            ordered.insert(0, Period(0.0, 0.0, ordered[0].product))
        return Bids(self.table.place, tuple(ordered), starts.dated, starts.zone, (*starts.notes, *notes))

    def _keep_periods(self) -> list[str]:
        """Leave out units, repeated headers, totals and remarks. A row with a time or a bid is never taken for one."""
        if len(self.rows) > MAX_PERIODS:
            raise InputError(f"{self.table.place}: it has more than {MAX_PERIODS:,} rows, the limit. Split it.")
        width = max(len(self.header), 1 + max(column or 0 for column in self.columns))
        kept, remarks = [], []
        for number, row in self.rows:
            if any(not is_blank(cell) for cell in row[width:]) and self.table.separator == ",":
                raise InputError(
                    f"{self.table.place}: row {number} has more cells than there are columns. "
                    "Write numbers with a decimal point, and without a comma between thousands."
                )
            row = row + [""] * (width - len(row))
            start, bid = row[self.columns.start], row[self.columns.bid]
            if read_stamp(start, heading=self._heading(self.columns.start)):
                kept.append((number, row))
            elif not kept and self.header and key(bid) in _KW_IN:
                self.header[self.columns.bid] = f"bid {key(bid)}"
            elif is_total(row) or key(start) == key(self._heading(self.columns.start)) != "":
                continue
            elif _has_digit(bid) or str(start).strip()[:1].isdecimal():
                kept.append((number, row))
            else:
                remarks.append(number)
        if not kept:
            raise InputError(f"{self.table.place}: it has no rows under its heading.")
        self.rows = kept
        return [f"Row {remarks[0]} has neither a time nor a bid, and was left out."] if remarks else []

    def _heading(self, column: int) -> object:
        return self.header[column] if self.header else ""

    def _cells(self, column: int) -> list[object]:
        return [row[column] for _, row in self.rows]

    def _place(self, index: int, column: int) -> str:
        return self.table.cell(self.rows[index][0], column)

    def _times(self, column: int, timezone: Zone | None, as_written: bool = False) -> Times:
        heading = self._heading(column)
        if as_written and is_ending(heading):
            heading = " ".join(word for word in words(heading) if not is_ending(word))
        return read_times(
            self._cells(column),
            lambda index: self._place(index, column),
            dates=None if self.columns.date is None else self._cells(self.columns.date),
            heading=heading,
            timezone=timezone,
        )

    def _bids_kw(self, problems: list[str]) -> list[float]:
        cells = self._cells(self.columns.bid)
        mark = decimal_mark(cells, self.table.separator)
        heading = self._heading(self.columns.bid)
        usual = "mw" if "mw" in words(heading) or key(heading).endswith("mw") else "kw"
        bids_kw = []
        for index, cell in enumerate(cells):
            problem = "but it must be a power in kW or MW, from 0 to 1e9 kW. 0 sits the period out"
            try:
                quantity = parse_quantity(cell, mark)
            except ValueError as error:
                quantity, problem = None, str(error)
            scale = _KW_IN.get(quantity.unit.lower() or usual) if quantity else None
            bids_kw.append(float(f"{quantity.value * scale:.12g}") + 0.0 if quantity and scale else -1.0)
            if not 0 <= bids_kw[-1] <= MAX_BID_KW:
                problems.append(f"{self._place(index, self.columns.bid)} is {shown(cell)}, {problem}.")
        return bids_kw

    def _products(self, bids_kw: list[float], usual: str, problems: list[str], notes: list[str]) -> list[str]:
        if (column := self.columns.product) is None:
            return [usual] * len(bids_kw)
        cells, names = self._cells(column), []
        for index, (cell, bid_kw) in enumerate(zip(cells, bids_kw, strict=True)):
            try:
                names.append(usual * bool(bid_kw) if tidy(str(cell)) in ("", "-") else product_name(tidy(str(cell))))
            except ValueError as error:
                problems.append(f"{self._place(index, column)} is {shown(cell)}, but {error}.")
                names.append(usual)
        unnamed = [number for (number, row), kw in zip(self.rows, bids_kw, strict=True) if kw and is_blank(row[column])]
        if unnamed and set(names) - {usual, ""}:
            notes.append(f"Rows that name no product, such as row {unnamed[0]}, sell {usual}.")
        # A period that is sat out keeps the product before it, whose energy rule goes on.
        first = next(filter(None, names), usual)
        return list(itertools.accumulate(names, lambda before, name: name or before, initial=first))[1:]

    def _within_a_day(self, periods: list[Period]) -> list[Period]:
        if late := [index for index, period in enumerate(periods) if period.start_s > DAY_S]:
            raise InputError(f"{self._place(late[0], self.columns.start)}: that is past midnight. Add the dates.")
        # A closing row of 24:00 gives way to one of 00:00.
        opening = next((period for period in periods if period.start_s == 0), None)
        return [period if period.start_s < DAY_S else opening or period._replace(start_s=0.0) for period in periods]

    def _in_order(self, periods: list[Period], starts: Times) -> list[Period]:
        first_rows: dict[float, int] = {}
        for index, period in enumerate(periods):
            if periods[first := first_rows.setdefault(period.start_s, index)] != period:
                mend = "Keep one."
                if not starts.dated:
                    mend = "Keep one, or add the dates."
                elif starts.zone is None:
                    mend = "Keep one, or give --timezone if the clocks go back that night."
                raise InputError(
                    f"{self.table.place}: rows {self.rows[first][0]} and {self.rows[index][0]} both start at "
                    f"{format_instant(period.start_s, starts.zone, starts.dated)}, and differ. {mend}"
                )
        return sorted(set(periods))

    def _with_ends(self, ordered: list[Period], as_written: list[Period], starts: Times) -> list[Period]:
        """Nothing is bid from a period's end until the next begins."""
        assert self.columns.end is not None
        ends = self._times(self.columns.end, starts.zone, as_written=True)
        if ends.dated != starts.dated:
            raise InputError(f"{self.table.place}: give dates for both the starts and the ends, or for neither.")
        taken_s = {period.start_s for period in ordered}
        rests = set()
        for index, (period, end_s) in enumerate(zip(as_written, ends.instants_s.tolist(), strict=True)):
            if not starts.dated:
                end_s %= DAY_S
            elif end_s <= period.start_s:
                if self.columns.date is None:
                    raise InputError(f"{self._place(index, self.columns.end)}: the period ends before it starts.")
                end_s += DAY_S
            if end_s not in taken_s:
                rests.add(Period(end_s, 0.0, period.product))
        merged = sorted([*ordered, *rests])
        for before, after in itertools.pairwise(merged):
            if before in rests and after in rests:
                at = format_instant(before.start_s, starts.zone, starts.dated)
                raise InputError(f"{self.table.place}: two periods overlap before {at}. Stack them in one row.")
        return merged


def _runs_over_midnight(periods: list[Period]) -> bool:
    """Whether the rows rise through one midnight, as Britain's do from 23:00."""
    falls = sum(later.start_s < earlier.start_s for earlier, later in itertools.pairwise(periods))
    return falls == 1 and len(periods) > 2 and periods[-1].start_s < periods[0].start_s


def _has_digit(cell: object) -> bool:
    return any(letter.isdecimal() for letter in str(cell))
