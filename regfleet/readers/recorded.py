"""Rows that follow each other in time, as in a signal or a log: streamed into arrays, and their times put right."""

import datetime as dt
from collections.abc import Callable, Sequence

import numpy as np

from common.errors import InputError
from common.markets.clock import DAY_S
from common.markets.timeline import MAX_SAMPLES
from common.numerics.arrays import FloatArray
from regfleet.readers.sheet import Block, Sheet
from regfleet.readers.times import Stamps, TimeColumn, Times, typical_step

SNIFFED_ROWS = 200_000


def gather(
    sheet: Sheet, column: TimeColumn | None, watched: Sequence[int], read: Callable[[Block], Sequence[FloatArray]]
) -> tuple[Stamps, FloatArray] | None:
    """The stamps of all rows of data, and what `read` gives for them. A number in a `watched` column shows data."""
    # They grow in place, whereas joining blocks would copy them.
    buffers, count = [bytearray() for _ in range(5)], 0
    parts: list[np.ndarray] = []
    for block in sheet.blocks():
        if column:
            stamps = column.read(block, watched)
        values = np.array(read(block))
        if not column:
            values = values[:, block.drop_remarks(np.isfinite(values).sum(axis=0) == 0, None, watched)]
            stamps = Stamps(block.rows, *(np.zeros(len(block.rows), kind) for kind in ("f8", "i4", "u1")))
        parts = [*stamps, values.T]
        for buffer, part in zip(buffers, parts, strict=True):
            buffer.extend(part.tobytes())
        if (count := count + len(block.rows) * len(watched)) > MAX_SAMPLES:
            raise sheet.error(f"it has more than {MAX_SAMPLES:,} samples, the limit. Split it.")
    if not count:
        return None
    *arrays, values = (np.frombuffer(buffer, part.dtype) for buffer, part in zip(buffers, parts, strict=True))
    return Stamps._make(arrays), values.reshape(len(arrays[0]), -1).T


def in_order(
    column: TimeColumn, stamps: Stamps, values: FloatArray, order: str | None, mend: str, wanted: dt.date | None = None
) -> Times:
    """Oldest first, running on past midnight, and without the rows whose time is spoiled beyond mending."""
    dates = stamps.dates
    lone = 1 + np.flatnonzero((dates[1:-1] != dates[:-2]) & (dates[:-2] == dates[2:]) & (dates[2:] > 0))
    for index in lone[~np.isnan(stamps.clock_s[lone])][:100].tolist():
        if not np.isnan(stamps.clock_s[index - 1]):
            number, dates[index], stamps.clock_s[index] = dates[index], dates[index - 1], np.nan
            if number not in dates:
                column.forget_date(number)
    times = column.settle(stamps, order, mend, wanted)
    times.values, time_s = values, times.time_s
    if (time_s[1:] < time_s[:-1]).sum() > max((time_s[1:] > time_s[:-1]).sum(), not times.dated):
        times.keep(slice(None, None, -1))
        times.sheet.notes.append("The newest row comes first, so the rows were read from the bottom up.")
    _mend_times(times)
    if not times.dated:
        times.time_s = times.time_s + DAY_S * np.cumsum(np.diff(times.time_s, prepend=times.time_s[0]) < -DAY_S / 2)
    return times


def spread(times: Times, unit_s: float, step_s: float | None = None) -> None:
    """Times that are cut to whole minutes, as Excel saves them, or to whole seconds, are counted back from the rows."""
    time_s = times.time_s
    if (time_s[:1000] % unit_s).any() or np.diff(time_s[:1000]).all() or (time_s % unit_s).any():
        return
    begins = np.flatnonzero(np.diff(time_s, prepend=-np.inf))
    sizes, follows = np.diff(begins, append=len(time_s)), np.diff(time_s[begins], prepend=-np.inf) == unit_s
    if not step_s and (len(sizes) < 3 or not follows.any()):
        return
    full = round(unit_s / step_s) if step_s else int(np.median(sizes[1:-1]))
    if min(full, sizes.max()) > 1:
        # A minute that starts a stretch lacks its first rows, and any other its last.
        missed = np.where(follows | (len(sizes) == 1), 0, np.maximum(full - sizes, 0))
        position = np.arange(len(time_s)) - np.repeat(begins - missed, sizes)
        times.time_s = time_s + position * unit_s / np.repeat(np.maximum(sizes, full), sizes)
        cause = "have lost their seconds, so each minute" if unit_s == 60 else "are whole seconds, so each second"
        times.sheet.notes.append(f"The times {cause}'s {full} rows were spaced evenly.")


def _mend_times(times: Times) -> None:
    """A row whose time is unreadable or out of line takes the place that its neighbours leave, if they leave one."""
    time_s, sheet = times.time_s, times.sheet
    step_s = typical_step(np.diff(time_s[:SNIFFED_ROWS]))
    back = np.flatnonzero(time_s[1:] <= time_s[:-1])[:10_000]
    odd = np.intersect1d(np.r_[back, back + 1], np.arange(1, len(time_s) - 1)) if len(back) else back
    has_room = np.abs(time_s[odd + 1] - time_s[odd - 1] - 2 * step_s) < 0.4 * step_s
    time_s[odd[has_room & (np.abs(time_s[odd] - time_s[odd - 1] - step_s) > 0.9 * step_s)]] = np.nan
    if not len(bad := np.flatnonzero(np.isnan(time_s))):
        return
    row = int(times.rows[bad].min())
    first = next((sheet.problem(*place) for place in sheet.unread if place[0] == row), None)
    first = first or f"{sheet.table.place}: the time in {sheet.table.row(row)} is out of line with its neighbours"
    more = f" ({len(bad) - 1:,} more rows have such a time)" * (len(bad) > 1)
    if len(bad) > min(max(10, len(time_s) / 20), len(time_s) / 3):
        raise InputError(f"{first}{more}. Mend or delete the row.")
    good = np.flatnonzero(~np.isnan(time_s))
    after = np.searchsorted(good, bad).clip(1, len(good) - 1)
    early, late = good[after - 1], good[after]
    each_s = (time_s[late] - time_s[early]) / (late - early)
    fits = (early < bad) & (bad < late) & (np.abs(each_s - step_s) * (late - early) < 0.4 * step_s)
    time_s[bad[fits]] = (time_s[early] + each_s * (bad - early))[fits]
    times.keep(~np.isnan(time_s))
    done = ["timed by the rows around it"] * bool(fits.any()) + ["left out as a gap"] * (not fits.all())
    sheet.notes.append(f"{first}{more}. The row was {', or else '.join(done)}.")
