"""PJM's mileage ratios: a signal's mileage over RegA's, or over its own mean."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from common.errors import InputError
from common.markets.clock import DAY_S, HOUR_S, format_time
from common.markets.product import Period, total
from common.markets.timeline import Timeline
from common.markets.trace import clock_periods

# RegA usually travels about 5 an hour. Below this it was pinned, and a ratio to it would say nothing.
_LEAST_REGA_MILEAGE_PER_HOUR = 0.1


class _Hour(NamedTuple):
    """`number` counts hours from the signal's first midnight. `repeat` is 1 the second time the clock shows it."""

    first: int
    end: int
    number: int
    repeat: int


def ratios_to_mean(periods: Sequence[Period], mean_per_hour: float | None, notes: list[str]) -> list[float]:
    """Each period's mileage per hour over the mean that is given, or else over that of all these periods."""
    own_per_hour = total(periods, "mileage") * HOUR_S / sum(period.sold_s for period in periods)
    per_hour = mean_per_hour or own_per_hour
    whose = "as given" if mean_per_hour else "which is this run's own mean. --mean-mileage gives PJM's historic one"
    notes.append(f"The mileage ratio is each interval's mileage over {per_hour:.4g} an hour, {whose}.")
    return [total([period], "mileage") * HOUR_S / period.sold_s / per_hour if per_hour else 0.0 for period in periods]


def ratios_to_rega(
    signal: Timeline, steps: Sequence[int], rega: Timeline, market_zone: str, notes: list[str]
) -> list[float]:
    """Each hour's mileage per unit of time over RegA's, for the hours that hold these steps.

    Both are taken within the part of the hour that the signal covers.
    """
    if signal.zone and signal.day and rega.day:
        # PJM publishes RegA in its own time, unnamed.
        rega = (rega if rega.zone else rega.in_zone(market_zone)).in_zone(signal.zone)
    every = _hours_of(signal)
    hours = [every[at - 1] for at in np.searchsorted([hour.first for hour in every], steps, "right")]
    otherwise = "Give the RegA signal of the same hours, or a fixed --mileage-ratio."
    if signal.day and rega.day:
        shift_days, how = (signal.day - rega.day).days, "the same hours"
    else:
        shift_days, how = int(rega.time_s[0] // DAY_S - signal.time_s[0] // DAY_S), "first day with first day"
    rega_hours = {(hour.number - 24 * shift_days, hour.repeat): hour for hour in _hours_of(rega)}

    own, theirs, shares = [], [], []
    for hour in hours:
        match = rega_hours.get((hour.number, hour.repeat)) or rega_hours.get((hour.number, 0)) or _Hour(0, 0, 0, 0)
        span_s = signal.time_s[[hour.first, hour.end - 1]] + shift_days * DAY_S
        first, last = match.first + np.searchsorted(rega.time_s[match.first : match.end], span_s, "right") - 1
        first = max(first, match.first)
        own_s, rega_s = (hour.end - hour.first) * signal.step_s, (last + 1 - first) * rega.step_s
        if rega_s < own_s / 2:
            covers = f"{format_time(rega.time_s[0], rega.day)} to {format_time(rega.time_s[-1], rega.day)}"
            raise InputError(
                f"{rega.source}: RegA covers less than half of the signal's hour {_label(hour, signal)}. "
                f"It runs from {covers}. {otherwise}"
            )
        own.append(_mileage(signal, hour.first, hour.end))
        theirs.append(_mileage(rega, first, last + 1) * own_s / rega_s)
        shares.append(own_s / HOUR_S)

    moved = [mileage >= _LEAST_REGA_MILEAGE_PER_HOUR * share for mileage, share in zip(theirs, shares, strict=True)]
    if not any(moved):
        raise InputError(f"{rega.source}: RegA's mileage is 0 or nearly so, which gives no ratio. {otherwise}")
    usual = math.fsum(np.compress(moved, own)) / math.fsum(np.compress(moved, theirs))
    notes.append(f"The mileage ratio is measured each hour against {rega.source} ({how}), and is {usual:.2f} overall.")
    if np.allclose(own, theirs):
        notes.append("RegA's mileage equals the signal's in every hour. Check that --rega is not the same signal.")
    if still := [_label(hour, signal) for hour, ok in zip(hours, moved, strict=True) if not ok]:
        more = f" and {len(still) - 1} more" if len(still) > 1 else ""
        notes.append(f"RegA's mileage is 0 or nearly so in the hour from {still[0]}{more}: the overall ratio is used.")
    return [mine / other if ok else usual for mine, other, ok in zip(own, theirs, moved, strict=True)]


def _mileage(signal: Timeline, first: int, end: int) -> float:
    """The distance that the signal travels over these steps, counting the move into the first but not over a gap."""
    start = max(first - 1, 0)
    moves = np.abs(np.diff(signal.values[start:end]))
    return float(moves[np.diff(signal.time_s[start:end]) < 1.5 * signal.step_s].sum())


def _hours_of(signal: Timeline) -> list[_Hour]:
    seen: Counter[int] = Counter()
    hours = []
    for first, end in clock_periods(signal.time_s):
        number = int(round(signal.time_s[first], 3) // HOUR_S)
        hours.append(_Hour(first, end, number, seen[number]))
        seen[number] += 1
    return hours


def _label(hour: _Hour, signal: Timeline) -> str:
    return format_time(hour.number * HOUR_S, signal.day)
