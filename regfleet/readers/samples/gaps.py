"""Find the time that a recording skips, and fill it."""

from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from common.errors import InputError
from common.markets.clock import DAY_S, EPOCH, HOUR_S, format_time, local_day
from common.markets.timeline import MAX_SAMPLES, Timeline
from regfleet.readers.zones import changes_between, is_clock_change

AnyTimeline = TypeVar("AnyTimeline", bound=Timeline)
Indexes = NDArray[np.intp]


class GapError(InputError):
    """Samples are missing within a day, and the user has not said what to do about it."""


class Gaps(NamedTuple):
    """The samples after which time is skipped: within a day, and from one day to another.

    The second kind is no fault, since a file may hold chosen days, or only the evening of each.
    """

    within: Indexes
    between: Indexes

    @property
    def all(self) -> Indexes:
        return np.union1d(self.within, self.between)


def find_gaps(samples: Timeline) -> Gaps:
    time_s, instants_s, step_s = samples.time_s, samples.instants_s, samples.step_s
    jumps = np.flatnonzero(np.diff(instants_s) > 1.5 * step_s)
    hour_long = jumps[np.abs(instants_s[jumps + 1] - instants_s[jumps] - step_s - HOUR_S) < 0.01]
    if samples.anchored:
        # An autumn day without its repeated hour, which `calendar_notes` reports.
        excused = hour_long[np.abs(time_s[hour_long + 1] - time_s[hour_long] - step_s) < 0.01].tolist()
    else:
        dated = samples.day is not None
        excused = [i for i in hour_long if is_clock_change(instants_s[i] + step_s, instants_s[i + 1], dated)]
    jumps = np.setdiff1d(jumps, excused).astype(np.intp)
    same_day = time_s[jumps] // DAY_S == time_s[jumps + 1] // DAY_S
    return Gaps(jumps[same_day], jumps[~same_day])


def missing_samples(samples: Timeline, gaps: Indexes) -> Indexes:
    lengths_s = samples.instants_s[gaps + 1] - samples.instants_s[gaps]
    return np.asarray(np.round(lengths_s / samples.step_s) - 1, dtype=np.intp)


def describe_gaps(samples: Timeline, gaps: Indexes) -> str:
    """Such as `2 gaps (31 samples missing), the first from 18:00:02 to 18:01:00`."""
    begin = samples.label(samples.instants_s[gaps[0]] + samples.step_s)
    end = samples.label(samples.instants_s[gaps[0] + 1])
    missing = int(missing_samples(samples, gaps).sum())
    size = f"({missing:,} sample{'s' * (missing > 1)} missing)"
    count = f"1 gap {size}" if len(gaps) == 1 else f"{len(gaps):,} gaps {size}, the first"
    return f"{count} from {begin} to {end}"


def fill_gaps(samples: AnyTimeline, gaps: Indexes, how: str, rest: float) -> tuple[AnyTimeline, Indexes]:
    """With those gaps filled, and for each made-up sample the index of the real one before it.

    `how` is hold, linear or zero, which stands for the value at `rest`.
    """
    missing = missing_samples(samples, gaps)
    if len(samples) + missing.sum() > MAX_SAMPLES:
        raise InputError(f"{samples.source}: filled, it would have more than {MAX_SAMPLES:,} samples, the limit.")
    before = np.repeat(gaps, missing)
    steps = 1 + np.arange(len(before)) - np.repeat(np.cumsum(missing) - missing, missing)
    made = np.full(len(before), rest) if how == "zero" else samples.values[before]
    if how == "linear":
        made += (samples.values[before + 1] - made) * steps / np.repeat(missing + 1, missing)
    filled = replace(samples, values=np.insert(samples.values, before + 1, made))
    time_s = samples.instants_s if samples.anchored else samples.time_s
    time_s = np.insert(time_s, before + 1, time_s[before] + steps * samples.step_s)
    return filled.at_instants(time_s, samples.zone) if samples.anchored else replace(filled, time_s=time_s), before


def calendar_notes(samples: Timeline, breaks: Indexes) -> list[str]:
    """Say where days do not join, and where the autumn's repeated hour is absent."""
    notes = []
    if len(breaks):
        notes.append(f"The days run one after another, unfilled, across {describe_gaps(samples, breaks)}.")
    if samples.day:
        midnight_s = (samples.day - EPOCH).days * DAY_S
        first_s, last_s = (midnight_s + samples.time_s[[0, -1]]).tolist()
        for wall_s, shift_s in changes_between(first_s + 1e-3, last_s, samples.zone):
            near = (samples.time_s >= wall_s - midnight_s - HOUR_S) & (samples.time_s < wall_s - midnight_s)
            if shift_s < 0 and near.any() and (np.diff(samples.time_s[near]) > 0).all() and not samples.fold:
                notes.append(
                    f"{local_day(wall_s, None)} is a daylight-saving day of 25 hours, but the file has no repeated "
                    f"hour. An hour is missing, and times after {format_time(wall_s, None)[:5]} may be an hour off."
                )
    return notes
