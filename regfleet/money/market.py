"""What the market pays in each hour of a signal: the prices paired with it, and its mileage ratio."""

import datetime as dt
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from common.errors import InputError
from common.files.problems import quoted
from common.markets.signal import DAY_S, HOUR_S, Signal, format_time
from common.markets.trace import clock_periods
from regfleet.readers.prices import Prices

MAX_USD_PER_MW = 1e6
MAX_MILEAGE_RATIO = 1e4
# Above the price cap of any energy market, so that a price per MWh is noticed.
MAX_ENERGY_USD_PER_KWH = 5.0
# RegA usually travels about 5 an hour. Below this it was pinned, and a ratio to it would say nothing.
_LEAST_REGA_MILEAGE_PER_HOUR = 0.1

_Price = tuple[float, float]


class MarketHour(NamedTuple):
    """One clock hour of a signal, or the part of it that the signal covers, with what it is paid."""

    first_step: int
    steps: int
    hour: str
    price_hour: str
    capability_usd_per_mw: float
    performance_usd_per_mw: float
    mileage_ratio: float


class _Hour(NamedTuple):
    """`number` counts hours from the signal's first midnight. `repeat` is 1 the second time the clock shows it."""

    first: int
    end: int
    number: int
    repeat: int


@dataclass(frozen=True, eq=False)
class Market:
    """The terms on which a run is paid.

    `prices` are hourly, from `load_prices`, or a flat pair (capability, performance) in $ per MW and hour. Hourly
    prices go with the signal's own dates, unless `price_day` is the date that goes with its first day, or "mean" for
    each hour's mean over all days. The mileage ratio is `mileage_ratio`, or is measured each hour against `rega`.
    `energy_usd_per_kwh` defaults to the fleet's `loss_usd_per_kwh`.
    """

    prices: Prices | tuple[float, float]
    mileage_ratio: float | None = None
    rega: Signal | None = None
    price_day: dt.date | str | None = None
    energy_usd_per_kwh: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.prices, Prices):
            if not isinstance(self.prices, tuple | list) or len(self.prices) != 2:
                raise InputError("prices must come from load_prices, or be a pair: (capability, performance).")
            _require_range("The capability price", self.prices[0], MAX_USD_PER_MW)
            _require_range("The performance price", self.prices[1], MAX_USD_PER_MW)
            if self.price_day is not None:
                raise InputError("--price-day picks a day from a price file, but these prices are flat.")
        if self.mileage_ratio is not None and self.rega is not None:
            raise InputError("Give --mileage-ratio or --rega, not both.")
        _require_range("--mileage-ratio", self.mileage_ratio, MAX_MILEAGE_RATIO)
        _require_range(
            "--energy-usd-per-kwh", self.energy_usd_per_kwh, MAX_ENERGY_USD_PER_KWH, " Divide a price per MWh by 1000."
        )
        _read_price_day(self.price_day)

    def check(self, signal: Signal) -> None:
        """Raise InputError unless every hour of the signal has prices and a mileage ratio."""
        self.hours(signal)

    def hours(self, signal: Signal) -> tuple[list[MarketHour], list[str]]:
        """The terms of every clock hour of the signal, and sentences that say how they were found."""
        hours = _hours_of(signal)
        if not hours:
            return [], []
        problems: list[str] = []
        notes: list[str] = []
        try:
            labels, prices = self._paired_prices(signal, hours, notes)
        except InputError as error:
            problems.append(str(error))
        try:
            ratios = self._mileage_ratios(signal, hours, notes)
        except InputError as error:
            problems.append(str(error))
        if problems:
            raise InputError("\n".join(problems))
        return [
            MarketHour(hour.first, hour.end - hour.first, _label(hour, signal), label, *price, ratio)
            for hour, label, price, ratio in zip(hours, labels, prices, ratios, strict=True)
        ], notes

    def _paired_prices(self, signal: Signal, hours: list[_Hour], notes: list[str]) -> tuple[list[str], list[_Price]]:
        if not isinstance(self.prices, Prices):
            capability, performance = map(float, self.prices)
            notes.append(f"Prices are flat: capability {capability:g} and performance {performance:g} $/MW an hour.")
            return ["flat"] * len(hours), [(capability, performance)] * len(hours)
        notes.extend(self.prices.notes)
        price_day = _read_price_day(self.price_day)
        if price_day == "mean":
            return _mean_prices(self.prices, hours, notes)
        return _dated_prices(self.prices, price_day, signal, hours, notes)

    def _mileage_ratios(self, signal: Signal, hours: list[_Hour], notes: list[str]) -> list[float]:
        if self.rega is not None:
            return _measured_ratios(signal, hours, self.rega, notes)
        if self.mileage_ratio is not None:
            notes.append(f"The mileage ratio is {self.mileage_ratio:g} in every hour, as given.")
            return [float(self.mileage_ratio)] * len(hours)
        if np.any(self.prices.performance_usd_per_mw if isinstance(self.prices, Prices) else self.prices[1]):
            raise InputError(
                "The performance price is paid times the mileage ratio, the signal's mileage over RegA's. "
                "Give the RegA signal of the same hours with --rega FILE, or a fixed --mileage-ratio."
            )
        return [0.0] * len(hours)


def _require_range(name: str, value: float | None, most: float, hint: str = "") -> None:
    if value is not None and not (isinstance(value, int | float | np.number) and 0 <= value <= most):
        raise InputError(f"{name} is {quoted(value)}, but it must be a number from 0 to {most:,.0f}.{hint}")


def _read_price_day(price_day: dt.date | str | None) -> dt.date | Literal["mean"] | None:
    if not isinstance(price_day, str):
        return price_day.date() if isinstance(price_day, dt.datetime) else price_day
    if price_day.strip().lower() == "mean":
        return "mean"
    try:
        return dt.date.fromisoformat(price_day.strip())
    except ValueError:
        raise InputError(f"--price-day is {quoted(price_day)}, but it must be a date (YYYY-MM-DD) or mean.") from None


def _hours_of(signal: Signal) -> list[_Hour]:
    seen: Counter[int] = Counter()
    hours = []
    for first, end in clock_periods(signal.time_s):
        number = int(round(signal.time_s[first], 3) // HOUR_S)
        hours.append(_Hour(first, end, number, seen[number]))
        seen[number] += 1
    return hours


def _label(hour: _Hour, signal: Signal) -> str:
    return format_time(hour.number * HOUR_S, signal.day)


def _rows(prices: Prices) -> Iterator[tuple[dt.datetime, _Price]]:
    pairs = zip(prices.capability_usd_per_mw.tolist(), prices.performance_usd_per_mw.tolist(), strict=True)
    return zip(prices.hours.tolist(), pairs, strict=True)


def _span(days: Iterable[dt.date]) -> str:
    ordered = sorted(set(days))
    return str(ordered[0]) if len(ordered) == 1 else f"{ordered[0]} to {ordered[-1]}"


def _mean_prices(prices: Prices, hours: list[_Hour], notes: list[str]) -> tuple[list[str], list[_Price]]:
    by_clock = defaultdict(list)
    for start, price in _rows(prices):
        by_clock[start.hour].append(price)
    clock = [hour.number % 24 for hour in hours]
    if missing := [hour for hour in clock if hour not in by_clock]:
        raise InputError(f"{prices.source}: no day has prices for {missing[0]:02d}:00, which the signal covers.")
    means = {hour: tuple(np.mean(rows, axis=0).tolist()) for hour, rows in by_clock.items()}
    days = _span(start.date() for start, _ in _rows(prices))
    notes.append(f"Each hour is paid the mean price of that hour of the day over {days} in {prices.source}, as chosen.")
    return [f"mean {hour:02d}:00:00" for hour in clock], [means[hour] for hour in clock]


def _dated_prices(
    prices: Prices, price_day: dt.date | None, signal: Signal, hours: list[_Hour], notes: list[str]
) -> tuple[list[str], list[_Price]]:
    by_start = defaultdict(list)
    for start, price in _rows(prices):
        by_start[start].append(price)
    days = {start.date() for start in by_start}
    skipped = dt.timedelta(hours[0].number // 24)
    own_day = signal.day and signal.day + skipped
    choice = (
        "Choose the pairing: --price-day YYYY-MM-DD is the day whose prices go with the signal's first day, and "
        "--price-day mean takes each hour's mean over all days."
    )
    # An undated signal and one day of prices leave nothing to choose.
    first_day = price_day or own_day or (min(days) if len(days) == 1 else None)
    if first_day is None or first_day not in days:
        signal_is = f"the signal starts on {own_day}" if own_day else "the signal has no date"
        cause = f"--price-day is {price_day}" if price_day else signal_is
        raise InputError(f"{prices.source}: the prices cover {_span(days)}, but {cause}. {choice}")

    midnight = dt.datetime.combine(first_day - skipped, dt.time())
    starts = [midnight + dt.timedelta(hours=hour.number) for hour in hours]
    paired = []
    for start, hour in zip(starts, hours, strict=True):
        if start not in by_start:
            raise InputError(
                f"{prices.source}: there are no prices for {start:%Y-%m-%d %H:%M}, which goes with the signal's hour "
                f"{_label(hour, signal)}. The file covers {_span(days)}. {choice}"
            )
        paired.append(by_start[start][min(hour.repeat, len(by_start[start]) - 1)])
    used = f"the prices of {_span(start.date() for start in starts)} in {prices.source}"
    if first_day == own_day:
        notes.append(f"The signal is paired with its own dates: {used}.")
    else:
        which = f"The signal from {own_day}" if own_day else "The undated signal"
        notes.append(f"{which} is paired with {used}, hour by hour{', as chosen' if price_day else ''}.")
    return [str(start) for start in starts], paired


def _mileage(signal: Signal, first: int, end: int) -> float:
    """The distance that the signal travels over these steps, counting the move into the first but not over a gap."""
    start = max(first - 1, 0)
    moves = np.abs(np.diff(signal.values[start:end]))
    return float(moves[np.diff(signal.time_s[start:end]) < 1.5 * signal.step_s].sum())


def _measured_ratios(signal: Signal, hours: list[_Hour], rega: Signal, notes: list[str]) -> list[float]:
    """Each hour's mileage per unit of time over RegA's, within the part of the hour that the signal covers."""
    otherwise = "Give the RegA signal of the same hours, or a fixed --mileage-ratio."
    if signal.day and rega.day:
        shift_days, how = (signal.day - rega.day).days, "the same hours"
    else:
        shift_days, how = int(rega.time_s[0] // DAY_S - signal.time_s[0] // DAY_S), "first day with first day"
    rega_hours = {(hour.number - 24 * shift_days, hour.repeat): hour for hour in _hours_of(rega)}

    own, theirs, shares = [], [], []
    for hour in hours:
        match = rega_hours.get((hour.number, hour.repeat)) or rega_hours.get((hour.number, 0)) or _Hour(0, 0, 0, 0)
        span_s = signal.time_s[[hour.first, hour.end - 1]] + shift_days * DAY_S
        first, last = match.first + np.searchsorted(rega.time_s[match.first : match.end], span_s, "right") - 1
        first = max(first, match.first)
        own_s, rega_s = (hour.end - hour.first) * signal.step_s, (last + 1 - first) * rega.step_s
        if rega_s < own_s / 2:
            covers = f"{format_time(rega.time_s[0], rega.day)} to {format_time(rega.time_s[-1], rega.day)}"
            raise InputError(
                f"{rega.source}: RegA covers less than half of the signal's hour {_label(hour, signal)}. "
                f"It runs from {covers}. {otherwise}"
            )
        own.append(_mileage(signal, hour.first, hour.end))
        theirs.append(_mileage(rega, first, last + 1) * own_s / rega_s)
        shares.append(own_s / HOUR_S)

    moved = [mileage >= _LEAST_REGA_MILEAGE_PER_HOUR * share for mileage, share in zip(theirs, shares, strict=True)]
    if not any(moved):
        raise InputError(f"{rega.source}: RegA's mileage is 0 or nearly so, which gives no ratio. {otherwise}")
    usual = math.fsum(np.compress(moved, own)) / math.fsum(np.compress(moved, theirs))
    notes.append(f"The mileage ratio is measured each hour against {rega.source} ({how}), and is {usual:.2f} overall.")
    if np.allclose(own, theirs):
        notes.append("RegA's mileage equals the signal's in every hour. Check that --rega is not the same signal.")
    if still := [_label(hour, signal) for hour, ok in zip(hours, moved, strict=True) if not ok]:
        more = f" and {len(still) - 1} more" if len(still) > 1 else ""
        notes.append(f"RegA's mileage is 0 or nearly so in the hour from {still[0]}{more}: the overall ratio is used.")
    return [mine / other if ok else usual for mine, other, ok in zip(own, theirs, moved, strict=True)]
