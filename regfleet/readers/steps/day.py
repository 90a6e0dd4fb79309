"""One day of a live log."""

import contextlib
import datetime as dt
import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aggregator.records.events import Event
from common.fleet.settings import Settings
from common.markets.catalog import product_named
from common.markets.clock import Zone
from common.markets.energy.rule import Trade
from common.markets.product import Period, Product
from common.markets.scorecard import Scorecard
from common.numerics.arrays import FloatArray
from regfleet.readers.steps.record import Steps

# Far above the rounding of a row's figures, and below anything that a market asks for.
_LEAST_REQUEST_KW = 0.5


class Outage(NamedTuple):
    """A site was not measured, or with no `site` the aggregator wrote no rows."""

    start_s: float
    end_s: float
    site: str


class ClockStep(NamedTuple):
    """The step that was due at `left_s` was stamped `arrived_s`."""

    left_s: float
    arrived_s: float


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
    def clock_steps(self) -> list[ClockStep]:
        found = set()
        for event in self.events:
            way, _, other = event.subject.partition(" ")
            with contextlib.suppress(ValueError):
                if event.kind == "clock":
                    other_s = dt.datetime.fromisoformat(other).timestamp()
                    found.add(ClockStep(event.time_s, other_s) if way == "to" else ClockStep(other_s, event.time_s))
        return sorted(found)

    @functools.cached_property
    def paused(self) -> NDArray[np.bool_]:
        """The steps between the orders. Where the log has none, a pause shows as a target of 0 against a request.

        A step that asks for nothing cannot tell, so such a pause runs from the first ignored request to the last.
        """
        target_kw = self.steps.target_kw
        paused: NDArray[np.bool_] = self._between(("command", "standing"), "pause", "resume") & (target_kw == 0)
        telling = np.flatnonzero((np.abs(self._requested_kw) > _LEAST_REQUEST_KW) | (target_kw != 0))
        for first, end in _runs(target_kw[telling] == 0):
            paused[telling[first] : telling[end - 1] + 1] = True
        return paused

    @functools.cached_property
    def no_frequency(self) -> NDArray[np.bool_]:
        """The steps that sold a frequency product while no site measured the frequency."""
        steps = self.steps
        # A user's own curve cannot be looked up without its settings.
        curved = [name == "custom" or bool(product_named(name, self.settings).curve) for name in steps.products]
        sold: NDArray[np.bool_] = np.array(curved)[steps.product_numbers] & (steps.bid_kw > 0)
        return sold & np.isnan(steps.frequency_hz)

    @functools.cached_property
    def no_signal(self) -> NDArray[np.bool_]:
        """The steps that sold a product which follows a signal, while none arrived."""
        idle: NDArray[np.bool_] = (self.steps.signal == 0) & (self.steps.bid_kw > 0)
        return idle & self._between(("signal",), "stale", "fresh")

    @property
    def due_kw(self) -> FloatArray:
        """The target, or in a pause what it would have been. NaN where nobody knew the request."""
        due_kw = np.where(self.paused, self._requested_kw, self.steps.target_kw)
        return np.where(self.no_frequency | self.no_signal, np.nan, due_kw)

    def stretches(self, chosen: NDArray[np.bool_], site: str = "") -> list[Outage]:
        """Each run of the chosen steps."""
        times_s, step_s = self.steps.instants_s, self.steps.step_s
        return [Outage(times_s.item(first), times_s.item(end - 1) + step_s, site) for first, end in _runs(chosen)]

    @property
    def outages(self) -> list[Outage]:
        steps = self.steps
        times_s, step_s = steps.instants_s, steps.step_s
        gaps = np.flatnonzero(np.diff(times_s) > 1.5 * step_s).tolist()
        found = [Outage(times_s.item(at) + step_s, times_s.item(at + 1), "") for at in gaps]
        for name, estimated in zip(steps.site_names, steps.estimated.T, strict=True):
            found += self.stretches(estimated, name)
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

    @property
    def _requested_kw(self) -> FloatArray:
        return self.steps.signal * self.steps.bid_kw + self.steps.basepoint_kw

    def _between(self, kinds: tuple[str, ...], begins: str, ends: str) -> NDArray[np.bool_]:
        """The steps from each event with one subject to the next with the other. A new run restates what holds."""
        marks = [
            (event.time_s, event.subject == begins)
            for event in self.events
            if event.kind == "start" or (event.kind in kinds and event.subject in (begins, ends))
        ]
        holds = np.array([False, *(begun for _, begun in marks)])
        return holds[np.searchsorted([time_s for time_s, _ in marks], self.steps.instants_s + 1e-3)]


def _runs(chosen: NDArray[np.bool_]) -> list[list[int]]:
    """The first index and the end of each run of true values."""
    runs: list[list[int]] = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2).tolist()
    return runs
