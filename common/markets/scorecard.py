"""The score and compliance of a run, kept as it goes. It holds a few hours of steps, however long the run is."""

import itertools
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from common.markets.catalog import product_named
from common.markets.clock import HOUR_S
from common.markets.product import Period, Product, mean_score
from common.markets.product_settings import ProductSettings
from common.markets.trace import Ticks, Trace, clock_periods
from common.numerics.arrays import FloatArray

# The columns of a step: the arrays of a Trace, and the number of the product.
_COLUMNS = 11
_JUDGE_EVERY_S = 12 * HOUR_S
# What Product.judge may look back and ahead, with room for a live clock that runs unevenly.
_BEFORE_S, _AFTER_S = 3 * HOUR_S, HOUR_S / 2
_FRESH_S = 10.0


class Step(Protocol):
    time_s: float
    signal: float
    basepoint_kw: float
    target_kw: float
    delivered_kw: float
    bid_kw: float
    product: str
    frequency_hz: float
    stored_kwh: float
    stored_low_kwh: float
    stored_high_kwh: float


class Scorecard:
    """`label` writes a time as the outputs do."""

    def __init__(self, settings: ProductSettings, step_s: float, label: Callable[[float], str]) -> None:
        self.label = label
        self._settings, self._step_s = settings, step_s
        self._numbers: dict[str, int] = {}
        self._steps, self._ticks = array("d"), array("d")
        self._most_values = _COLUMNS * max(round(_JUDGE_EVERY_S / step_s), 100)
        self._forgotten = 0  # steps that are no longer held
        self._settled_steps = 0
        self._settled: defaultdict[str, list[Period]] = defaultdict(list)
        self._last_hour: tuple[float, float | None] = (-np.inf, None)  # at which step it was taken, and the score

    def add(self, row: Step) -> None:
        number = self._numbers.setdefault(row.product, len(self._numbers))
        asked_kw, response_kw = row.target_kw - row.basepoint_kw, row.delivered_kw - row.basepoint_kw
        powers = [row.time_s, row.bid_kw, row.signal, asked_kw, response_kw, row.basepoint_kw]
        self._steps.fromlist(
            [*powers, row.frequency_hz, row.stored_kwh, row.stored_low_kwh, row.stored_high_kwh, number]
        )
        if len(self._steps) >= self._most_values:
            self._settle()

    def add_fine(self, time_s: float, frequency_hz: float, response_kw: float) -> None:
        """A moment of a record that is finer than the steps. If there is one, it must cover them all."""
        self._ticks.fromlist([time_s, frequency_hz, response_kw])

    def extend(self, trace: Trace, products: Sequence[str], numbers: np.ndarray) -> None:
        """Add many steps. `numbers` has each one's index in `products`."""
        own = np.array([self._numbers.setdefault(name, len(self._numbers)) for name in products], np.float64)
        columns = [value for value in vars(trace).values() if isinstance(value, np.ndarray)]
        for first in range(0, len(numbers), count := self._most_values // _COLUMNS // 2):
            part = slice(first, first + count)
            self._steps.frombytes(np.column_stack([*(each[part] for each in columns), own[numbers[part]]]).tobytes())
            if len(self._steps) >= self._most_values:
                self._settle()

    def periods(self) -> list[tuple[Product, list[Period]]]:
        """Each product with its periods so far, the longest sold first. Steps count from the run's first."""
        found = {name: list(self._settled[name]) for name in self._numbers or [self._settings.product]}
        for name, period in self._unsettled(self._table()):
            found[name].append(period)
        ordered = sorted(found.items(), key=lambda item: -sum(period.sold_s for period in item[1]))
        sold = [item for item in ordered if item[1]] or ordered[:1]
        return [(product_named(name, self._settings), periods) for name, periods in sold]

    def summary(self) -> dict[str, Any]:
        return summarise(self.periods(), self.label)

    def last_hour(self) -> float | None:
        """The score of what is being sold over the last hour, taken as a run of its own. It is at most 10 s old."""
        steps = self._forgotten + len(self._steps) // _COLUMNS
        if steps and (steps - self._last_hour[0]) * self._step_s >= _FRESH_S:
            table = self._table(round(HOUR_S / self._step_s) or 1)
            product = product_named(list(self._numbers)[int(table[-1, -1])], self._settings)
            trace = self._trace(table, table[-1, -1])
            if not trace.ticks:  # moved to begin with a period, so that the hour is scored as one
                trace = replace(trace, time_s=trace.time_s - trace.time_s[0] // _FRESH_S * _FRESH_S)
            self._last_hour = steps, mean_score(product.judge(trace)) if product.score_name else None
        return self._last_hour[1]

    def _table(self, last_steps: int = 0) -> FloatArray:
        """A row for each column, of all steps held or of the last few."""
        return np.frombuffer(self._steps[-last_steps * _COLUMNS :]).reshape(-1, _COLUMNS).T.copy()

    def _trace(self, table: FloatArray, number: float) -> Trace:
        time_s, bid_kw, *others, numbers = table
        ticks = Ticks(*np.array(self._ticks).reshape(-1, 3).T) if self._ticks else None
        signal, asked_kw, response_kw, basepoint_kw, frequency_hz, stored_kwh, low_kwh, high_kwh = others
        return Trace(
            step_s=self._step_s,
            time_s=time_s,
            bid_kw=np.where(numbers == number, bid_kw, 0.0),
            signal=signal,
            asked_kw=asked_kw,
            response_kw=response_kw,
            basepoint_kw=basepoint_kw,
            frequency_hz=frequency_hz,
            stored_kwh=stored_kwh,
            stored_low_kwh=low_kwh,
            stored_high_kwh=high_kwh,
            ticks=ticks,
        )

    def _unsettled(self, table: FloatArray) -> Iterator[tuple[str, Period]]:
        for name, number in self._numbers.items():
            if (table[-1] == number).any():
                for period in product_named(name, self._settings).judge(self._trace(table, number)):
                    period.first_step += self._forgotten
                    if period.first_step >= self._settled_steps:
                        yield name, period

    def _settle(self) -> None:
        """Keep the periods of the hours that later steps cannot change, and forget the steps that none needs."""
        table = self._table()
        hours = [first for first, _ in clock_periods(table[0])]
        until = max(first for first in hours if first <= max(len(table[0]) - _AFTER_S / self._step_s - 2, 0))
        for name, period in list(self._unsettled(table)):
            if period.first_step < self._forgotten + until:
                self._settled[name].append(period)
        self._settled_steps = max(self._settled_steps, self._forgotten + until)
        keep = max(first for first in hours if first <= max(until - _BEFORE_S / self._step_s, 0))
        del self._steps[: keep * _COLUMNS]
        del self._ticks[: 3 * int(np.searchsorted(self._ticks[::3], table[0, keep]))]
        self._forgotten += keep


def summarise(sold: Sequence[tuple[Product, Sequence[Period]]], label: Callable[[float], str]) -> dict[str, Any]:
    """The keys of summary.json. All but `products` are those of the first product, which was sold longest."""
    products = [account(product, periods) for product, periods in sold]
    return {
        "product": products[0]["name"],
        "score": products[0]["score"],
        "hourly_scores": [
            {"hour": label(hour.start_s), "score": hour.score, **hour.figures, "samples": hour.samples}
            for hour in by_hour(*sold[0])
        ],
        "compliance": products[0]["compliance"],
        "products": products,
    }


def by_hour(product: Product, periods: Sequence[Period]) -> list[Period]:
    """The scored periods of each clock hour as one, whose figures are the parts of its score."""
    # A wall clock with no zone shows the autumn's hour twice.
    passes = itertools.accumulate(b.start_s <= a.start_s for a, b in itertools.pairwise([*periods[:1], *periods]))
    scored = ((each, number) for each, number in zip(periods, passes, strict=True) if each.score is not None)
    hours = []
    for (hour, _), group in itertools.groupby(scored, lambda pair: (pair[0].start_s // HOUR_S, pair[1])):
        own = [period for period, _ in group]
        first, sold_s, samples = own[0], sum(each.sold_s for each in own), sum(each.samples for each in own)
        parts = {name: first.figures[name] for name in product.score_parts}
        if len(own) > 1:
            bid_kw = sum(each.bid_kw * each.sold_s for each in own) / sold_s
            steps = own[-1].span.stop - first.first_step
            first = Period(0.0, first.first_step, steps, sold_s, bid_kw, mean_score(own), samples)
        hours.append(replace(first, start_s=hour * HOUR_S, figures=parts))
    return hours


def account(product: Product, periods: Sequence[Period]) -> dict[str, Any]:
    """An entry of a summary's `products`."""
    compliance = product.compliance(periods)
    return {
        "name": product.name,
        "title": product.title,
        "score_name": product.score_name,
        "qualifying_score": product.qualifying_score,
        "score": mean_score(periods),
        "compliance": compliance,
        "findings": [finding._asdict() for finding in product.describe(compliance)],
    }
