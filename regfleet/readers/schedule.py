"""Read a schedule: when each period is, its bid and perhaps its product (docs/schedule.md)."""

import itertools
import logging
import math
import os
import re
from collections.abc import Iterable, Sequence

from common.errors import InputError
from common.files.numbers import parse_quantity
from common.files.problems import quoted
from common.files.tables import Row, Table, is_blank, open_tables
from common.files.text import MB
from common.markets.bids import Bids, assumed_zone
from common.markets.clock import DAY_S, Zone, format_instant
from common.markets.schedule import Period, Schedule
from common.markets.timeline import Timeline
from regfleet.readers.periods import Periods, When, find_times, read_periods, read_rows
from regfleet.readers.sheet import Block, Head, Sheet, headed_sheets, other_sheets, read_head
from regfleet.readers.sold import is_power, read_sold
from regfleet.readers.stamps import parse_date, parse_stamp, split_range

MAX_SCHEDULE_BYTES = 20 * MB
MAX_PERIODS = 200_000
_ROW_HEADINGS: Head = [(0, ["start", "bid", "product"])]
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d[./]\d\d?[./]\d\d|\d\.? [A-Za-z]{3,9},? \d{4}|[a-z] \d\d?, \d{4}")

ScheduleSource = str | os.PathLike[str] | Iterable[Sequence[object]]
_log = logging.getLogger(__name__)


def load_schedule(source: ScheduleSource, signal: Timeline, product: str, timezone: Zone | None = None) -> Schedule:
    """The periods that a run on `signal.instants_s` can see. The reader's notes are logged as warnings.

    Raises InputError if the bids end days before the signal begins, or begin after it ends.
    """
    bids = read_bids(source, product, timezone or assumed_zone(signal.zone))
    for note in bids.notes:
        _log.warning("%s: %s", bids.source, note)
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
        return _read([_table_of_rows(source)], "schedule", product, timezone, _ROW_HEADINGS)
    with open_tables(source, MAX_SCHEDULE_BYTES, max_rows=MAX_PERIODS + 1000) as tables:
        return _read(tables, os.fspath(source), product, timezone)


def _read(
    tables: list[Table], name: str, product: str, timezone: Zone | None, usual: Sequence[tuple[int, Row]] = ()
) -> Bids:
    if len(found := [each for table in tables if (each := _find(table, timezone, list(usual)))]) > 1:
        names = " and ".join(quoted(sheet.table.name) for sheet, _ in found[:2])
        raise InputError(f"{name}: both {names} hold a schedule. Save the one that you mean by itself.")
    if not found:
        raise InputError(
            f"{name}: this is not a schedule, which has the columns start, bid_kw and perhaps product, as in: "
            "2026-01-31 18:00,4000,fcr"
        )
    sheet, when = found[0]
    block = read_rows(sheet, when, sheet.find(is_power), timezone, MAX_PERIODS)
    periods = read_periods(block, when, timezone)
    ordered = _in_order(block, periods, read_sold(block, periods, product))
    notes = sheet.account() + other_sheets(table for table in tables if table is not sheet.table)
    return Bids(sheet.table.place, tuple(ordered), periods.starts.dated, periods.starts.zone, tuple(notes))


def _table_of_rows(source: Iterable[Sequence[object]]) -> Table:
    """A date's own zone, and the numbers of numpy or pandas, are read like anything that a file holds."""
    try:
        rows = [["" if c is None else str(c) for c in row] for row in itertools.islice(source, MAX_PERIODS + 1)]
    except TypeError:
        rows = []
    if not rows or not all(2 <= len(row) <= 3 for row in rows):
        raise InputError('schedule must be a file, or rows such as ("18:00", 4000) or ("18:00", 4000, "fcr").')
    return Table("schedule", "schedule", lambda _: iter(rows), ",")


def _find(table: Table, timezone: Zone | None, usual: Head) -> tuple[Sheet, When] | None:
    head, rest = read_head(table)
    # Headings are supplied only to a first row of data. Unknown ones above it could mean MW, or a price.
    unheaded = [Sheet(table, supplied, head, rest, {})] if (supplied := _supplied_headings(head) or usual) else []
    for sheet in unheaded or headed_sheets(table, head, rest):
        powers = set(sheet.find(is_power))
        if powers and (when := find_times(sheet, prefer_utc=timezone is not None)) and powers - set(when):
            return sheet, when
    return None


def _supplied_headings(head: Head) -> Head:
    """For a first row that begins with one to three times and a number. Their row's number is 0."""
    row = head[0][1] if head else []
    margin = len(list(itertools.takewhile(is_blank, row)))
    if len(cells := row[margin:]) < 2 or not any(read(cells[0]) for read in (parse_stamp, split_range, parse_quantity)):
        return []
    count = 1 + len(list(itertools.takewhile(lambda cell: parse_stamp(cell) or split_range(cell), cells[1:])))
    names = ["date"] * bool(count > 1 and parse_date(cells[0]) and not parse_date(cells[1])) + ["start", "end"]
    is_row = count <= len(names) and any(map(parse_quantity, cells[count : count + 1]))
    return [(0, [""] * margin + [*names[:count], "bid", "product"])] * is_row


def _in_order(block: Block, periods: Periods, sold: list[tuple[float, str]]) -> list[Period]:
    """By time, with a bid of 0 from each end until the next start."""
    starts, notes = periods.starts, periods.starts.sheet.notes
    written_s, spans_s = starts.time_s.tolist(), (periods.end_s - starts.time_s).tolist()

    def at(time_s: float) -> str:
        return format_instant(time_s, starts.zone, starts.dated)

    rows: dict[float, int] = {}
    for index, start_s in enumerate(written_s):
        if not starts.dated and start_s > DAY_S:
            raise InputError(f"{starts.place(index)}: that is past midnight. Add the dates.")
        # A closing row of 24:00 gives way to one of 00:00.
        if not starts.dated and start_s == DAY_S and 0 in written_s:
            notes.append(f"Row {starts.rows[index]} was left out, since 24:00 is the 00:00 of the next day.")
            continue
        first = rows.setdefault(start_s if starts.dated else start_s % DAY_S, index)
        others = (cells for c, cells in enumerate(block.cells) if c not in block.sheet.used)
        if first != index and any(str(each[first]) != str(each[index]) for each in (sold, spans_s, *others)):
            mend = ", or give --timezone if the clocks go back that night" * (starts.zone is None)
            raise starts.sheet.error(
                f"rows {starts.rows[first]} and {starts.rows[index]} both start at "
                f"{at(start_s)}, and differ. Keep one{mend if starts.dated else ', or add the dates'}."
            )
        notes += ["Rows that repeat an earlier one count once."] * (first != index)
    times_s, ordered = sorted(rows), []
    for start_s, next_s in itertools.pairwise([*times_s, math.inf if starts.dated else times_s[0] + DAY_S]):
        index = rows[start_s]
        ordered.append(Period(start_s, *sold[index]))
        if (end_s := start_s + spans_s[index]) > next_s:
            raise InputError(
                f"{starts.place(index)}: its period overlaps that from {at(next_s)}. Stack them in one row."
            )
        if end_s < next_s:
            ordered.append(Period(end_s if starts.dated else end_s % DAY_S, 0.0, sold[index][1]))
    last = ordered[-1]
    if starts.dated:
        notes += [f"The last bid, from {at(last.start_s)}, has no end, so it holds for ever."] * bool(last.bid_kw)
        return ordered
    if any(map(_DATE.search, starts.sheet.remarks.values())):
        notes.append("A date in a title is not used, so the bids repeat every day. Give the rows their dates.")
    if times_s[0] > 0 and math.isnan(spans_s[rows[times_s[-1]]]) and not _runs_over_midnight(written_s):
        notes.append(f"Nothing is bid from midnight until {at(times_s[0])}.")
        ordered.append(Period(0.0, 0.0, ordered[0].product))
    return sorted(ordered)


def _runs_over_midnight(starts_s: list[float]) -> bool:
    """Whether the rows rise through one midnight, as Britain's do from 23:00."""
    falls = sum(later < earlier for earlier, later in itertools.pairwise(starts_s))
    return falls == 1 and len(starts_s) > 2 and starts_s[-1] < starts_s[0]
