"""The seam between the controller and a market. A product is its request, energy rule, score and pay."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from common.markets.clock import HOUR_S
from common.markets.curve import Curve
from common.markets.energy.rule import EnergyRule, Needs
from common.markets.product_settings import ProductSettings
from common.markets.trace import Trace, clock_periods, period_number


@dataclass(slots=True)
class Period:
    """One settlement period in which a product was sold, for `sold_s` seconds at a mean bid of `bid_kw`.

    It covers `steps` steps from `first_step`. `score` rests on `samples`. `figures` are the product's own.
    """

    start_s: float
    first_step: int
    steps: int
    sold_s: float
    bid_kw: float
    score: float | None = None
    samples: int = 0
    figures: dict[str, float] = field(default_factory=dict)

    @property
    def span(self) -> slice:
        return slice(self.first_step, self.first_step + self.steps)

    @property
    def mw_hours(self) -> float:
        return self.bid_kw / 1000 * self.sold_s / HOUR_S


class Terms(NamedTuple):
    """A period's prices per MW and hour by name, and its start in seconds on the market's own wall clock."""

    prices: Mapping[str, float]
    mileage_ratio: float
    wall_s: float


class Finding(NamedTuple):
    """One line of compliance for a reader. `ok` is None where no rule is at stake."""

    label: str
    text: str
    ok: bool | None = None


class Product:
    """Subclass it in a file of its own, and add that to `catalog.py`."""

    title: str
    currency: str
    zone: str | None = None  # of the market's clock
    # The request: a curve, or else the operator's signal. `lag_s` is the lag allowed, if less than a step may matter.
    curve: Curve | None = None
    lag_s: float | None = None
    allowed_delay_s: float | None = None  # how late the answer to frequency may begin, if the market says
    grid: Literal["continental", "gb"] = "continental"  # whose frequency stands in where there is no recording
    needs = Needs()
    bid_step_kw = 0.0  # what bids are multiples of, if the market says
    least_bid_kw = 0.0  # the smallest award, where that is no such multiple
    period_s: float = HOUR_S
    period_name = "hour"
    score_name: str | None = None
    score_parts: tuple[str, ...] = ()  # the figures of an hourly period that make up its score
    qualifying_score: float | None = None
    least_score = 0.0  # below this the product can no longer be sold
    price_names: tuple[str, ...]
    negative_prices = False
    # What a period's mileage is divided by, where it is paid: RegA's, or the signal's own mean.
    mileage: Literal["rega", "mean"] | None = None

    def __init__(self, name: str, settings: ProductSettings) -> None:
        self.name, self.settings = name, settings

    def energy_rule(self, step_s: float) -> EnergyRule:
        raise NotImplementedError

    def judge(self, trace: Trace) -> list[Period]:
        """Every period with a bid. One may depend on three hours before it and on a quarter of an hour after it."""
        raise NotImplementedError

    def compliance(self, periods: Sequence[Period]) -> dict[str, Any]:
        """The figures of summary.json. `compliant` says whether they keep every rule that could be checked."""
        raise NotImplementedError

    def may_be_sold(self, compliance: Mapping[str, Any]) -> bool:
        """Whether a bid that gave these figures can be recommended."""
        return bool(compliance["compliant"])

    def describe(self, compliance: Mapping[str, Any]) -> list[Finding]:
        raise NotImplementedError

    def pay(self, periods: Sequence[Period], terms: Sequence[Terms]) -> list[float]:
        """What each period earns, in the currency of the prices."""
        raise NotImplementedError

    def pay_notes(self, periods: Sequence[Period], labels: Sequence[str]) -> list[str]:
        """Sentences on why periods, which have these labels, earn less than their prices."""
        return []

    def sold_periods(self, trace: Trace) -> Iterator[Period]:
        """The periods that have a bid, yet to be judged."""
        for first, end in clock_periods(trace.time_s, self.period_s):
            bids_kw = trace.bid_kw[first:end]
            if len(sold_kw := bids_kw[bids_kw > 0]):
                start_s = float(period_number(trace.time_s[first : first + 1], self.period_s)[0]) * self.period_s
                # The mean of equal numbers need not equal them.
                bid_kw = float(sold_kw[0] if sold_kw.min() == sold_kw.max() else sold_kw.mean())
                yield Period(start_s, first, end - first, len(sold_kw) * trace.step_s, bid_kw)


def mean_score(periods: Sequence[Period]) -> float | None:
    """The mean of the periods' scores, each weighted by its samples. None if nothing was scored."""
    samples = sum(period.samples for period in periods)
    return sum((period.score or 0.0) * period.samples for period in periods) / samples if samples else None


def total(periods: Sequence[Period], figure: str) -> float:
    return math.fsum(period.figures.get(figure, 0.0) for period in periods)


def naming(what: str, labels: Sequence[str]) -> str:
    """Such as `The hour from 18:00:00 (and 2 more)`."""
    return f"The {what} from {labels[0]}" + (f" (and {len(labels) - 1:,} more)" if len(labels) > 1 else "")


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.3g} s"
    return f"{seconds / 60:.3g} min" if seconds < 2 * HOUR_S else f"{seconds / HOUR_S:,.1f} h"
