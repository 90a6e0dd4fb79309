"""One bid's simulation, and the bar that it must clear to be recommended."""

from dataclasses import dataclass
from typing import Any

from common.errors import InputError
from common.fleet.fleet import Fleet
from common.markets.frequency import Frequency
from common.markets.product import Product
from common.markets.signal import Signal
from common.numerics.arrays import FloatArray
from regfleet.api import simulate
from regfleet.money.market import Market
from regfleet.studies.sweep import Progress

DEFAULT_MAX_MISSED = 0.005


@dataclass(frozen=True, eq=False)
class Trial:
    """What is kept of a simulation. `faults` are why its bid cannot be recommended: score, missed or rules.

    `missed_share` is the mismatch over the throughput, and at most 1.
    """

    bid_kw: float
    missed_share: float
    faults: tuple[str, ...]
    summary: dict[str, Any]
    module_aging_usd: FloatArray

    @property
    def profit(self) -> float:
        return float(self.summary["money"]["profit"])

    @property
    def score(self) -> float | None:
        score: float | None = self.summary["score"]
        return score

    @property
    def eligible(self) -> bool:
        return not self.faults

    @property
    def promise(self) -> tuple[float, ...]:
        return -len(self.faults), (self.score or 0.0) * ("score" in self.faults), -round(self.missed_share, 9)


@dataclass(frozen=True)
class Bar:
    product: Product
    min_score: float
    max_missed: float

    @classmethod
    def of(cls, product: Product, min_score: float | None, max_missed: float) -> "Bar":
        """The floor for the score is never below that at which the market stops buying."""
        if min_score is not None and not 0 <= min_score <= 1:
            raise InputError(f"--min-score is {min_score:g}, but it is a fraction from 0 to 1, such as 0.75.")
        if min_score and not product.score_name:
            raise InputError(f"--min-score has no effect, since {product.name} has no score.")
        if not 0 <= max_missed <= 1:
            raise InputError(
                f"--max-missed is {max_missed:g}, but it is a fraction from 0 to 1, such as 0.005 or 0.5%."
            )
        if min_score is None:
            min_score = product.least_score or product.qualifying_score or 0.0
        return cls(product, max(min_score, product.least_score), max_missed)

    def faults(self, summary: dict[str, Any], missed_share: float) -> tuple[str, ...]:
        low = (summary["score"] or 0.0) < self.min_score
        found = {
            "score": low,
            "missed": missed_share > self.max_missed + 1e-9,
            "rules": not low and not self.product.may_be_sold(summary["compliance"]),
        }
        return tuple(name for name, at_fault in found.items() if at_fault)


def try_bid(signal: Signal | Frequency, market: Market, bar: Bar, fleet: Fleet, progress: Progress) -> Trial:
    result = simulate(fleet, signal, market=market, progress=progress)
    summary, missed_kwh = result.summary, result.summary["mismatch_kwh"]
    missed_share = missed_kwh / max(summary["throughput_kwh"], missed_kwh, 1e-9)
    aging_usd = result.history.modules[-1]["aging_usd"].copy()
    return Trial(fleet.require_bid_kw(), missed_share, bar.faults(summary, missed_share), summary, aging_usd)
