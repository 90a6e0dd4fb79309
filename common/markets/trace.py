"""What a fleet did, step by step, as a product judges it."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from common.markets.clock import HOUR_S
from common.markets.timeline import Timeline
from common.numerics.arrays import FloatArray

_BLOCK_STEPS = 1 << 16
# A live clock may run this much late between two steps without making a gap.
_JITTER_S = 10.0


class Ticks(NamedTuple):
    """Frequency and response at moments that need not be even, and may be closer than the steps."""

    time_s: FloatArray
    frequency_hz: FloatArray
    response_kw: FloatArray


@dataclass(frozen=True, eq=False)
class Trace:
    """A value per step, and NaN where it is unknown.

    `signal` is the request per unit of the bid, which is 0 while the product is not sold. `asked_kw` and `response_kw`
    are target and output less the basepoint. `stored_kwh` is at the meter, and belongs between its two neighbours.
    """

    step_s: float
    time_s: FloatArray
    bid_kw: FloatArray
    signal: FloatArray
    asked_kw: FloatArray
    response_kw: FloatArray
    basepoint_kw: FloatArray
    frequency_hz: FloatArray
    stored_kwh: FloatArray
    stored_low_kwh: FloatArray
    stored_high_kwh: FloatArray
    ticks: Ticks | None = None

    def per_unit(self, power_kw: FloatArray) -> FloatArray:
        """In shares of the bid, and 0 where there is none."""
        shares: FloatArray = np.divide(power_kw, self.bid_kw, out=np.zeros(len(power_kw)), where=self.bid_kw > 0)
        return shares

    def stretches(self) -> list[slice]:
        """The runs of steps that have a bid, with no gap in time."""
        intervals_s, sold = np.diff(self.time_s), self.bid_kw > 0
        broken = (intervals_s < 0) | (intervals_s > self.step_s + _JITTER_S) | (sold[1:] != sold[:-1])
        cuts = [0, *(np.flatnonzero(broken) + 1).tolist(), len(sold)]
        return [slice(first, end) for first, end in itertools.pairwise(cuts) if sold[first]]

    def outside_band(self) -> NDArray[np.bool_]:
        """Where the stored energy is known to be beyond its band, by more than a log's rounding."""
        beyond_kwh = np.maximum(self.stored_low_kwh - self.stored_kwh, self.stored_kwh - self.stored_high_kwh)
        return (beyond_kwh > 1e-3) & (self.bid_kw > 0)


def exact_response(signal: Timeline, bid_kw: float = 1000.0) -> Trace:
    """What a fleet with no limit and no delay would make of a signal."""
    bids_kw, zero, unknown = (np.broadcast_to(value, len(signal)) for value in (bid_kw, 0.0, np.nan))
    power_kw, unknowns = signal.values * bid_kw, (unknown, unknown, unknown, unknown)
    return Trace(signal.step_s, signal.instants_s, bids_kw, signal.values, power_kw, power_kw, zero, *unknowns)


def clock_periods(time_s: FloatArray, period_s: float = HOUR_S) -> list[tuple[int, int]]:
    """The first step and the end of every period of the clock, in order. One that the clock repeats is listed twice."""
    cuts = [0]
    for offset, block in blocks(time_s):
        new_period = (np.diff(period_number(block, period_s)) != 0) | (np.diff(block) < 0)
        cuts.extend((offset + 1 + np.flatnonzero(new_period)).tolist())
    return list(itertools.pairwise([*cuts, len(time_s)])) if len(time_s) else []


def period_number(time_s: FloatArray, period_s: float) -> FloatArray:
    # A sum of steps may fall a rounding error short of the boundary that it stands for.
    return (time_s + 1e-4) // period_s


def blocks(time_s: FloatArray) -> Iterator[tuple[int, FloatArray]]:
    """Slices that overlap by one step, so that a year of steps needs no temporary array of its length."""
    for offset in range(0, len(time_s), _BLOCK_STEPS):
        yield offset, time_s[offset : offset + _BLOCK_STEPS + 1]


def trailing_max(values: FloatArray, back: int) -> FloatArray:
    """The largest of each value and the `back` before it, by doubling the reach."""
    most, reach = values.copy(), 0
    while reach < min(back, len(values)):
        shift = min(reach + 1, back - reach)
        most[shift:] = np.maximum(most[shift:], most[:-shift])
        reach += shift
    return most


def trailing_min(values: FloatArray, back: int) -> FloatArray:
    return -trailing_max(-values, back)
