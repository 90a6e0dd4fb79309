"""Find the time that a signal skips, and fill it if asked."""

import datetime as dt
from dataclasses import replace

import numpy as np

from common.errors import InputError
from common.markets.signal import DAY_S, HOUR_S, MAX_SAMPLES, Signal, format_time
from regfleet.readers.daylight_saving import autumn_day, is_clock_change

GAP_CHOICES = ("refuse", "skip", "hold", "linear", "zero")
_FILLED_WITH = {"hold": "the last value", "linear": "a straight line", "zero": "zeros"}


class GapError(InputError):
    """Samples are missing within a day, and the user has not said what to do about it."""


def find_gaps(signal: Signal) -> tuple[np.ndarray, np.ndarray]:
    """The samples after which time is skipped: within a day, and from one day to another.

    The second kind is no fault, since a file may hold chosen days, or only the evening of each.
    """
    time_s, step_s = signal.time_s, signal.step_s
    jumps = np.flatnonzero(np.diff(time_s) > 1.5 * step_s)
    hour_long = jumps[np.abs(time_s[jumps + 1] - time_s[jumps] - step_s - HOUR_S) < 0.01]
    jumps = np.setdiff1d(
        jumps, [i for i in hour_long if is_clock_change(time_s[i] + step_s, time_s[i + 1], signal.day)]
    )
    same_day = time_s[jumps] // DAY_S == time_s[jumps + 1] // DAY_S
    return jumps[same_day].astype(np.intp), jumps[~same_day].astype(np.intp)


def missing_samples(signal: Signal, gaps: np.ndarray) -> np.ndarray:
    return np.asarray(np.round((signal.time_s[gaps + 1] - signal.time_s[gaps]) / signal.step_s) - 1, dtype=np.intp)


def describe_gaps(signal: Signal, gaps: np.ndarray) -> str:
    """Such as `2 gaps (31 samples missing), the first from 18:00:02 to 18:01:00`."""
    begin = format_time(signal.time_s[gaps[0]] + signal.step_s, signal.day)
    end = format_time(signal.time_s[gaps[0] + 1], signal.day)
    missing = int(missing_samples(signal, gaps).sum())
    samples = f"({missing:,} sample{'s' * (missing > 1)} missing)"
    count = f"1 gap {samples}" if len(gaps) == 1 else f"{len(gaps):,} gaps {samples}, the first"
    return f"{count} from {begin} to {end}"


def fill_gaps(signal: Signal, how: str) -> tuple[Signal, np.ndarray]:
    """The signal with its gaps within days filled, and for each sample the index of the real one at or before it."""
    gaps, _ = find_gaps(signal)
    repeats = np.ones(len(signal), dtype=np.intp)
    repeats[gaps] += missing_samples(signal, gaps)
    if repeats.sum() > MAX_SAMPLES:
        raise InputError(f"{signal.source}: filled, it would have more than {MAX_SAMPLES:,} samples, the limit.")
    origin = np.repeat(np.arange(len(signal)), repeats)
    steps_since = np.arange(len(origin)) - (np.cumsum(repeats) - repeats)[origin]
    values = signal.values[origin]
    if how == "zero":
        values[steps_since > 0] = 0
    elif how == "linear":
        values += np.diff(signal.values, append=0)[origin] * steps_since / repeats[origin]
    return replace(signal, values=values, time_s=signal.time_s[origin] + steps_since * signal.step_s), origin


def filled_note(signal: Signal, filled: np.ndarray, how: str) -> list[str]:
    """`filled` marks the samples that were made up."""
    if not filled.any():
        return []
    first = format_time(signal.time_s[filled.argmax()], signal.day)
    return [f"Gaps were filled with {_FILLED_WITH[how]}: {filled.sum():,} of the samples, the first at {first}."]


def calendar_notes(signal: Signal, breaks: np.ndarray) -> list[str]:
    """Say where days do not join, and where the autumn's repeated hour is absent."""
    notes = []
    if len(breaks):
        notes.append(f"The days run one after another, unfilled, across {describe_gaps(signal, breaks)}.")
    if signal.day:
        last_day = signal.day + dt.timedelta(signal.time_s[-1] // DAY_S)
        for day in map(autumn_day, range(signal.day.year, last_day.year + 1)):
            midnight_s = (day - signal.day).days * DAY_S
            clock_s = signal.time_s[(signal.time_s >= midnight_s) & (signal.time_s < midnight_s + DAY_S)] - midnight_s
            if len(clock_s) and clock_s[-1] >= 2 * HOUR_S and (np.diff(clock_s) > 0).all() and clock_s[0] < 2 * HOUR_S:
                notes.append(
                    f"{day} is a daylight-saving day of 25 hours, but the file has no repeated hour. "
                    "An hour is missing, and times after 02:00 may be an hour off."
                )
    return notes
