"""Put a table's rows on an even grid of time."""

import numpy as np

from common.errors import InputError
from common.markets.clock import DAY_S, HOUR_S, offset_s
from common.markets.timeline import check_step
from common.numerics.arrays import FloatArray
from regfleet.readers.recorded import SNIFFED_ROWS
from regfleet.readers.samples.options import ReadOptions
from regfleet.readers.times import Times, typical_step
from regfleet.readers.zones import is_clock_change

# How far, in steps, a signal's time may be from the grid.
_JITTER = 0.4
# How far a meter's clock may be set back, as when it is synchronised.
_MOST_SETBACK_S = 60.0


def put_on_grid(times: Times, options: ReadOptions) -> float:
    """Move the times onto the grid, drop rows that repeat, and return the sample period."""
    if not options.subject.measured:
        _drop_copies(times)
    given_s = options.step_s
    step_s = _rounded(typical_step(np.diff(times.time_s[:SNIFFED_ROWS]))) or given_s or options.subject.step_s
    if given_s and not times.dated and step_s == 60 * given_s:
        times.time_s, step_s = times.time_s / 60, given_s  # What looked like HH:MM was MM:SS.
    try:
        check_step(step_s)
    except InputError as error:
        raise times.sheet.error(str(error)) from None
    if options.subject.measured:
        step_s = given_s or step_s
        grid_s = _nearest_slots(times, step_s, bool(given_s))
    else:
        grid_s, step_s = _counted_slots(times, step_s, given_s)
    first_s = times.time_s[0]
    grid_s *= step_s
    lead_s = times.time_s - grid_s
    early_s, late_s = lead_s.min() - first_s, lead_s.max() - first_s
    del lead_s
    start_s = round(first_s, 3 if max(-early_s, late_s) < 5e-4 or step_s < 1 else 0)
    if (moved_s := max(abs(first_s - start_s + off_s) for off_s in (early_s, late_s))) > 0.05 * step_s:
        times.sheet.notes.append(
            f"The times are uneven, and were moved by up to {moved_s:.2g} s onto {step_s:g} s steps."
        )
    grid_s += start_s
    times.time_s = grid_s
    return step_s


def _rounded(step_s: float) -> float:
    """The round period that a measured one stands for."""
    for period_s, tolerance in ((float(round(step_s)), 0.02), (float(f"{step_s:.2g}"), 0.005)):
        if abs(period_s - step_s) <= tolerance * step_s:
            return period_s
    return round(step_s, 6)


def _counted_slots(times: Times, step_s: float, given_s: float | None) -> tuple[FloatArray, float]:
    """Each row's number of steps from the first, and the period. Every row of a signal is a step of its own."""
    time_s = times.time_s
    steps = np.diff(time_s)
    counts = np.round(steps / step_s)
    wrong = (np.abs(steps - counts * step_s) > _JITTER * step_s) | (counts < 1)
    if not (times.dated and times.zone):
        for i in np.flatnonzero(steps < -HOUR_S / 2)[:1000]:
            wrong[i] = not is_clock_change(time_s[i] + step_s, time_s[i + 1], times.dated)
    if given_s and abs(given_s - step_s) > 1e-9 and not wrong.any() and steps.max(initial=0) < 1.01 * step_s:
        raise times.sheet.error(
            f"its times are {step_s:g} s apart, but --step-s is {given_s:g}. "
            "Leave the option out: a signal runs at its own period."
        )
    if given_s and (wrong.any() or abs(given_s - step_s) > 1e-9):
        step_s, counts = given_s, np.ones(len(steps))
        if (far := np.abs(np.cumsum(steps - step_s)) >= 60).any():
            i = int(far.argmax()) + 1
            raise InputError(
                f"{times.place(i)}: {times.label(i)} is a minute or more from where {step_s:g} s steps would put it. "
                "Check --step-s."
            )
    elif wrong.any():
        raise _uneven(times, int(wrong.argmax()) + 1, step_s)
    return np.concatenate([[0.0], np.cumsum(counts)]), step_s


def _nearest_slots(times: Times, step_s: float, step_given: bool) -> FloatArray:
    """Each row's number of steps from the first. Of a meter's rows that share a step, the first is kept."""
    time_s = times.time_s
    for i in np.flatnonzero(np.abs(np.diff(time_s)) > _MOST_SETBACK_S)[:10_000].tolist():
        if not times.zone and is_clock_change(time_s[i] + step_s, time_s[i + 1], times.dated):
            raise InputError(
                f"{times.place(i + 1)}: the clocks change from {times.label(i)} to {times.label(i + 1)}, but the "
                "times name no zone. Give it, such as --timezone Europe/Berlin."
            )
    slots: FloatArray = time_s - time_s[0]
    slots /= step_s
    slots.round(out=slots)
    if (slots[1:] > slots[:-1]).all():
        return slots
    latest = np.maximum.accumulate(slots)
    if (back := slots < latest - max(_MOST_SETBACK_S / step_s, 1)).any():
        raise _uneven(times, int(back.argmax()), step_s)
    fresh = np.r_[True, slots[1:] > latest[:-1]]
    left_out, first = len(fresh) - int(fresh.sum()), int(fresh.argmin())
    if not step_given and left_out > 0.6 * len(fresh):
        raise InputError(
            f"{times.place(first)}: the time {times.label(first)} repeats, as most do, so the times have lost their "
            "seconds. Use the file as it was downloaded, or save it with the times formatted as hh:mm:ss."
        )
    times.sheet.notes.append(
        f"Rows that share a {step_s:g} s step with another were left out: {left_out:,}, first {times.row(first)}."
    )
    times.keep(fresh)
    return slots[fresh]


def _drop_copies(times: Times) -> None:
    """Drop rows that the next row supersedes: the midnight that closes a day's export, or the same row again."""
    twins = np.flatnonzero(times.time_s[1:] == times.time_s[:-1])
    # Many equal times are not stray copies: they are times cut short, under a signal that stands still.
    if not 0 < len(twins) <= max(1, len(times.time_s) // 10):
        return
    first, second = times.values[:, twins], times.values[:, twins + 1]
    same = ((first == second) | (np.isnan(first) & np.isnan(second))).all(axis=0)
    zone = times.zone if times.dated else None
    at_midnight = np.array([(s + offset_s(s, zone)) % DAY_S == 0 for s in times.time_s[twins].tolist()]) & (twins > 0)
    if len(copies := twins[same & ~at_midnight]):
        row = times.row(copies[0] + 1)
        times.sheet.notes.append(f"Rows that repeat the one above were left out: {len(copies):,}, first {row}.")
    times.keep(np.delete(np.arange(len(times.rows)), twins[same | at_midnight]))


def _uneven(times: Times, i: int, step_s: float) -> InputError:
    before, now, apart_s = times.label(i - 1), times.label(i), times.time_s[i] - times.time_s[i - 1]
    mend = "If the rows are evenly spaced all the same, give their period with --step-s."
    if apart_s < 0:
        problem, mend = f"the time goes back from {before} to {now}", "Sort the rows by time, or mend that one."
        if abs(apart_s - step_s + HOUR_S) < step_s and times.dated:
            mend += " If the clocks changed then, give their zone with --timezone."
    elif apart_s == 0:
        problem = f"the time {now} repeats"
    else:
        problem = f"{now} is {apart_s:g} s after the row before, but the period is {step_s:g} s"
    return InputError(f"{times.place(i)}: {problem}. {mend}")
