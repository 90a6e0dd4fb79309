"""A file's pieces end to end, and the window of them that is wanted."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Generic

import numpy as np

from common.errors import InputError
from common.markets.clock import DAY_S, UTC, Zone, instant_at, offset_s
from regfleet.readers.samples.gaps import (
    AnyTimeline,
    GapError,
    calendar_notes,
    describe_gaps,
    fill_gaps,
    find_gaps,
    missing_samples,
)
from regfleet.readers.samples.options import ReadOptions
from regfleet.readers.samples.pieces import Inspect, Piece, read_pieces
from regfleet.readers.sheet import IntArray, Sheet
from regfleet.readers.zones import zone_of_offsets

_GAPS_MEND = "--gaps skip to run on without it, or --gaps hold, linear or zero to fill it"
_FILLED_WITH = {"hold": "the last value", "linear": "a straight line", "zero": "zeros"}


class Recording(Generic[AnyTimeline]):
    """Only faults within the window count, so one bad day does not spoil a month.

    A value of `whole` that is not finite is no sample. Its times are on the clock of `--timezone`, if that is given.
    """

    def __init__(
        self, kind: type[AnyTimeline], path: str, options: ReadOptions, inspect: Inspect, narrow: bool
    ) -> None:
        pieces, self.notes = read_pieces(path, options, inspect, narrow)
        self._pieces, self._options, self.layout = pieces, options, pieces[0].layout
        self._ends = np.cumsum([len(piece.times.rows) for piece in pieces])
        first = pieces[0].times
        self._wanted = options.day if first.dated else None
        time_s, values = first.time_s, np.ascontiguousarray(first.values[0])
        if len(pieces) > 1:
            time_s = np.concatenate([piece.times.time_s for piece in pieces])
            values = np.concatenate([piece.times.values[0] for piece in pieces])
        zone = _common_zone(pieces)
        whole = kind(values, time_s, pieces[0].step_s, source=path, zone=zone)
        if not first.dated:
            whole = replace(whole, time_s=time_s - time_s[0] // DAY_S * DAY_S, day=options.day)
            if options.day and zone and self.layout.is_counted:
                # Such times count on through a change of the clocks.
                whole = whole.at_instants(instant_at(options.day, 0, zone) + whole.time_s, zone)
            self.whole = whole.in_zone(options.timezone) if whole.anchored and options.timezone else whole
        else:
            self.whole = whole.at_instants(time_s, zone and (options.timezone or zone))
        for piece in pieces:
            piece.times.time_s = piece.times.values = np.zeros(0)

    def window(self, bridged_s: float = 0.0, rest: float = 0.0) -> tuple[AnyTimeline, IntArray]:
        """The samples with their notes, and each one's index in the whole, in which a made-up one repeats the last.

        Gaps of up to `bridged_s` are filled unless the user said otherwise. `rest` is the value of a zero.
        """
        samples, gaps, start, hours = self.whole, self._options.gaps, self._options.start, self._options.hours
        origin = np.arange(len(samples), dtype=np.int32)
        if not (readable := np.isfinite(samples.values)).all():
            if not readable.any():
                raise InputError(f"{self._unreadable(0)}.")
            origin = origin[readable]
            samples = samples.only(readable)
        how = "linear" if gaps == "refuse" else gaps
        if gaps != "skip" and (bridged_s or gaps != "refuse"):
            found = find_gaps(samples)
            short = found.all[missing_samples(samples, found.all) * samples.step_s <= bridged_s]
            if len(chosen := short if gaps == "refuse" else np.union1d(short, found.within)):
                samples, before = fill_gaps(samples, chosen, how, rest)
                origin = np.insert(origin, before + 1, origin[before])
        span = samples.span(start, hours, self._wanted)
        made_up = np.r_[False, origin[1:] == origin[:-1]][span]
        strict = gaps == "refuse" and not bridged_s
        notes = self._check_cells(origin, span, strict, to_start=start is None, to_end=hours is None)
        samples, origin = samples.part(span), origin[span]
        within, between = find_gaps(samples)
        if len(within):
            described = describe_gaps(samples, within)
            if gaps == "refuse":
                raise GapError(
                    f"{self.cell(origin[within[0]])} is followed by a gap: the {self._options.subject.noun} has "
                    f"{described}. Give {_GAPS_MEND}."
                )
            notes.append(f"Skipped, unfilled: {described}.")
        first, last = np.searchsorted(self._ends, origin[[0, -1]], side="right")
        notes += [note for piece in self._pieces[first : last + 1] for note in piece.notes]
        if made_up.any():
            filling = f"{rest:g} Hz" if rest and how == "zero" else _FILLED_WITH[how]
            when = samples.label(samples.instants_s[made_up.argmax()])
            notes.append(f"Gaps were filled with {filling}: {made_up.sum():,} of the samples, the first at {when}.")
        return replace(samples, notes=(*self.notes, *notes, *calendar_notes(samples, between))), origin

    def cell(self, index: int) -> str:
        sheet, row, column = self._locate(index)
        return sheet.table.cell(row, column)

    def _unreadable(self, index: int) -> str:
        sheet, row, column = self._locate(index)
        return sheet.problem(row, column) if (row, column) in sheet.unread else f"{self.cell(index)} is no number"

    def _locate(self, index: int) -> tuple[Sheet, int, int]:
        number = int(np.searchsorted(self._ends, index, side="right"))
        piece = self._pieces[number]
        return piece.layout.sheet, int(piece.times.rows[index - self._ends[number]]), piece.column

    def _check_cells(self, origin: IntArray, span: slice, strict: bool, to_start: bool, to_end: bool) -> list[str]:
        """Refuse or note cells that are not numbers, in the window or where it would have reached but for them."""
        whole = self.whole
        bad = np.flatnonzero(np.isinf(whole.values))
        bad = bad[(to_start | (bad > origin[span.start])) & (to_end | (bad < origin[span.stop - 1]))]
        if self._wanted and whole.day:
            days = whole.time_s[bad] // DAY_S - (self._wanted - whole.day).days
            bad = bad[(days == 0) | ((days > 0) & (not to_end))]
        if not len(bad):
            return []
        more = f" ({len(bad) - 1:,} more cells are not numbers either)" * (len(bad) > 1)
        if strict:
            raise InputError(f"{self._unreadable(bad[0])}{more}. Mend it, or give {_GAPS_MEND}.")
        return [f"{self._unreadable(bad[0])}{more}. It was taken as a gap."]


def read_window(path: str, options: ReadOptions, read: Callable[[bool], AnyTimeline]) -> AnyTimeline:
    """`read` is first told to parse only what is near the window. If that fails, the whole file shows why."""
    if (options.day or options.hours) and Path(path).is_file():
        with contextlib.suppress(InputError):
            return read(True)
    return read(False)


def _common_zone(pieces: list[Piece]) -> Zone | None:
    """The files of a zip may each have one offset, on either side of a change of the clocks."""
    if len({piece.times.zone for piece in pieces}) == 1:
        return pieces[0].times.zone
    edges = [(float(piece.times.time_s[i]), piece.times.zone) for piece in pieces for i in (0, -1)]
    instants_s, offsets_s = np.array([(instant_s, offset_s(instant_s, zone)) for instant_s, zone in edges]).T
    return zone_of_offsets(instants_s, offsets_s, None) or UTC
