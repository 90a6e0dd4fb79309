"""Which bids to try: an even sweep, then halving towards the best."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from common.battery.module import Module
from common.errors import InputError
from common.fleet.fleet import Fleet

FIRST_BIDS = 8
# Halving stops when the best bid's neighbours are this close, as a share of the sweep's width.
_RESOLUTION = 0.02


class Tried(Protocol):
    @property
    def bid_kw(self) -> float: ...
    @property
    def profit_usd(self) -> float: ...
    @property
    def score(self) -> float: ...


Trial = TypeVar("Trial", bound=Tried)


@dataclass(frozen=True)
class BidRange:
    """The bids to search. Between its ends they are multiples of `increment_kw`."""

    low_kw: float
    high_kw: float
    increment_kw: float

    def rounded(self, bid_kw: float) -> float:
        return round(round(bid_kw / self.increment_kw) * self.increment_kw, 9)

    def first_bids(self) -> list[float]:
        between = map(self.rounded, np.linspace(self.low_kw, self.high_kw, FIRST_BIDS)[1:-1].tolist())
        return sorted({self.low_kw, self.high_kw, *(bid for bid in between if self.low_kw < bid < self.high_kw)})


def fleet_power_kw(fleet: Fleet) -> float:
    """What the fleet can deliver at half charge. Charging reaches further, because the loss adds to it."""
    return sum(
        min(sum(map(_discharge_kw, site.modules)), math.inf if site.max_power_kw is None else site.max_power_kw)
        for site in fleet.sites
    )


def bid_range(power_kw: float, min_bid_kw: float | None, max_bid_kw: float | None) -> BidRange:
    """By default from an eighth of the fleet's power to all of it, in round numbers."""
    for flag, value in (("--min-bid-kw", min_bid_kw), ("--max-bid-kw", max_bid_kw)):
        if value is not None and not 0.001 <= value <= 1e9:
            raise InputError(f"{flag} is {value:g}, but it must be from 0.001 to 1e9.")
    top_kw = max_bid_kw or power_kw
    if top_kw < 0.001:
        raise InputError("The fleet can deliver no power, so there is nothing to bid. Check its max_power_kw values.")
    if min_bid_kw is not None and min_bid_kw > top_kw:
        limit = "--max-bid-kw is" if max_bid_kw else "the fleet can deliver"
        raise InputError(f"--min-bid-kw is {min_bid_kw:g}, but {limit} only {top_kw:g}.")
    increment_kw = 10.0 ** math.floor(math.log10(max(top_kw - (min_bid_kw or 0), top_kw / 100) / 20))
    high_kw = max_bid_kw or round(top_kw // increment_kw * increment_kw, 9)
    low_kw = min_bid_kw or round(round(high_kw / FIRST_BIDS / increment_kw) * increment_kw, 9)
    return BidRange(low_kw, max(high_kw, low_kw), increment_kw)


def best(trials: Sequence[Trial], min_score: float) -> Trial | None:
    """The most profitable trial that meets the floor. Of equals, the first."""
    return max((trial for trial in trials if trial.score >= min_score), key=lambda each: each.profit_usd, default=None)


def search(
    first_bids: Sequence[float], bids: BidRange, min_score: float, try_bids: Callable[[list[float]], list[Trial]]
) -> list[Trial]:
    """Every trial made, by rising bid. While no bid meets the floor, it closes in on the highest score instead."""
    trials: list[Trial] = []
    untried = list(first_bids)
    while untried:
        trials = sorted(trials + try_bids(untried), key=lambda trial: trial.bid_kw)
        tried = [trial.bid_kw for trial in trials]
        at = tried.index((best(trials, min_score) or max(trials, key=lambda trial: trial.score)).bid_kw)
        untried = [
            middle
            for low, high in itertools.pairwise(tried[max(at - 1, 0) : at + 2])
            if high - low > _RESOLUTION * (bids.high_kw - bids.low_kw)
            and low < (middle := bids.rounded((low + high) / 2)) < high
        ]
    return trials


def _discharge_kw(module: Module) -> float:
    terminal_v = module.k0_v + module.k1_v / 2 - module.switching_drop_v - module.resistance_ohm * module.current_a
    power_kw = max(terminal_v * module.current_a / 1000 - module.fixed_loss_kw, 0.0)
    return power_kw if module.max_power_kw is None else min(power_kw, module.max_power_kw)
