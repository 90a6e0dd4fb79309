"""Which prices go with each period of a signal: those of its own instants, of a chosen day, or each time's mean."""

import datetime as dt
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from common.errors import InputError
from common.markets.clock import DAY_S, EPOCH, format_time, local_day, parse_zone, to_instants_s, to_wall_s
from common.markets.product import Product
from common.markets.timeline import Timeline
from common.markets.trace import clock_periods, period_number
from common.numerics.arrays import FloatArray
from regfleet.readers.prices import Prices, PriceSeries

PriceDay = dt.date | Literal["mean"] | None
# No market's prices change more often.
_SLOT_S = 300
_CHOICE = (
    "Choose the pairing: --price-day YYYY-MM-DD is the day whose prices go with the signal's first day, and "
    "--price-day mean takes each hour's mean over all days."
)


class Paired(NamedTuple):
    """For each period: its prices by name, the time that they are from, and that time on the market's wall clock."""

    prices: Mapping[str, FloatArray]
    labels: list[str]
    wall_s: FloatArray


class Periods:
    """Some of a signal's periods, each given by any of its steps."""

    def __init__(self, signal: Timeline, product: Product, steps: Iterable[int]) -> None:
        self.signal, self.product = signal, product
        firsts = np.array([first for first, _ in clock_periods(signal.instants_s, product.period_s)])
        self._chosen = np.searchsorted(firsts, list(steps), "right") - 1
        # A sample for every period, since only all of them together show which pass of a repeated hour is which.
        self._sparse = replace(signal, values=np.zeros(len(firsts)), time_s=signal.time_s[firsts])
        self._instants_s = signal.instants_s[firsts]
        self.labels = [signal.label(start_s) for start_s in self._starts_s(self._instants_s).tolist()]

    def flat(self, prices: Mapping[str, float]) -> Paired:
        zone = parse_zone(self.product.zone) if self.product.zone and self.signal.anchored else self.signal.zone
        wall_s = self._starts_s(to_wall_s(self._instants_s, zone) if self.signal.day else self._instants_s)
        return Paired(
            {name: np.full(len(wall_s), price) for name, price in prices.items()}, ["flat"] * len(wall_s), wall_s
        )

    def paired(self, prices: Prices, series: Mapping[str, PriceSeries], day: PriceDay, notes: list[str]) -> Paired:
        aligned, assumed = prices.align(self._sparse, day if isinstance(day, dt.date) else None)
        if day == "mean":
            paired = self._means(prices, series, aligned, notes)
        else:
            paired = self._dated(prices, series, aligned, day, notes)
        notes += assumed
        return paired

    def _starts_s(self, times_s: FloatArray) -> FloatArray:
        return period_number(times_s[self._chosen], self.product.period_s) * self.product.period_s

    def _slots_s(self, starts_s: FloatArray) -> FloatArray:
        return starts_s[:, None] + np.arange(0, self.product.period_s, _SLOT_S)

    def _means(self, prices: Prices, series: Mapping[str, PriceSeries], aligned: Timeline, notes: list[str]) -> Paired:
        wall_s = self._starts_s(aligned.time_s)
        slots = (self._slots_s(wall_s) % DAY_S // _SLOT_S).astype(np.intp)
        means = {name: _mean_of_known(_mean_by_slot(one, prices)[slots]) for name, one in series.items()}
        clocks = [format_time(start_s, None) for start_s in wall_s.tolist()]
        if len(missing := _missing(means)):
            raise InputError(
                f"{prices.source}: no day has prices for {clocks[missing[0]][:5]}, which the signal covers."
            )
        what = self.product.period_name
        notes.append(
            f"Each {what} is paid the mean price of that {what} of the day over {_span(_days(prices))} "
            f"in {prices.source}, as chosen."
        )
        return Paired(means, [f"mean {clock}" for clock in clocks], wall_s)

    def _dated(
        self,
        prices: Prices,
        series: Mapping[str, PriceSeries],
        aligned: Timeline,
        day: dt.date | None,
        notes: list[str],
    ) -> Paired:
        days, skipped = _days(prices), int(aligned.time_s[0] // DAY_S)
        own_day = aligned.day and aligned.day + dt.timedelta(skipped)
        # An undated signal and one day of prices leave nothing to choose.
        first_day = day or own_day or (min(days) if len(days) == 1 else None)
        if first_day is None or (first_day not in days if day else first_day > max(days)):
            signal_is = f"the signal starts on {own_day}" if own_day else "the signal has no date"
            cause = f"--price-day is {day}" if day else signal_is
            raise InputError(f"{prices.source}: the prices cover {_span(days)}, but {cause}. {_CHOICE}")
        wall_s = aligned.time_s + ((first_day - EPOCH).days - skipped) * DAY_S
        own = first_day == own_day and self.signal.anchored
        starts_s = self._starts_s(self._instants_s if own else to_instants_s(wall_s, prices.zone))
        wall_s = self._starts_s(wall_s)
        found = {name: _mean_of_known(one.at(self._slots_s(starts_s))) for name, one in series.items()}
        labels = [format_time(start_s, EPOCH) for start_s in wall_s.tolist()]
        if len(missing := _missing(found)) == len(labels) and first_day < min(days):
            raise InputError(
                f"{prices.source}: the prices cover {_span(days)}, but the signal starts on {own_day}. {_CHOICE}"
            )
        if len(missing):
            which = [name for name, values in found.items() if np.isnan(values[missing[0]])]
            raise InputError(
                f"{prices.source}: there are no prices{'' if len(which) == len(found) else f' of {which[0]}'} for "
                f"{labels[missing[0]][:16]}, which goes with the signal's {self.product.period_name} "
                f"{self.labels[missing[0]]}. The file covers {_span(days)}. {_CHOICE}"
            )
        used = f"the prices of {_span(EPOCH + dt.timedelta(s // DAY_S) for s in wall_s[[0, -1]])} in {prices.source}"
        if first_day == own_day:
            notes.append(f"The signal is paired with its own dates: {used}.")
        else:
            signal_is = f"The signal from {own_day}" if own_day else "The undated signal"
            notes.append(f"{signal_is} is paired with {used}, hour by hour{', as chosen' if day else ''}.")
        return Paired(found, labels, wall_s)


def _mean_of_known(rows: FloatArray) -> FloatArray:
    """Each row's mean without its NaNs, and NaN if that leaves nothing."""
    # Taken around one of the row's values, so that the mean of equal prices is that very price.
    base = np.fmax.reduce(rows, axis=1)
    means: FloatArray = base + np.nansum(rows - base[:, None], axis=1) / np.maximum((~np.isnan(rows)).sum(axis=1), 1)
    return means


def _mean_by_slot(series: PriceSeries, prices: Prices) -> FloatArray:
    """The mean price of each five minutes of the day, by the market's clock."""
    instants_s = np.arange(series.start_s[0], series.end_s[-1], _SLOT_S)
    values = series.at(instants_s)
    known = ~np.isnan(values)
    slots = (to_wall_s(instants_s[known], prices.zone) % DAY_S // _SLOT_S).astype(np.intp)
    sums, counts = (np.bincount(slots, weights, DAY_S // _SLOT_S) for weights in (values[known], None))
    return np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)


def _missing(prices: Mapping[str, FloatArray]) -> NDArray[np.intp]:
    return np.flatnonzero(np.isnan(sum(prices.values())))


def _days(prices: Prices) -> set[dt.date]:
    """The days on which a period of the prices begins, and that on which the last ends."""
    starts_s = np.unique(np.concatenate([series.start_s for series in prices.series.values()]))
    numbers = np.unique(to_wall_s(starts_s, prices.zone) // DAY_S).tolist()
    last_s = max(series.end_s[-1] for series in prices.series.values())
    return {EPOCH + dt.timedelta(number) for number in numbers} | {local_day(last_s - 1, prices.zone)}


def _span(days: Iterable[dt.date]) -> str:
    ordered = sorted(set(days))
    return str(ordered[0]) if len(ordered) == 1 else f"{ordered[0]} to {ordered[-1]}"
