"""Read a schedule: when each period is, its bid and perhaps its product (docs/schedule.md)."""

import contextlib
import itertools
import logging
import math
import os
import re
from collections.abc import Iterable, Sequence

import numpy as np

from common.errors import InputError
from common.files.headings import Heading, read_heading, stated_units
from common.files.numbers import decimal_mark, parse_quantity
from common.files.problems import quoted, some
from common.files.tables import Table, is_blank, open_tables, shown
from common.files.text import MB, tidy
from common.markets.bids import Bids, assumed_zone
from common.markets.clock import DAY_S, Zone, format_instant
from common.markets.product_settings import product_name
from common.markets.schedule import Period, Schedule
from common.markets.timeline import Timeline
from common.numerics.arrays import FloatArray
from regfleet.readers.periods import Periods, When, find_times, read_periods, read_rows
from regfleet.readers.sheet import Block, Head, Sheet, headed_sheets, other_sheets, read_head
from regfleet.readers.stamps import parse_date, parse_stamp, split_range

MAX_SCHEDULE_BYTES = 20 * MB
MAX_PERIODS = 200_000
MAX_BID_KW = 1e9
_KW_IN = {"w": 1e-3, "kw": 1.0, "mw": 1e3, "gw": 1e6, "kilowatt": 1.0, "megawatt": 1e3, "megawatts": 1e3}
_NEED = "but it must be a power in kW or MW, from 0 to 1e9 kW. 0 sits the period out"
# The words that head the bid, the surest first.
_BID = ("bid bids award awarded assignment assigned allocated contracted sold", "power capacity volume quantity kw mw")
_NO_BID = "price usd eur gbp id kwh mwh revenue cost soc %"
_PRODUCT = re.compile(r"\b(fcr|reg ?d|^pjm(?= [km]w$)|d[cmr](?: ?(?:low|high|l|h))?)\b")
_TITLE_PRODUCT = re.compile(r"\b(?:[am]FRR|FCR|PRL|SRL|RegD|D[CMR])(?=[LH]?\b)")
_ONE_WAY = "up down pos neg positive negative low high charge discharge"
_BY_DIRECTION = "Name it in the product, as in dc-low. The other products are symmetric."
_BY_STATUS = "says that some bids do not hold. Set those to 0, and delete it."
_NOT_SOLD = "afrr mfrr frr ffr srl mrl rega fcrn fcrd"
# Columns that would change what is sold: words of the heading and of a cell, of which "" fits any, and the refusal.
_REFUSED = (
    (
        "baseline basepoint setpoint",
        "",
        "gives a baseline, which regfleet cannot follow yet. Delete it to sell the bids.",
    ),
    (_NOT_SOLD, "", "gives a product that regfleet does not sell. Delete it."),
    ("duration length minutes hours", "", "gives the periods' length. Give their ends in its place."),
    ("", "up down pos neg positive negative", f"gives a direction. {_BY_DIRECTION}"),
    ("direction side", _ONE_WAY, f"gives a direction. {_BY_DIRECTION}"),
    ("", "rejected declined cancelled canceled withdrawn abgelehnt storniert", _BY_STATUS),
    ("status accepted active enabled award awarded cleared won", "0 no n false lost off nein falsch", _BY_STATUS),
)
_WEEKDAYS = "mon tue wed thu fri sat sun monday saturday sunday mo sa so weekday weekdays weekend monfri"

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
        table = _table_of_rows(source)
        return _read(*_find(table, timezone) or _not_a_schedule(table.place), product, timezone, [])
    with open_tables(source, MAX_SCHEDULE_BYTES, max_rows=MAX_PERIODS + 1000) as tables:
        found = [each for table in tables if (each := _find(table, timezone))]
        if len(found) > 1:
            names = " and ".join(quoted(sheet.table.name) for sheet, _ in found[:2])
            raise InputError(
                f"{os.fspath(source)}: both {names} hold a schedule. Save the one that you mean by itself."
            )
        sheet, when = found[0] if found else _not_a_schedule(os.fspath(source))
        return _read(sheet, when, product, timezone, other_sheets(each for each in tables if each is not sheet.table))


def _not_a_schedule(place: str) -> tuple[Sheet, When]:
    raise InputError(
        f"{place}: this is not a schedule, which has the columns start, bid_kw and perhaps product, as in: "
        "2026-01-31 18:00,4000,fcr"
    )


def _table_of_rows(source: Iterable[Sequence[object]]) -> Table:
    """A date's own zone, and the numbers of numpy or pandas, are read like anything that a file holds."""
    try:
        rows = [["" if c is None else str(c) for c in row] for row in itertools.islice(source, MAX_PERIODS + 1)]
    except TypeError:
        rows = []
    if not rows or not all(2 <= len(row) <= 3 for row in rows):
        raise InputError('schedule must be a file, or rows such as ("18:00", 4000) or ("18:00", 4000, "fcr").')
    return Table("schedule", "schedule", lambda _: iter(rows), ",")


def _find(table: Table, timezone: Zone | None) -> tuple[Sheet, When] | None:
    head, rest = read_head(table)
    # Headings are supplied only to a first row of data. Unknown ones above it could mean MW, or a price.
    unheaded = [Sheet(table, supplied, head, rest, {})] if (supplied := _supplied_headings(head)) else []
    for sheet in unheaded or headed_sheets(table, head, rest):
        if sheet.find(_is_power) and (when := find_times(sheet, prefer_utc=timezone is not None)):
            sheet.used |= {when.start}
            if sheet.find(_is_power):
                return sheet, when
    return None


def _supplied_headings(head: Head) -> Head:
    row = head[0][1] if head else []
    first = next((c for c, cell in enumerate(row) if not is_blank(cell)), 0)
    is_time = [bool(parse_stamp(cell) or split_range(cell) or parse_date(cell)) for cell in row[first:]]
    times = 1 + len(list(itertools.takewhile(bool, map(parse_stamp, row[first + 1 :]))))
    if (
        not is_time[:1]
        or not (is_time[0] or parse_quantity(row[first]))
        or not any(map(parse_quantity, row[first + times :][:1]))
    ):
        return []
    has_date = times > 1 and parse_date(row[first]) and not parse_date(row[first + 1])
    names = ["date"] * bool(has_date) + ["start", "end"]
    return [(0, [""] * first + [*names[:times], "bid", "product"])] if times <= len(names) else []


def _is_power(heading: Heading) -> bool:
    return not heading.has(_NO_BID) and bool(_product_in(heading) or any(map(heading.has, _BID)))


def _product_in(heading: Heading) -> str:
    match = _PRODUCT.search(" ".join(heading.words))
    return product_name(re.sub(" (?=low|high)", "-", match[1])) if match else ""


def _read(sheet: Sheet, when: When, product: str, timezone: Zone | None, notes: list[str]) -> Bids:
    powers = sheet.find(_is_power)
    block = read_rows(sheet, when, powers, timezone, MAX_PERIODS)
    periods = read_periods(block, when, timezone)
    columns = _bid_columns(block, [c for c in powers if c not in sheet.used])
    sheet.mark = decimal_mark(itertools.chain(*(block.cells[c] for c in columns)), sheet.table.separator)
    bids_kw = np.array([_bids_kw(block, c, len(columns) > 1) for c in columns])
    if len(stacked := np.flatnonzero((bids_kw > 0).sum(axis=0) > 1)):
        raise InputError(
            f"{periods.starts.place(stacked[0])} sells several products at once, which only the British ones allow. "
            "Give those one bid, and a product such as dc:0.6+dr:0.4."
        )
    headed = [_product_in(sheet.headings[columns[c]]) for c in bids_kw.argmax(axis=0)]
    products = _products(block, bids_kw.max(axis=0), headed, product)
    _refuse_unused(block, periods)
    sheet.refuse_unread()
    ordered = _in_order(block, periods, list(zip(bids_kw.max(axis=0).tolist(), products, strict=True)))
    return Bids(
        sheet.table.place, tuple(ordered), periods.starts.dated, periods.starts.zone, (*sheet.account(), *notes)
    )


def _bid_columns(block: Block, powers: list[int]) -> list[int]:
    """One for each product that heads a column, or else the one that is most surely the bid."""
    sheet, headings = block.sheet, block.sheet.headings
    _refuse_unused(block)
    powers = [c for c in powers if c in sheet.filled and not headings[c].has(f"{_REFUSED[0][0]} {_NOT_SOLD}")] or powers
    if not powers:
        _not_a_schedule(sheet.table.place)
    named = [c for c in powers if _product_in(headings[c])]
    chosen = [c for c in powers if c in named or headings[c].has(_BID[0])] or powers
    if len(chosen) > 1 and (chosen != named or len({_product_in(headings[c]) for c in named}) < len(named)):
        labels = " and ".join(map(sheet.label, chosen[:2]))
        raise InputError(f"{sheet.table.place}: both {labels} could be the bid. Keep one, or head only that one bid.")
    for c in chosen:
        inside = read_heading(*re.findall(r"[(\[](.*?)[)\]]", headings[c].text))
        is_known = headings[c].unit(_KW_IN) or _product_in(inside) or not inside.words
        if not is_known or (inside.unit(_KW_IN) and re.search(r"\d", inside.text)):
            raise InputError(f"{sheet.table.place}: the unit of column {sheet.label(c)} must be kW or MW.")
        if headings[c].has(_ONE_WAY) and "-" not in _product_in(headings[c]):
            raise InputError(f"{sheet.table.place}: column {sheet.label(c)} is a bid in one direction. {_BY_DIRECTION}")
    if others := [c for c in powers if c not in chosen]:
        sheet.notes.append(
            f"The bid is {some(map(sheet.label, chosen))}. What is {some(map(sheet.label, others))}? It is not sold, "
            "and if it is a trader's baseline, regfleet cannot follow that yet."
        )
    sheet.used |= {*chosen, *others}
    return chosen


def _bids_kw(block: Block, column: int, may_be_empty: bool) -> FloatArray:
    """A number's unit is its own, or that of a column of units, or else the heading's or a title's."""
    sheet, cells = block.sheet, block.cells[column]
    usual = sheet.headings[column].unit(_KW_IN)
    stated = stated_units(sheet.remarks.values(), ("kw", "mw"))
    is_units = [c for c in sheet.filled if any(read_heading(x).key in (*_KW_IN, "kwh", "mwh") for x in sheet.sample(c))]
    is_units += (
        sheet.find(lambda heading: heading.key in ("unit", "units", "uom")) if usual is None and not stated else []
    )
    if beside := sorted(set(is_units) - {column}, key=lambda c: (c < column, abs(c - column)))[:1]:
        sheet.used |= set(beside)
        units = block.cells[beside[0]]
        stated = stated if usual is None else {read_heading(unit).key for unit in units} - {""}
        pairs = zip(cells, units, strict=True)
        block.cells[column] = cells = [
            cell if _unit_of(cell) != "" else f"{cell} {unit}".strip() for cell, unit in pairs
        ]
    if len(known := {_KW_IN.get(unit) for unit in {usual or "", *stated} - {""}}) > 1:
        raise InputError(
            f"{sheet.table.place}: the unit of column {sheet.label(column)} is given as "
            f"{' and as '.join(sorted({usual or '', *stated} - {''})).replace('w', 'W').replace('m', 'M')}. Keep one."
        )
    own = {_KW_IN.get(_unit_of(cell) or "") for cell in cells} - {None}
    bids_kw = block.numbers(column, _KW_IN | {"": next(iter(known), None) or 1.0}, _NEED)
    bids_kw = np.nan_to_num(bids_kw, nan=0.0 if may_be_empty else -1.0, posinf=0.0) + 0.0
    for index in np.flatnonzero((bids_kw < 0) | (bids_kw > MAX_BID_KW)).tolist():
        block.fault(index, column, _NEED)
    bare = [index for index in np.flatnonzero(bids_kw > 0).tolist() if not known and not _unit_of(cells[index])]
    for index in bare * bool(own - {1.0}):
        block.fault(index, column, "which has no unit, while other bids are not in kW. Give it one")
    if bare and sheet.heading_rows[0][0]:
        sheet.notes.append(f"Column {sheet.label(column)} names no unit, so its bids were read as kW.")
    elif stated and usual is None:
        sheet.notes.append(f"The bids were read as {'MW' if 'mw' in stated else 'kW'}, as a title or a footer says.")
    if doubtful := [
        c for c, kw in zip(cells, bids_kw, strict=True) if re.fullmatch(r"[1-9]\d?\d?\.\d{3}", str(c)) and kw < 10
    ]:
        sheet.notes.append(
            f"{shown(doubtful[0])} was read as {float(doubtful[0]):g} kW. Is its point one of thousands?"
        )
    return bids_kw


def _unit_of(cell: object) -> str | None:
    """None if the cell is no number."""
    quantity = parse_quantity(cell)
    return quantity and read_heading(quantity.unit).key


def _products(block: Block, bids_kw: FloatArray, headed: list[str], usual: str) -> list[str]:
    sheet, names = block.sheet, list(headed)
    columns = sheet.find(lambda heading: heading.has("product service") and not heading.has("id"))
    others = [c for c in sorted(sheet.filled - sheet.used) if any(_is_product(cell) for cell in sheet.sample(c))]
    # PJM is a market, whichever of its products is sold there.
    others = [
        c
        for c in others + sheet.find(lambda heading: heading.key == "market")
        if usual != "regd" or not _is_pjm(block, c)
    ]
    for column in (columns or others)[:1]:
        sheet.used.add(column)
        for index, cell in enumerate(block.cells[column]):
            try:
                name = "" if tidy(str(cell)) in ("", "-") else product_name(re.sub("(?i)^prl$", "fcr", tidy(str(cell))))
                if name and headed[index] not in ("", name) and bids_kw[index]:
                    raise ValueError(f"the bid's heading says {headed[index]}")
                names[index] = name or headed[index]
            except ValueError as error:
                block.fault(index, column, f"but {error}")
    if unnamed := [index for index, name in enumerate(names) if bids_kw[index] and not name]:
        titled = [name for remark in sheet.remarks.values() for name in _TITLE_PRODUCT.findall(remark)]
        if titled and not any(read_heading(name).key in usual for name in titled):
            raise InputError(
                f"{sheet.table.place}: its title speaks of {titled[0]}, but rows that name no product would sell "
                f"{usual}. Add a column headed product, or give --product."
            )
        if set(names) - {usual, ""}:
            sheet.notes.append(f"Rows that name no product, such as row {block.rows[unnamed[0]]}, sell {usual}.")
    # A period that is sat out keeps the product before it, whose energy rule goes on.
    rows = zip(names, headed, bids_kw.tolist(), strict=True)
    names = [name or usual if kw else name * (name != own) for name, own, kw in rows]
    first = next(filter(None, names), headed[0] or usual)
    return list(itertools.accumulate(names, lambda before, name: name or before, initial=first))[1:]


def _is_product(cell: object) -> bool:
    with contextlib.suppress(ValueError):
        return read_heading(cell).key in _NOT_SOLD.split() or bool(product_name(tidy(str(cell))))
    return False


def _is_pjm(block: Block, column: int) -> bool:
    return {read_heading(cell).key for cell in set(block.cells[column])} <= {"pjm", ""}


def _refuse_unused(block: Block, periods: Periods | None = None) -> None:
    """Until the `periods` are known, only by the headings."""
    sheet = block.sheet
    rules = [rule for rule in _REFUSED if (periods or not rule[1]) and "length" not in rule[0]]
    rules += [rule for rule in _REFUSED if periods and "length" in rule[0] and np.isnan(periods.end_s).any()]
    if periods and not periods.starts.dated:
        rules.append(("", _WEEKDAYS, "names days of the week, but times with no date hold every day. Give the dates."))
    for c in sorted(sheet.filled - sheet.used):
        cells, words = {cell for cell in block.cells[c] if not is_blank(cell)}, sheet.headings[c].words
        heading = Heading("", (*words, *map("".join, itertools.pairwise(words))))
        keys = {read_heading(shown(cell)).key for cell in cells}
        for headings, marks, refusal in rules:
            is_named = not headings or (heading.has(headings) and not heading.has(_NO_BID))
            if is_named and (keys.intersection(marks.split()) if marks else keys - {"0", "00"}):
                raise InputError(f"{sheet.table.place}: column {sheet.label(c)} {refusal}")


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
            raise InputError(
                f"{starts.sheet.table.place}: rows {starts.rows[first]} and {starts.rows[index]} both start at "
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
    if any(re.search(r"\d{4}-\d\d-\d\d|\d[./]\d\d?[./]\d\d", remark) for remark in starts.sheet.remarks.values()):
        notes.append("A date in a title is not used, so the bids repeat every day. Give the rows their dates.")
    if times_s[0] > 0 and math.isnan(spans_s[rows[times_s[-1]]]) and not _runs_over_midnight(written_s):
        notes.append(f"Nothing is bid from midnight until {at(times_s[0])}.")
        ordered.append(Period(0.0, 0.0, ordered[0].product))
    return sorted(ordered)


def _runs_over_midnight(starts_s: list[float]) -> bool:
    """Whether the rows rise through one midnight, as Britain's do from 23:00."""
    falls = sum(later < earlier for earlier, later in itertools.pairwise(starts_s))
    return falls == 1 and len(starts_s) > 2 and starts_s[-1] < starts_s[0]
