"""Cut a table into pieces of evenly spaced samples: one for its value column, or one for each day's column."""

from dataclasses import dataclass

import numpy as np

from common.markets.clock import DAY_S, Zone, format_instant, format_time, local_day, to_wall_s
from common.numerics.arrays import FloatArray
from regfleet.readers.daylight_saving import changes_between
from regfleet.readers.samples.columns import Columns, IntArray
from regfleet.readers.samples.grid import put_on_grid
from regfleet.readers.samples.subject import Reading
from regfleet.readers.samples.times import Timed, from_wall, midnights_s, time_rows


@dataclass
class Piece:
    """Samples from one column, with times as in `Timed`."""

    source: Columns
    column: int
    rows: IntArray
    time_s: FloatArray
    values: FloatArray
    step_s: float
    dated: bool
    zone: Zone | None
    notes: tuple[str, ...] = ()

    def keep(self, which: np.ndarray | slice) -> None:
        self.rows, self.time_s, self.values = self.rows[which], self.time_s[which], self.values[which]

    def cell(self, index: int) -> str:
        return self.source.table.cell(int(self.rows[index]), self.column)


def lay_out(columns: Columns, reading: Reading, published: Zone | None = None) -> list[Piece]:
    """A piece for each value column, without its empty cells. What was inferred is added to `columns.notes`."""
    layout, table = columns.layout, columns.table
    timed = time_rows(columns, reading, published)
    step_s = put_on_grid(timed, reading)
    if layout.days:
        starts_s = midnights_s(
            columns, layout.days, [table.cell(layout.heading_row, c) for c in layout.values], reading
        )
        clock_s = to_wall_s(timed.time_s, timed.zone if timed.dated else None)
        clock_s -= clock_s[0] // DAY_S * DAY_S
        pieces = [
            Piece(columns, column, timed.rows, clock_s + start_s, values, step_s, True, timed.zone)
            for column, start_s, values in zip(layout.values, starts_s, timed.values, strict=True)
        ]
    else:
        samples = (timed.rows, timed.time_s, timed.values[0])
        pieces = [Piece(columns, layout.values[0], *samples, step_s, timed.dated, timed.zone)]
    for piece in pieces:
        _trim(piece, is_day=bool(layout.days))
    if empty := [layout.label(piece.column) for piece in pieces if not len(piece.rows)]:
        columns.notes.append(f"Days with no values were left out: {', '.join(empty[:5])}{', …' * (len(empty) > 5)}.")
    return [piece for piece in pieces if len(piece.rows)]


def _trim(piece: Piece, is_day: bool) -> None:
    """Drop empty cells and the midnight that closes a day, and give a day's column its instants."""
    rows = piece.rows
    if (empty := np.isnan(piece.values)).any():
        piece.keep(~empty)
    if not len(piece.rows):
        return
    blank_ends = rows[0] != piece.rows[0] or rows[-1] != piece.rows[-1]
    moved = is_day and _change_clocks(piece)
    zone = piece.zone if piece.dated and not is_day else None
    joined = np.abs(np.diff(piece.time_s) - piece.step_s) < 1e-3
    lasts = 1 + np.flatnonzero(joined & ~np.append(joined[1:], False))
    if len(closing := lasts[to_wall_s(piece.time_s[lasts], zone) % DAY_S == 0]):
        piece.keep(np.delete(np.arange(len(piece.rows)), closing))
    first_s, last_s = piece.time_s[0], piece.time_s[-1]
    whole_day = is_day and first_s % DAY_S == 0 and (last_s + piece.step_s) % DAY_S == 0
    if blank_ends and not moved and not whole_day:
        first, last = (format_instant(time_s, zone, piece.dated) for time_s in (first_s, last_s))
        label = piece.source.layout.label(piece.column)
        piece.notes += (f"Column {label} begins or ends with empty cells, so it runs from {first} to {last}.",)
    if is_day:
        timed = Timed(piece.source, piece.rows, piece.time_s, piece.values, True, None)
        piece.time_s = from_wall(piece.time_s, piece.zone, timed)


def _change_clocks(piece: Piece) -> bool:
    """PJM's rows count the time since midnight, which on two days of the year is not what the clock shows."""
    midnight_s = piece.time_s[0] // DAY_S * DAY_S
    for wall_s, shift_s in changes_between(midnight_s, midnight_s + DAY_S - 1, piece.zone):
        if -1.001 * piece.step_s < piece.time_s[-1] - midnight_s - (DAY_S - shift_s) <= 0:
            piece.time_s = piece.time_s + shift_s * (piece.time_s >= wall_s)
            piece.notes += (
                f"{local_day(wall_s, None)} is a daylight-saving day of {24 - shift_s / 3600:g} hours: its rows from "
                f"{format_time(wall_s, None)[:5]} on are timed an hour {'later' if shift_s > 0 else 'earlier'}, "
                "as the clocks were.",
            )
            return True
    return False
