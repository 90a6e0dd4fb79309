"""Read a regulation signal from CSV, a workbook or a zip, as PJM publishes it and as people save it."""

import datetime as dt
import itertools
import math
import os
from dataclasses import replace
from pathlib import PurePosixPath

import numpy as np

from common.errors import InputError
from common.files.problems import quoted
from common.files.tables import Table, open_tables
from common.files.text import MB, key, tidy
from common.markets.signal import CLIP_LIMIT, DAY_S, MAX_SAMPLES, Signal, check_step, clip, format_time, parse_day
from regfleet.readers.daylight_saving import EPOCH
from regfleet.readers.signal.columns import Columns, read_columns
from regfleet.readers.signal.gaps import (
    GAP_CHOICES,
    GapError,
    calendar_notes,
    describe_gaps,
    fill_gaps,
    filled_note,
    find_gaps,
)
from regfleet.readers.signal.layout import REGA_NAMES, REGD_NAMES, Hints, NoSignalError
from regfleet.readers.signal.timeline import Piece, lay_out

MAX_SIGNAL_BYTES = 2000 * MB
_GAPS_MEND = "--gaps skip to run on without it, or --gaps hold, linear or zero to fill it"


def load_signal(
    path: str | os.PathLike[str],
    *,
    day: dt.date | str | None = None,
    start: str | None = None,
    hours: float | None = None,
    sheet: str | None = None,
    column: str | None = None,
    scale: float | None = None,
    step_s: float | None = None,
    date_order: str | None = None,
    gaps: str = "refuse",
) -> Signal:
    """Load a file, or the window of it that `day`, `start` and `hours` give (see `Signal.window`).

    The other keywords settle what a file leaves open, and an InputError names the one that is needed: the `sheet`
    and `column` of the signal, the `scale` that means full power, the sample period, the `date_order` (mdy, dmy or
    swapped), and what to do with `gaps` (refuse, skip, hold, linear or zero). `Signal.notes` tells what was inferred.
    """
    day = None if day is None else parse_day(day)
    if gaps not in GAP_CHOICES:
        raise InputError(f"gaps is {quoted(gaps)}, but it must be one of {', '.join(GAP_CHOICES)}.")
    if scale is not None and not (math.isfinite(scale) and abs(scale) >= 1e-9):
        raise InputError(f"scale is {scale:g}, but it must be the value that means full power, such as 100.")
    if step_s is not None:
        check_step(step_s)
    name = os.fspath(path)
    names = REGA_NAMES if key(sheet) in REGA_NAMES else REGD_NAMES
    with open_tables(path, MAX_SIGNAL_BYTES, max_rows=MAX_SAMPLES) as tables:
        read = _read_tables(name, tables, sheet, Hints(column, names, step_s is not None, scale is not None))
    pieces = [piece for columns in read for piece in lay_out(columns, step_s, date_order, day)]
    recording = _Recording(name, _in_order(name, pieces), day)
    notes = [note for columns in read for note in columns.notes]
    return recording.signal(start, hours, scale, gaps, notes)


def _choose_tables(name: str, tables: list[Table], sheet: str | None, names: tuple[str, ...]) -> list[Table]:
    """The sheet asked for, or else those named after the signal, or else all. A zip may hold several workbooks."""
    named = [table for table in tables if any(word in key(table.name) for word in names)]
    if sheet is None:
        return named or tables
    chosen = [table for table in tables if key(sheet) in (key(table.name), key(PurePosixPath(table.name).stem))]
    if not chosen and key(sheet) in names:
        # A sheet saved on its own loses its name.
        others = set(REGD_NAMES + REGA_NAMES) - set(names)
        chosen = named or (tables if len(tables) == 1 and key(tables[0].name) not in others else [])
    if not chosen:
        raise InputError(f"{name}: there is no sheet {quoted(sheet)}. It holds {_names(tables)}.")
    return chosen


def _read_tables(name: str, tables: list[Table], sheet: str | None, hints: Hints) -> list[Columns]:
    chosen = _choose_tables(name, tables, sheet, hints.names)
    read: list[Columns] = []
    for table in chosen:
        try:
            read.append(read_columns(table, hints))
        except NoSignalError:
            if len(chosen) == 1:
                raise
        if sum(columns.values.size for columns in read) > MAX_SAMPLES:
            raise InputError(f"{name}: it has more than {MAX_SAMPLES:,} samples, the limit. Split it.")
    # A sheet of notes may have a number or two.
    read = [columns for columns in read if columns.layout.time is not None or len(columns.rows) > 10] or read
    if not read:
        raise InputError(f"{name}: there are no rows of signal values in it.")
    if sheet is None and len(read) < len(tables):
        read[0].notes.insert(0, f"The signal is from {_names([c.table for c in read])}. --sheet chooses another.")
    return read


def _names(tables: list[Table]) -> str:
    names = list(dict.fromkeys(quoted(table.name) for table in tables))
    return ", ".join(names[:8]) + ", …" * (len(names) > 8)


def _in_order(name: str, pieces: list[Piece]) -> list[Piece]:
    if not pieces:
        raise InputError(f"{name}: the signal's column has no values.")
    pieces = sorted(pieces, key=lambda piece: piece.time_s[0])
    for a, b in itertools.pairwise(pieces):
        if not (a.dated and b.dated and a.time_s[-1] < b.time_s[0] and a.step_s == b.step_s):
            if a.source is not b.source:
                tables = _names([piece.source.table for piece in pieces])
                raise InputError(f"{name}: it holds several signals: {tables}. Choose one with --sheet.")
            labels = " and ".join(a.source.layout.label(piece.column) for piece in (a, b))
            raise InputError(f"{b.cell(0)}: the days {labels} overlap. Mend the date above one of them.")
    return pieces


class _Recording:
    """A file's pieces end to end. Only faults within the window count, so one bad day does not spoil a month."""

    def __init__(self, name: str, pieces: list[Piece], day: dt.date | None) -> None:
        self.pieces = pieces
        self.ends = np.cumsum([len(piece.rows) for piece in pieces])
        first = pieces[0]
        days = int(first.time_s[0] // DAY_S)
        time_s = np.concatenate([piece.time_s for piece in pieces])
        time_s -= days * DAY_S
        values = np.concatenate([piece.values for piece in pieces])
        self.wanted = day if first.dated else None
        self.whole = Signal(values, time_s, first.step_s, EPOCH + dt.timedelta(days) if first.dated else day, name)

    def signal(
        self, start: str | None, hours: float | None, scale: float | None, gaps: str, notes: list[str]
    ) -> Signal:
        # Each sample's index in `whole`, which leads back to its cell.
        origin = np.flatnonzero(np.isfinite(self.whole.values))
        if not len(origin):
            raise InputError(f"{self._unreadable(0)}, but it must be a number.")
        signal = self.whole
        if len(origin) < len(signal):
            signal = replace(signal, values=signal.values[origin], time_s=signal.time_s[origin])
        if gaps not in ("refuse", "skip"):
            signal, kept = fill_gaps(signal, gaps)
            origin = origin[kept]
        span = signal.span(start, hours, self.wanted)
        filled = (np.diff(origin, prepend=-1) == 0)[span]
        notes += self._check_cells(origin, span, gaps, to_start=start is None, to_end=hours is None)
        signal, origin = signal.part(span), origin[span]
        within, between = find_gaps(signal)
        if len(within):
            found = describe_gaps(signal, within)
            if gaps == "refuse":
                piece, index = self._locate(origin[within[0]])
                raise GapError(f"{piece.cell(index)} is followed by a gap: the signal has {found}. Give {_GAPS_MEND}.")
            notes.append(f"Skipped, unfilled: {found}.")
        if scale is not None:
            signal = replace(signal, values=signal.values / scale)
        self._check_range(signal, origin, scale)
        first, last = np.searchsorted(self.ends, origin[[0, -1]], side="right")
        notes += [note for piece in self.pieces[first : last + 1] for note in piece.notes]
        notes += [*filled_note(signal, filled, gaps), *calendar_notes(signal, between), *clip(signal.values)]
        return replace(signal, notes=tuple(dict.fromkeys(notes)))

    def _locate(self, index: int) -> tuple[Piece, int]:
        number = int(np.searchsorted(self.ends, index, side="right"))
        return self.pieces[number], int(index - self.ends[number] + len(self.pieces[number].rows))

    def _unreadable(self, index: int) -> str:
        piece, index = self._locate(index)
        text = piece.source.texts.get((int(piece.rows[index]), piece.column))
        return f"{piece.cell(index)} is {quoted(tidy(text)) if text else 'text'}"

    def _check_cells(self, origin: np.ndarray, span: slice, gaps: str, to_start: bool, to_end: bool) -> list[str]:
        """Refuse or note cells that are not numbers, in the window or where it would have reached but for them."""
        whole = self.whole
        bad = np.flatnonzero(np.isinf(whole.values))
        bad = bad[(to_start | (bad > origin[span.start])) & (to_end | (bad < origin[span.stop - 1]))]
        if self.wanted and whole.day:
            days = whole.time_s[bad] // DAY_S - (self.wanted - whole.day).days
            bad = bad[(days == 0) | ((days > 0) & (not to_end))]
        if not len(bad):
            return []
        more = f" ({len(bad) - 1:,} more cells are not numbers either)" * (len(bad) > 1)
        if gaps == "refuse":
            raise InputError(
                f"{self._unreadable(bad[0])}, but it must be a number{more}. Mend it, or give {_GAPS_MEND}."
            )
        return [f"{self._unreadable(bad[0])}, and was taken as a gap{more}."]

    def _check_range(self, signal: Signal, origin: np.ndarray, scale: float | None) -> None:
        beyond = (signal.values > CLIP_LIMIT) | (signal.values < -CLIP_LIMIT)
        if not beyond.any():
            return
        first = int(beyond.argmax())
        piece, index = self._locate(origin[first])
        peak = float(np.abs(signal.values).max() * abs(scale or 1))
        names = piece.source.layout.words(piece.column)
        if beyond.sum() <= max(1, len(signal) // 100) < len(signal) / 2:
            when = format_time(signal.time_s[first], signal.day)
            cause = (
                f"Few values are so large, so it looks like a fault at {when}. Mend it, or empty it and give --gaps."
            )
        elif scale is not None:
            cause = f"The values reach {peak:g}, so --scale {scale:g} is too small."
        elif {"%", "percent", "pct"} & set(names) or (50 < peak <= 100 * CLIP_LIMIT and not {"mw", "kw"} & set(names)):
            cause = f"The values reach {peak:g} and look like percent: give --scale 100. If MW, give the MW assigned."
        else:
            cause = (
                f"The values reach {peak:g}. If they are MW, give the MW assigned as --scale; if percent, --scale 100."
            )
        raise InputError(f"{piece.cell(index)} is {piece.values[index]:g}, but a signal lies in [-1, 1]. {cause}")
