"""Pay and profit of a finished run. docs/money.md explains each line."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from common.fleet.settings import Settings
from common.markets.clock import HOUR_S
from common.markets.product import Period, Product, Terms, mean_score
from common.markets.timeline import Timeline
from common.numerics.arrays import FloatArray
from regfleet.money.market import Market, amount_in, symbol

Sold = Sequence[tuple[Product, Sequence[Period]]]


class Books(NamedTuple):
    """What a run bought at the meter, by its basepoint and by its response, and what it cost."""

    basepoint_kwh: float
    response_kwh: float
    loss_kwh: float
    stored_change_kwh: float
    mismatch_kwh: float
    aging_usd: float
    calendar_usd: float | None

    @classmethod
    def of(cls, costs: Mapping[str, Any], basepoint_kw: FloatArray, delivered_kw: FloatArray, step_s: float) -> "Books":
        """`costs` has the keys of a run's summary."""
        basepoint_kwh, metered_kwh = (0.0 - float(kw.sum()) * step_s / HOUR_S for kw in (basepoint_kw, delivered_kw))
        return cls(
            basepoint_kwh=basepoint_kwh,
            response_kwh=metered_kwh - basepoint_kwh,
            loss_kwh=float(costs["loss_kwh"]),
            stored_change_kwh=float(costs["stored_change_kwh"]),
            mismatch_kwh=float(costs.get("mismatch_kwh", 0.0)),
            aging_usd=float(costs["aging_usd"]),
            calendar_usd=costs.get("calendar_usd"),
        )


class _Paid(NamedTuple):
    product: str
    period: Period
    label: str
    price_label: str
    terms: Terms
    pay: float


def settle_periods(
    sold: Sold, signal: Timeline, market: Market, settings: Settings, books: Books | None
) -> dict[str, Any]:
    """`money` of summary.json: the pay of what was `sold`, and with `books` the way from there to the profit.

    `pay`, `profit` and every `amount` are in the prices' currency. A key that ends in `_usd` never holds anything but
    dollars, so it is None where that takes an exchange rate and none is given.
    """
    currency = market.currency_of([product for product, _ in sold])
    known_rate = 1.0 if currency == "USD" else market.exchange_rate
    paid, notes = [], ["The signal is synthetic, so this is no estimate of real pay."] * signal.synthetic
    for product, periods in sold:
        labels, price_labels, terms, pairing = market.priced(signal, product, periods)
        columns = zip(periods, labels, price_labels, terms, product.pay(periods, terms), strict=True)
        paid += [_Paid(product.name, *row) for row in columns]
        notes += pairing + product.pay_notes(periods, labels)
        if product.bid_step_kw and any(round(period.bid_kw, 3) % product.bid_step_kw for period in periods):
            notes.append(f"The market takes whole MW of {product.name}, so this bid is paid as a part of a pool's.")
    paid.sort(key=lambda each: each.period.first_step)
    pay = math.fsum(each.pay for each in paid)
    money: dict[str, Any] = {
        "currency": currency,
        "symbol": symbol(currency),
        "per_usd": known_rate or 1.0,
        "rate_assumed": known_rate is None,
        "pay": pay,
        "pay_usd": known_rate and pay / known_rate,
        "profit": None,
        "profit_usd": None,
        "lines": [_line("Pay", pay)],
        "from_total": [],
        "beside": [],
        "periods": [_period(each) for each in paid],
        "hours": [_hour(list(hour), signal, known_rate) for _, hour in itertools.groupby(paid, _hour_of)],
        "notes": list(dict.fromkeys(notes)),
    }
    if books:
        money |= _profit(money, books, market, settings, follows_signal=sold[0][0].curve is None)
    return money


def _profit(
    money: Mapping[str, Any], books: Books, market: Market, settings: Settings, follows_signal: bool
) -> dict[str, Any]:
    """Profit = pay − energy bought + stored energy − aging.

    The meter bills the basepoint's energy and the response's own net energy alike, or a lopsided signal would hand out
    energy for free. All that is bought is either stored or lost. So that the loss can have its own key and still
    count once, `basepoint_energy_usd` is the whole bill less the loss, and `energy` has its parts. Mismatch has no
    price here, because it already lowers the score.
    """
    pay, rate, currency = money["pay"], money["per_usd"], money["currency"]
    usd_per_kwh = float(settings.loss_usd_per_kwh if market.energy_usd_per_kwh is None else market.energy_usd_per_kwh)
    basepoint_usd, response_usd = usd_per_kwh * books.basepoint_kwh, usd_per_kwh * books.response_kwh
    stored_usd, loss_usd = usd_per_kwh * books.stored_change_kwh, usd_per_kwh * books.loss_kwh
    costs_usd = {
        "Basepoint energy" if follows_signal else "Energy traded": basepoint_usd,
        "The signal's net energy" if follows_signal else "The response's net energy": response_usd,
        "Change in stored energy": -stored_usd,
        "Aging": books.aging_usd,
    }
    profit = pay - rate * math.fsum(costs_usd.values())

    mismatch_usd = settings.mismatch_usd_per_kwh * books.mismatch_kwh
    total_usd = books.aging_usd + settings.loss_usd_per_kwh * books.loss_kwh + mismatch_usd
    from_total = [
        _line("Pay", pay),
        _line("Total cost", -rate * total_usd),
        _line("Mismatch, which is in the total but costs no cash", rate * mismatch_usd),
    ]
    if abs(other := profit - math.fsum(line["amount"] for line in from_total)) >= 0.005:
        from_total.append(_line("Energy as metered and priced, against the loss in the total", other))
    beside = [_line("Loss, within the three energy lines", -rate * loss_usd)]
    if books.calendar_usd:
        beside.append(_line("Calendar aging, which runs with no bid too", -rate * books.calendar_usd))
        beside.append(_line("Profit after calendar aging", profit - rate * books.calendar_usd))

    notes = [
        f"At {usd_per_kwh:g} $/kWh, the {'basepoint' if follows_signal else 'trades'} "
        f"{_trade(books.basepoint_kwh, usd_per_kwh)} and following the {'signal' if follows_signal else 'frequency'} "
        f"{_trade(books.response_kwh, usd_per_kwh)}. These trades and the change in stored energy already include the "
        f"{books.loss_kwh:,.1f} kWh lost, which count once."
    ]
    if currency != "USD":
        how = (
            "That is assumed: give the real rate with --exchange-rate."
            if money["rate_assumed"]
            else "That is as given."
        )
        notes.append(
            f"Pay is in {currency} and costs are in dollars. The profit counts $1 as {rate:g} {currency}. {how}"
        )
    return {
        "profit": profit,
        "profit_usd": None if money["rate_assumed"] else profit / rate,
        "lines": [_line("Pay", pay), *(_line(label, -rate * usd) for label, usd in costs_usd.items())],
        "from_total": from_total,
        "beside": beside,
        "basepoint_energy_usd": basepoint_usd + response_usd - loss_usd,
        "stored_energy_usd": stored_usd,
        "loss_usd": loss_usd,
        "aging_usd": books.aging_usd,
        "calendar_usd": books.calendar_usd,
        "energy": {
            "usd_per_kwh": usd_per_kwh,
            "basepoint_bought_usd": basepoint_usd,
            "signal_bought_usd": response_usd,
        },
        "notes": money["notes"] + notes,
    }


def _line(label: str, amount: float) -> dict[str, Any]:
    return {"label": label, "amount": amount + 0.0}


def _trade(bought_kwh: float, usd_per_kwh: float) -> str:
    if abs(bought_kwh) < 0.05:
        return "moved no net energy"
    verb = "bought" if bought_kwh > 0 else "sold"
    return f"{verb} a net {abs(bought_kwh):,.1f} kWh ({amount_in('USD', abs(bought_kwh) * usd_per_kwh)})"


def _period(paid: _Paid) -> dict[str, Any]:
    return {
        "start": paid.label,
        "product": paid.product,
        "hours": paid.period.sold_s / HOUR_S,
        "bid_kw": paid.period.bid_kw,
        "score": paid.period.score,
        "prices": dict(paid.terms.prices),
        "mileage_ratio": paid.terms.mileage_ratio,
        "pay": paid.pay,
    }


def _hour_of(paid: _Paid) -> tuple[float, str, int]:
    # A wall clock with no zone shows the autumn's hour twice, and an hourly product then has two periods for it.
    return paid.period.start_s // HOUR_S, paid.product, paid.period.first_step * (paid.period.sold_s > HOUR_S / 2)


def _hour(paid: list[_Paid], signal: Timeline, known_rate: float | None) -> dict[str, Any]:
    """The periods of one product in one clock hour, together."""
    sold_s, pay = sum(each.period.sold_s for each in paid), math.fsum(each.pay for each in paid)

    def mean(values: list[float]) -> float:
        if len(set(values)) == 1:
            return values[0]
        return sum(value * each.period.sold_s for value, each in zip(values, paid, strict=True)) / sold_s

    prices = {name: mean([each.terms.prices[name] for each in paid]) for name in paid[0].terms.prices}
    hour = {
        "hour": signal.label(paid[0].period.start_s // HOUR_S * HOUR_S),
        "product": paid[0].product,
        "price_hour": paid[0].price_label,
        "share_of_hour": sold_s / HOUR_S,
        "bid_kw": mean([each.period.bid_kw for each in paid]),
        "score": paid[0].period.score if len(paid) == 1 else mean_score([each.period for each in paid]),
        "prices": prices,
        "pay": pay,
        "pay_usd": known_rate and pay / known_rate,
    }
    if "performance" in prices:
        hour |= {f"{name}_usd_per_mw": known_rate and price / known_rate for name, price in prices.items()}
        hour["mileage_ratio"] = mean([each.terms.mileage_ratio for each in paid])
    return hour
