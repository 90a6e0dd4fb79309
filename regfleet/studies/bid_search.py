"""Which bids to try: an even sweep, then halving towards the best."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from common.errors import InputError

FIRST_BIDS = 8
# Halving stops when the best bid's neighbours are this close, as a share of the sweep's width.
_RESOLUTION = 0.02


class Tried(Protocol):
    @property
    def bid_kw(self) -> float: ...
    @property
    def profit(self) -> float: ...
    @property
    def eligible(self) -> bool: ...
    @property
    def promise(self) -> tuple[float, ...]: ...


Trial = TypeVar("Trial", bound=Tried)


@dataclass(frozen=True)
class BidRange:
    """The bids to search. Between its ends they are multiples of `increment_kw`, and if `whole` all are."""

    low_kw: float
    high_kw: float
    increment_kw: float
    whole: bool = False

    def holds(self, bid_kw: float) -> bool:
        return self.low_kw <= bid_kw <= self.high_kw and not (self.whole and bid_kw % self.increment_kw)

    def rounded(self, bid_kw: float) -> float:
        return round(round(bid_kw / self.increment_kw) * self.increment_kw, 9)

    def first_bids(self) -> list[float]:
        between = map(self.rounded, np.linspace(self.low_kw, self.high_kw, FIRST_BIDS)[1:-1].tolist())
        return sorted({self.low_kw, self.high_kw, *(bid for bid in between if self.low_kw < bid < self.high_kw)})


def bid_range(
    power_kw: float, min_bid_kw: float | None, max_bid_kw: float | None, limit: str = "the fleet can deliver"
) -> BidRange:
    """By default from an eighth of the fleet's power to all of it, in round numbers."""
    for flag, value in (("--min-bid-kw", min_bid_kw), ("--max-bid-kw", max_bid_kw)):
        if value is not None and not 0.001 <= value <= 1e9:
            raise InputError(f"{flag} is {value:g}, but it must be from 0.001 to 1e9.")
    top_kw = max_bid_kw or power_kw
    if top_kw < 0.001:
        raise InputError("The fleet can deliver no power, so there is nothing to bid. Check its max_power_kw values.")
    if min_bid_kw is not None and min_bid_kw > top_kw:
        limit = "--max-bid-kw is" if max_bid_kw else limit
        raise InputError(f"--min-bid-kw is {min_bid_kw:g}, but {limit} only {top_kw:g}.")
    increment_kw = 10.0 ** math.floor(math.log10(max(top_kw - (min_bid_kw or 0), top_kw / 100) / 20))
    high_kw = max_bid_kw or round(top_kw // increment_kw * increment_kw, 9)
    low_kw = min_bid_kw or round(round(high_kw / FIRST_BIDS / increment_kw) * increment_kw, 9)
    return BidRange(low_kw, max(high_kw, low_kw), increment_kw)


def whole_bids(step_kw: float, most_kw: float, min_bid_kw: float | None, max_bid_kw: float | None) -> BidRange | None:
    """The market's own multiples. None if it has none, none fits, or the user names an end that is no multiple."""
    if not step_kw or any(end_kw % step_kw for end_kw in (min_bid_kw, max_bid_kw) if end_kw):
        return None
    high_kw = max_bid_kw or most_kw // step_kw * step_kw
    low_kw = min_bid_kw or max(round(high_kw / FIRST_BIDS / step_kw), 1) * step_kw
    return BidRange(low_kw, high_kw, step_kw, whole=True) if low_kw <= high_kw else None


def best(trials: Sequence[Trial]) -> Trial | None:
    """The most profitable trial that may be recommended. Of equals, the first."""
    return max((trial for trial in trials if trial.eligible), key=lambda trial: trial.profit, default=None)


def closest(trials: Sequence[Trial]) -> Trial:
    """The best, or the most promising while none may be recommended."""
    return best(trials) or max(trials, key=lambda trial: trial.promise)


def search(first_bids: Sequence[float], bids: BidRange, try_bids: Callable[[list[float]], list[Trial]]) -> list[Trial]:
    """Every trial made, by rising bid."""
    trials: list[Trial] = []
    untried = list(first_bids)
    while untried:
        trials = sorted(trials + try_bids(untried), key=lambda trial: trial.bid_kw)
        tried = [trial.bid_kw for trial in trials]
        at = tried.index(closest(trials).bid_kw)
        untried = [
            middle
            for low, high in itertools.pairwise(tried[max(at - 1, 0) : at + 2])
            if high - low > _RESOLUTION * (bids.high_kw - bids.low_kw)
            and low < (middle := bids.rounded((low + high) / 2)) < high
        ]
    return trials
