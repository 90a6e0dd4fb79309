"""The bid and the product, period by period."""

import bisect
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from common.numerics.arrays import FloatArray

# Times are sums of steps, so one that should equal a period's start may fall a rounding error short of it.
_ROUNDING_S = 1e-4


class Period(NamedTuple):
    """What is sold from `start_s`, on the signal's clock, until the next period. A bid of 0 sits the period out."""

    start_s: float
    bid_kw: float
    product: str


class Schedule:
    """Periods in order of time. Nothing is bid before the first, and the last never ends."""

    def __init__(self, periods: Sequence[Period]) -> None:
        first = periods[0]
        before = [Period(-math.inf, 0.0, first.product)] if first.start_s > -math.inf else []
        self.periods = (*before, *periods)
        self._starts_s = [period.start_s - _ROUNDING_S for period in self.periods]

    @classmethod
    def constant(cls, bid_kw: float, product: str) -> "Schedule":
        return cls([Period(-math.inf, bid_kw, product)])

    @property
    def products(self) -> list[str]:
        return list(dict.fromkeys(period.product for period in self.periods))

    @property
    def largest_bid_kw(self) -> float:
        return max(period.bid_kw for period in self.periods)

    def at(self, time_s: float) -> Period:
        return self.periods[self._index(time_s)]

    def end_s(self, time_s: float) -> float:
        """When the period in force at `time_s` ends."""
        after = self._index(time_s) + 1
        return self.periods[after].start_s if after < len(self.periods) else math.inf

    def between(self, first_s: float, last_s: float) -> tuple[Period, ...]:
        """The period in force at `first_s`, and those that begin up to `last_s`."""
        return self.periods[self._index(first_s) : self._index(last_s) + 1]

    def bids_kw(self, time_s: FloatArray) -> FloatArray:
        bids_kw = np.array([period.bid_kw for period in self.periods], dtype=np.float64)
        return bids_kw[np.searchsorted(self._starts_s, time_s, side="right") - 1]

    def with_bid(self, bid_kw: float, given_s: float) -> "Schedule":
        """With another bid for the period in force at `given_s`. Later periods keep their own."""
        periods, index = list(self.periods), self._index(given_s)
        periods[index] = periods[index]._replace(bid_kw=bid_kw)
        return Schedule(periods)

    def _index(self, time_s: float) -> int:
        return bisect.bisect_right(self._starts_s, time_s) - 1
