"""Read a file's tables as pieces of evenly spaced samples: one for a column of values, or one for each day's column."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import PurePosixPath

import numpy as np

from common.errors import InputError
from common.files.problems import quoted, some
from common.files.tables import Row, Table, open_tables
from common.files.text import MB, key
from common.markets.clock import DAY_S, EPOCH, HOUR_S, Zone, format_time, local_day, offset_s, to_wall_s
from common.markets.timeline import MAX_SAMPLES, parse_start
from common.numerics.arrays import FloatArray
from regfleet.readers.recorded import gather, in_order, spread
from regfleet.readers.samples.grid import put_on_grid
from regfleet.readers.samples.layout import Layout, NoSamplesError, find_layout
from regfleet.readers.samples.options import ReadOptions
from regfleet.readers.sheet import Block
from regfleet.readers.stamps import parse_stamp, settle_dates
from regfleet.readers.times import TimeColumn, Times, is_ending
from regfleet.readers.zones import changes_between, written_offset_s

MAX_BYTES = 2000 * MB
_DATE_MEND = "Give --date-order mdy (month first), dmy (day first) or swapped (days 1 to 12 only)."
# What is read around a window: more than a change of the clocks moves it.
_MARGIN_S = 2 * HOUR_S

Inspect = Callable[[Layout], Zone | None]


@dataclass
class Piece:
    """Samples from one column, which are the only row of `times.values`."""

    layout: Layout
    column: int
    times: Times
    step_s: float
    notes: tuple[str, ...] = ()


def read_pieces(name: str, options: ReadOptions, inspect: Inspect, narrow: bool) -> tuple[list[Piece], list[str]]:
    """The pieces in order of time, and notes. With `narrow`, text that lies hours from the window is not parsed.

    `inspect` sees each table before most of it is read. It may refuse it, and gives its publisher's zone if known.
    """
    noun = options.subject.noun
    pieces: list[Piece] = []
    layouts: list[Layout] = []
    with open_tables(name, MAX_BYTES, max_rows=MAX_SAMPLES) as tables:
        chosen = _choose(name, tables, options)
        for table in chosen:
            try:
                layout = find_layout(table, options)
            except NoSamplesError:
                if len(chosen) == 1:
                    raise
                continue
            # A sheet of notes may have a number or two.
            if len(chosen) == 1 or layout.time is not None or len(layout.numbers) > 10:
                layouts.append(layout)
                pieces += _pieces(layout, options, inspect(layout), narrow and (len(chosen) == 1 or bool(options.day)))
            if sum(len(piece.times.rows) for piece in pieces) > MAX_SAMPLES:
                raise InputError(f"{name}: it has more than {MAX_SAMPLES:,} samples, the limit. Split it.")
    if not pieces:
        raise InputError(f"{name}: there are no {noun} values in it.{' --sheet chooses a sheet.' * (len(tables) > 1)}")
    notes = [note for layout in layouts for note in layout.sheet.account()]
    if options.sheet is None and len(layouts) < len(tables):
        used = [layout.sheet.table for layout in layouts]
        others = _names([table for table in tables if table.place not in {each.place for each in used}])
        notes.insert(0, f"The {noun} is from {_names(used)}, not {others}. --sheet chooses another.")
    return _in_order(name, pieces), notes


def _choose(name: str, tables: list[Table], options: ReadOptions) -> list[Table]:
    """The sheet asked for, or else those named after the subject, or else all. A zip may hold several workbooks."""
    sheet, subject = options.sheet, options.subject
    named = [table for table in tables if any(word in key(table.name) for word in subject.names)]
    if sheet is None:
        return named or tables
    chosen = [table for table in tables if key(sheet) in (key(table.name), key(PurePosixPath(table.name).stem))]
    if not chosen and key(sheet) in subject.names:
        # A sheet saved on its own loses its name.
        chosen = named or (tables if len(tables) == 1 and key(tables[0].name) not in subject.rivals else [])
    if not chosen:
        raise InputError(f"{name}: there is no sheet {quoted(sheet)}. It holds {_names(tables)}.")
    return chosen


def _names(tables: list[Table]) -> str:
    return some(dict.fromkeys(quoted(table.name) for table in tables), 8)


def _in_order(name: str, pieces: list[Piece]) -> list[Piece]:
    unzoned = [piece.layout.sheet.table for piece in pieces if piece.times.zone is None]
    if 0 < len(unzoned) < len(pieces):
        raise InputError(f"{name}: the times of {_names(unzoned)} name no zone, but others do. Give --timezone.")
    pieces = sorted(pieces, key=lambda piece: piece.times.time_s[0])
    for a, b in itertools.pairwise(pieces):
        if not (a.times.dated and b.times.dated and a.times.time_s[-1] < b.times.time_s[0] and a.step_s == b.step_s):
            if a.layout is not b.layout:
                tables = _names([piece.layout.sheet.table for piece in pieces])
                raise InputError(f"{name}: it holds several signals: {tables}. Choose one with --sheet.")
            labels = " and ".join(a.layout.sheet.label(piece.column) for piece in (a, b))
            raise InputError(f"{b.times.place(0)}: the days {labels} overlap. Mend the date above one of them.")
    return pieces


def _pieces(layout: Layout, options: ReadOptions, published: Zone | None, narrow: bool) -> list[Piece]:
    sheet = layout.sheet
    if (times := _read(layout, options, published or options.timezone, narrow)) is None:
        return []
    step_s = put_on_grid(times, options)
    if layout.time is not None and is_ending(sheet.headings[layout.time]):
        times.time_s -= step_s
        sheet.notes.append(f"Column {sheet.label(layout.time)} gives ends, so each sample is the {step_s:g} s before.")
    pieces = [Piece(layout, layout.values[0], times, step_s)]
    if layout.days:
        places = [sheet.table.cell(sheet.heading_rows[-1][0], column) for column in layout.values]
        dates = dict(zip(layout.days, places, strict=True))
        days, notes = settle_dates(dates, options.date_order, _DATE_MEND, options.day)
        sheet.notes += notes
        midnights_s = {date: (day - EPOCH).days * DAY_S for date, day in zip(dates, days, strict=True)}
        clock_s = times.time_s - times.time_s[0] // DAY_S * DAY_S
        pieces = [
            Piece(layout, column, replace(times, time_s=clock_s + midnights_s[date], values=row, dated=True), step_s)
            for column, date, row in zip(layout.values, layout.days, times.values[:, None], strict=True)
        ]
    if empty := [sheet.label(piece.column) for piece in pieces if np.isnan(piece.times.values).all()]:
        sheet.notes.append(f"Columns with no values were left out: {some(empty, 5)}.")
    return [_trimmed(piece) for piece in pieces if not np.isnan(piece.times.values).all()]


def _read(layout: Layout, options: ReadOptions, zone: Zone | None, narrow: bool) -> Times | None:
    """The rows in order of time, at instants where they have dates."""
    sheet, units = layout.sheet, layout.units(options.subject)
    time, date = (layout.date, None) if layout.time is None else (layout.time, layout.date)
    column = None if time is None else TimeColumn(sheet, time, date, zone, elapsed=layout.time is not None)
    window = _narrow(layout, column, options) if column and narrow and not layout.days else None

    def read(block: Block) -> list[FloatArray]:
        block.refuse_spilled(after=layout.values[-1])
        return [block.numbers(c, units) for c in layout.values]

    if (found := gather(sheet, column, layout.values, read)) is None:
        return None
    if layout.days:
        found[0].dates[:] = 0
    stamps, values = found
    times = Times(sheet, stamps.rows, stamps.clock_s, values, False, zone)
    if column:
        times = in_order(column, stamps, values, options.date_order, _DATE_MEND, options.day)
    del found, stamps
    if window and sheet.table.skipped:
        times.keep(np.abs(to_wall_s(times.time_s, times.zone if times.exact else None) - window[0]) <= window[1])
    if not len(times.rows):
        return None
    if layout.time is None:
        _count_rows(times, options)
    spread(times, 60, options.step_s)
    if options.subject.measured:
        spread(times, 1)
    times.make_exact()
    return times


def _count_rows(times: Times, options: ReadOptions) -> None:
    """Without times, the samples follow each other from midnight, or from that of each date."""
    sheet, step_s, position = times.sheet, options.step_s or options.subject.step_s, np.arange(len(times.rows))
    known = [*sheet.remarks, *(number for number, _ in sheet.heading_rows)]
    first = min(sheet.heading_rows[-1][0] if sheet.heading_rows else times.rows[0], times.rows[0])
    if len(empty := np.setdiff1d(np.arange(first, times.rows.max()), np.r_[times.rows, known])):
        sheet.notes.append(f"Empty rows, the first being {sheet.table.row(empty[0])}, were not counted as samples.")
    if options.step_s is None:
        sheet.notes.append(f"There are no times, so samples are {step_s:g} s apart. --step-s changes it.")
    day_begins = np.maximum.accumulate(position * (np.diff(times.time_s, prepend=-1) != 0))
    times.time_s = times.time_s + (position - day_begins) * step_s


def _narrow(layout: Layout, column: TimeColumn, options: ReadOptions) -> tuple[float, float] | None:
    """Have the table skip text far from the window. Returns the middle and the reach of what is left, in wall time."""

    def wall_s(row: Row) -> list[float]:
        return column.wall_s(*(row[c] if c is not None and c < len(row) else "" for c in (column.time, column.date)))

    first, last = layout.sheet.head[0][1], layout.sheet.head[-1][1]
    if not (firsts_s := wall_s(first)) or not (stamp := parse_stamp(first[column.time])):
        return None
    # The window is on the clock of --timezone, which may not be the file's.
    ahead_s = written_offset_s(stamp.zone)
    ahead_s = offset_s(firsts_s[0], column.named_zone() or column.zone) if ahead_s is None else ahead_s
    shift_s = ahead_s - offset_s(firsts_s[0], options.timezone) if options.timezone else 0.0
    start_s = parse_start(options.start or "00:00") + shift_s
    if options.day:
        start_s += (options.day - EPOCH).days * DAY_S
    elif options.hours and firsts_s < wall_s(last) and (date := next(iter(layout.sheet.dates), None)):
        # Should the dates prove to be in the other order, nothing is left, and the file is read whole.
        first_s = firsts_s[options.date_order == "dmy" or (not options.date_order and date.usual == "dmy")]
        start_s = first_s + ((start_s - first_s) % DAY_S if options.start else 0)
    else:
        return None
    half_s = (options.hours * HOUR_S if options.hours else DAY_S) / 2
    middle_s, reach_s = start_s + half_s, half_s + _MARGIN_S

    def is_far(early: Row, late: Row) -> bool:
        spans_s = [sorted(span_s) for span_s in zip(wall_s(early), wall_s(late), strict=False)]
        return bool(spans_s) and all(b < middle_s - reach_s or a > middle_s + reach_s for a, b in spans_s)

    layout.sheet.table.skips = is_far
    return middle_s, reach_s


def _trimmed(piece: Piece) -> Piece:
    """Without empty cells and the midnight that closes a day. A day's column gets its instants."""
    times, step_s, is_day = piece.times, piece.step_s, bool(piece.layout.days)
    blank_ends = np.isnan(times.values[0, [0, -1]]).any()
    if (empty := np.isnan(times.values[0])).any():
        times.keep(~empty)
    moved = is_day and _change_clocks(piece)
    joined = np.diff(times.time_s) < step_s + 1e-3
    lasts = 1 + np.flatnonzero(joined & ~np.append(joined[1:], False))
    if len(closing := lasts[to_wall_s(times.time_s[lasts], times.zone if times.exact else None) % DAY_S == 0]):
        times.keep(np.delete(np.arange(len(times.rows)), closing))
    whole_day = is_day and times.time_s[0] % DAY_S == 0 and (times.time_s[-1] + step_s) % DAY_S == 0
    if blank_ends and not moved and not whole_day:
        label, span = times.sheet.label(piece.column), f"{times.label(0)} to {times.label(-1)}"
        piece.notes += (f"Column {label} begins or ends with empty cells, so it runs from {span}.",)
    times.make_exact()
    return piece


def _change_clocks(piece: Piece) -> bool:
    """PJM's rows count the time since midnight, which on two days of the year is not what the clock shows."""
    times = piece.times
    midnight_s = times.time_s[0] // DAY_S * DAY_S
    for wall_s, shift_s in changes_between(midnight_s, midnight_s + DAY_S - 1, times.zone):
        if -1.001 * piece.step_s < times.time_s[-1] - midnight_s - (DAY_S - shift_s) <= 0:
            times.time_s = times.time_s + shift_s * (times.time_s >= wall_s)
            piece.notes += (
                f"{local_day(wall_s, None)} is a daylight-saving day of {24 - shift_s / 3600:g} hours: its rows from "
                f"{format_time(wall_s, None)[:5]} on are timed an hour {'later' if shift_s > 0 else 'earlier'}, "
                "as the clocks were.",
            )
            return True
    return False
