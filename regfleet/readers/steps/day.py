"""One day of a live log."""

import datetime as dt
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from aggregator.records.events import Event
from common.fleet.settings import Settings
from common.markets.clock import Zone
from common.markets.energy.rule import Trade
from common.markets.product import Period, Product
from common.markets.scorecard import Scorecard
from regfleet.readers.steps.record import Steps


class Outage(NamedTuple):
    """A site was not measured, or with no `site` the aggregator wrote no rows."""

    start_s: float
    end_s: float
    site: str


@dataclass(frozen=True, eq=False)
class LoggedDay:
    """`around` has the hours before and the minutes after, on which the day's scores depend. `span` is the day in it.

    `about` is day.json: fleet, signal, settings, and the day's own `totals`, `sites` and `learned`. The first release
    wrote none, so it may be empty.
    """

    day: dt.date | None
    around: Steps
    span: slice
    steps: Steps
    events: list[Event]
    trades: list[Trade]
    about: dict[str, Any]
    settings: Settings

    @property
    def zone(self) -> Zone | None:
        return self.steps.zone

    @property
    def synthetic(self) -> bool:
        return isinstance(signal := self.about.get("signal"), dict) and signal.get("synthetic") is True

    @property
    def outages(self) -> list[Outage]:
        steps = self.steps
        times_s, step_s = steps.instants_s, steps.step_s
        gaps = np.flatnonzero(np.diff(times_s) > 1.5 * step_s).tolist()
        found = [Outage(times_s.item(at) + step_s, times_s.item(at + 1), "") for at in gaps]
        for name, estimated in zip(steps.site_names, steps.estimated.T, strict=True):
            edges = np.flatnonzero(np.diff(estimated, prepend=False, append=False)).reshape(-1, 2).tolist()
            found += [Outage(times_s.item(first), times_s.item(end - 1) + step_s, name) for first, end in edges]
        return sorted(found)

    def periods(self, settings: Settings | None = None) -> list[tuple[Product, list[Period]]]:
        """As `Scorecard.periods` gives them, with steps counted from the day's first."""
        around, first, end = self.around, self.span.start, self.span.stop
        card = Scorecard(settings or self.settings, around.step_s, around.label)
        card.extend(around.trace(), around.products, around.product_numbers)
        sold = [(product, [p for p in periods if first <= p.first_step < end]) for product, periods in card.periods()]
        for _, periods in sold:
            for period in periods:
                period.steps = min(period.steps, end - period.first_step)
                period.first_step -= first
        sold.sort(key=lambda item: -sum(period.sold_s for period in item[1]))
        return [item for item in sold if item[1]] or sold[:1]
