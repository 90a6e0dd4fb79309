"""The terms on which a run is paid: prices, their pairing with the signal, mileage ratios and the currency."""

import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from common.errors import InputError
from common.files.problems import quoted
from common.markets.catalog import product_named
from common.markets.product import Period, Product, Terms
from common.markets.product_settings import ProductSettings
from common.markets.schedule import Schedule
from common.markets.signal import Signal
from common.markets.timeline import Timeline
from common.markets.trace import clock_periods
from regfleet.money.mileage import ratios_to_mean, ratios_to_rega
from regfleet.money.pairing import Paired, Periods, PriceDay
from regfleet.readers.prices import Prices, PriceSeries

MAX_PRICE_PER_MW = 1e6
MAX_MILEAGE_RATIO = 1e4
# Above the price cap of any energy market, so that a price per MWh is noticed.
MAX_ENERGY_USD_PER_KWH = 5.0
SYMBOLS = {"USD": "$", "EUR": "€", "GBP": "£"}


class MarketHour(NamedTuple):
    """One clock hour of a RegD signal, or the part of it that the signal covers, with what it is paid."""

    first_step: int
    steps: int
    hour: str
    price_hour: str
    capability_usd_per_mw: float
    performance_usd_per_mw: float
    mileage_ratio: float


class Priced(NamedTuple):
    """For each period of a product: its label, the time that its prices are from, and its terms."""

    labels: list[str]
    price_labels: list[str]
    terms: list[Terms]
    notes: list[str]


@dataclass(frozen=True, eq=False)
class Market:
    """The terms on which a run is paid.

    `prices` come from `load_prices`, or are flat, per MW and hour: a pair (capability, performance) for PJM, and for
    other products one number, or one for each service and direction. A file's prices go with the signal's own dates,
    unless `price_day` is the date that goes with its first day, or "mean" for each hour's mean over all days.

    The mileage ratio is `mileage_ratio`, or is measured: against `rega` for regd, and against `mean_mileage` per hour
    for pjm. `energy_usd_per_kwh` defaults to the fleet's `loss_usd_per_kwh`. `currency` is that of flat prices, if it
    is not the product's own. `exchange_rate` is how much of the prices' currency a dollar of cost counts as.
    """

    prices: Prices | tuple[float, ...] | float
    mileage_ratio: float | None = None
    rega: Signal | None = None
    price_day: dt.date | str | None = None
    energy_usd_per_kwh: float | None = None
    mean_mileage: float | None = None
    currency: str | None = None
    exchange_rate: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.prices, Prices):
            if not isinstance(self.prices, tuple | list | int | float) or not self._flat:
                raise InputError(
                    "prices must come from load_prices, or be flat: a number, or a pair (capability, performance)."
                )
            for price in self._flat:
                _require_range("A flat price", price, MAX_PRICE_PER_MW, least=-MAX_PRICE_PER_MW)
            if self.price_day is not None:
                raise InputError("--price-day picks a day from a price file, but these prices are flat.")
        elif self.currency and self.currency.upper() != self.prices.currency:
            raise InputError(
                f"--currency is {quoted(self.currency)}, but {self.prices.source} is in {self.prices.currency}."
            )
        if self.currency is not None and not re.fullmatch("[A-Za-z]{3}", str(self.currency)):
            raise InputError(f"--currency is {quoted(self.currency)}, but it must be three letters, such as EUR.")
        for flag, measure in (("--rega", self.rega), ("--mean-mileage", self.mean_mileage)):
            if self.mileage_ratio is not None and measure is not None:
                raise InputError(f"Give --mileage-ratio or {flag}, not both.")
        _require_range("--mileage-ratio", self.mileage_ratio, MAX_MILEAGE_RATIO)
        _require_range("--mean-mileage", self.mean_mileage, 3600, least=0.01)
        _require_range("--exchange-rate", self.exchange_rate, 1e5, least=0.001)
        _require_range(
            "--energy-usd-per-kwh", self.energy_usd_per_kwh, MAX_ENERGY_USD_PER_KWH, " Divide a price per MWh by 1000."
        )
        _read_price_day(self.price_day)

    def check(
        self, signal: Timeline, settings: ProductSettings | None = None, schedule: Schedule | None = None
    ) -> None:
        """Raise InputError unless every period with a bid has prices and a mileage ratio."""
        settings = settings or ProductSettings.model_validate({})
        schedule = schedule or Schedule.constant(1.0, settings.product)
        products = [product_named(name, settings) for name in schedule.products]
        sold = [(product, periods) for product in products if (periods := _sold(signal, product, schedule))]
        self.currency_of([product for product, _ in sold] or products[:1])
        for product, periods in sold:
            self.priced(signal, product, periods)

    def hours(self, signal: Signal) -> tuple[list[MarketHour], list[str]]:
        """The terms of every clock hour of a RegD signal, and sentences that say how they were found."""
        settings = ProductSettings.model_validate({})
        product = product_named(settings.product, settings)
        periods = _sold(signal, product, Schedule.constant(1.0, product.name))
        labels, price_labels, terms, notes = self.priced(signal, product, periods)
        return [
            MarketHour(period.first_step, period.steps, label, when, usd["capability"], usd["performance"], ratio)
            for period, label, when, (usd, ratio, _) in zip(periods, labels, price_labels, terms, strict=True)
        ], notes

    def currency_of(self, products: Sequence[Product]) -> str:
        """The one currency in which these products are paid. Raises InputError for a term that none of them has."""
        names, measures = " and ".join(product.name for product in products), {product.mileage for product in products}
        for flag, value, used in (
            ("--mileage-ratio", self.mileage_ratio, measures - {None}),
            ("--rega", self.rega, "rega" in measures),
            ("--mean-mileage", self.mean_mileage, "mean" in measures),
        ):
            if value is not None and not used:
                raise InputError(f"{flag} has no effect on the pay of {names}.")
        given = self.prices.currency if isinstance(self.prices, Prices) else self.currency
        currency, *others = {given.upper()} if given else {product.currency for product in products}
        if others:
            raise InputError(f"{names} are paid in different currencies. Name that of the flat prices with --currency.")
        if currency == "USD" and self.exchange_rate not in (None, 1):
            raise InputError("--exchange-rate has no effect, since these prices are in dollars like the costs.")
        return currency

    def priced(self, signal: Timeline, product: Product, periods: Sequence[Period]) -> Priced:
        """The terms of these periods. Raises InputError with all that is not settled."""
        if not periods:
            return Priced([], [], [], [])
        chosen, notes, problems = Periods(signal, product, (period.first_step for period in periods)), list[str](), []
        try:
            paired = self._paired(chosen, notes)
        except InputError as error:
            problems.append(str(error))
        try:
            ratios = self._mileage_ratios(signal, product, periods, notes)
        except InputError as error:
            problems.append(str(error))
        if problems:
            raise InputError("\n".join(problems))
        rows = zip(*(prices.tolist() for prices in paired.prices.values()), strict=True)
        terms = [
            Terms(dict(zip(paired.prices, row, strict=True)), ratio, wall_s)
            for row, ratio, wall_s in zip(rows, ratios, paired.wall_s.tolist(), strict=True)
        ]
        return Priced(chosen.labels, paired.labels, terms, notes)

    @property
    def _flat(self) -> tuple[float, ...]:
        assert not isinstance(self.prices, Prices)
        return tuple(self.prices) if isinstance(self.prices, tuple | list) else (self.prices,)

    def _paired(self, periods: Periods, notes: list[str]) -> Paired:
        product = periods.product
        if isinstance(self.prices, Prices):
            notes += self.prices.notes
            return periods.paired(self.prices, _series(self.prices, product), _read_price_day(self.price_day), notes)
        names, flat = product.price_names, self._flat
        if len(flat) == 1 and not product.mileage:
            flat *= len(names)
        if len(flat) != len(names):
            wanted = "one number" if len(names) == 1 else f"{len(names)} numbers ({', then '.join(names)})"
            raise InputError(f"The flat prices of {product.name} are {wanted}, per MW and hour. Use a decimal point.")
        for name, price in zip(names, flat, strict=True):
            if price < 0 and not product.negative_prices:
                raise InputError(f"The {name} price is {price:g}, but {product.name} has no negative prices.")
        listed = " and ".join(
            f"{name} " * (len(names) > 1) + f"{price:g}" for name, price in zip(names, flat, strict=True)
        )
        notes.append(f"Prices are flat: {listed} {symbol((self.currency or product.currency).upper())}/MW an hour.")
        return periods.flat(dict(zip(names, map(float, flat), strict=True)))

    def _mileage_ratios(
        self, signal: Timeline, product: Product, periods: Sequence[Period], notes: list[str]
    ) -> list[float]:
        if product.mileage is None:
            return [0.0] * len(periods)
        if self.mileage_ratio is not None:
            notes.append(f"The mileage ratio is {self.mileage_ratio:g} in every {product.period_name}, as given.")
            return [float(self.mileage_ratio)] * len(periods)
        if product.mileage == "mean":
            return ratios_to_mean(periods, self.mean_mileage, notes)
        if self.rega is not None:
            steps = [period.first_step for period in periods]
            return ratios_to_rega(signal, steps, self.rega, product.zone or "UTC", notes)
        if isinstance(self.prices, Prices):
            paid = "performance" in self.prices.series and bool(self.prices.series["performance"].per_mw_h.any())
        else:
            paid = any(self._flat[1:])
        if paid:
            raise InputError(
                "The performance price is paid times the mileage ratio, the signal's mileage over RegA's. "
                "Give the RegA signal of the same hours with --rega FILE, or a fixed --mileage-ratio."
            )
        return [0.0] * len(periods)


def symbol(currency: str) -> str:
    return SYMBOLS.get(currency, currency)


def amount_in(currency: str, amount: float) -> str:
    """Such as €1,234.50, or 1,234.50 SEK."""
    if currency not in SYMBOLS:
        return f"{amount:z,.2f} {currency}"
    return f"{'-' * (round(amount, 2) < 0)}{SYMBOLS[currency]}{abs(amount):,.2f}"


def _sold(signal: Timeline, product: Product, schedule: Schedule) -> list[Period]:
    """The periods in which the schedule sells this product, as far as they are known before the run."""
    instants_s, periods = signal.instants_s, []
    for first, end in clock_periods(instants_s, product.period_s):
        during = schedule.between(instants_s.item(first), instants_s.item(end - 1))
        if bids_kw := [each.bid_kw for each in during if each.bid_kw and each.product == product.name]:
            periods.append(
                Period(instants_s.item(first), first, end - first, (end - first) * signal.step_s, bids_kw[0])
            )
    return periods


def _series(prices: Prices, product: Product) -> dict[str, PriceSeries]:
    if len(prices.series) == len(product.price_names) == 1 and (product.zone is None or prices.market == "own"):
        return dict(zip(product.price_names, prices.series.values(), strict=True))
    if missing := [name for name in product.price_names if name not in prices.series]:
        raise InputError(
            f"{prices.source}: it has prices for {', '.join(prices.series)}, but the product {product.name} needs "
            f"{' and '.join(missing)}. Give its prices, or another --product."
        )
    return {name: prices.series[name] for name in product.price_names}


def _require_range(name: str, value: float | None, most: float, hint: str = "", least: float = 0) -> None:
    if value is not None and not (isinstance(value, int | float | np.number) and least <= value <= most):
        raise InputError(f"{name} is {quoted(value)}, but it must be a number from {least:,.10g} to {most:,.0f}.{hint}")


def _read_price_day(price_day: dt.date | str | None) -> PriceDay:
    if not isinstance(price_day, str):
        return price_day.date() if isinstance(price_day, dt.datetime) else price_day
    if price_day.strip().lower() == "mean":
        return "mean"
    try:
        return dt.date.fromisoformat(price_day.strip())
    except ValueError:
        raise InputError(f"--price-day is {quoted(price_day)}, but it must be a date (YYYY-MM-DD) or mean.") from None
