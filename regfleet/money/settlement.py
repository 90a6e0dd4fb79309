"""Pay and profit of a finished run. docs/money.md explains each line."""

import math
from typing import Any

from common.markets.regd import hourly_scores
from common.markets.signal import HOUR_S
from regfleet.money.market import Market, MarketHour
from regfleet.simulation.result import Result

LEAST_PAID_SCORE = 0.25


def settle(result: Result, market: Market) -> dict[str, Any]:
    """Profit = pay − basepoint energy + stored energy − loss − aging, with the pay of each hour and notes.

    The meter bills the basepoint's energy and the signal's own net energy alike, or a lopsided signal would hand out
    energy for free. All that is bought is either stored or lost. So that the loss can have its own line and still
    count once, `basepoint_energy_usd` is the whole bill less the loss, and `energy` has its parts. Mismatch has no
    price here, because it already lowers the score.
    """
    signal, summary = result.signal, result.summary
    terms, notes = market.hours(signal)
    response_kw = result.delivered_kw - result.basepoint_kw
    scored = hourly_scores(signal.time_s, signal.values, response_kw, summary["bid_kw"], signal.step_s)
    scores = {hour.first_step: hour.score for hour in scored}
    hours = [_paid_hour(hour, scores.get(hour.first_step), summary["bid_kw"], signal.step_s) for hour in terms]

    given = market.energy_usd_per_kwh
    usd_per_kwh = float(result.fleet.settings.loss_usd_per_kwh if given is None else given)
    loss_kwh, stored_kwh = float(summary["loss_kwh"]), float(summary["stored_change_kwh"])
    basepoint_kwh = 0.0 - float(summary["basepoint_net_kwh"])
    signal_kwh = -float(response_kw.sum()) * signal.step_s / HOUR_S
    pay_usd, aging_usd = math.fsum(hour["pay_usd"] for hour in hours), float(summary["aging_usd"])
    bought_usd = usd_per_kwh * (basepoint_kwh + signal_kwh - loss_kwh)
    stored_usd, loss_usd = usd_per_kwh * stored_kwh, usd_per_kwh * loss_kwh

    if signal.synthetic:
        notes.insert(0, "The signal is synthetic, so this is no estimate of real pay.")
    notes += _hour_notes(hours)
    notes.append(
        f"At {usd_per_kwh:g} $/kWh, the basepoint {_trade(basepoint_kwh, usd_per_kwh)} and following the signal "
        f"{_trade(signal_kwh, usd_per_kwh)}. These trades and the change in stored energy already include the "
        f"{loss_kwh:,.1f} kWh lost, which count once."
    )
    return {
        "pay_usd": pay_usd,
        "basepoint_energy_usd": bought_usd,
        "stored_energy_usd": stored_usd,
        "loss_usd": loss_usd,
        "aging_usd": aging_usd,
        "profit_usd": pay_usd - bought_usd + stored_usd - loss_usd - aging_usd,
        "energy": {
            "usd_per_kwh": usd_per_kwh,
            "basepoint_bought_usd": usd_per_kwh * basepoint_kwh,
            "signal_bought_usd": usd_per_kwh * signal_kwh,
        },
        "hours": hours,
        "notes": notes,
    }


def _trade(bought_kwh: float, usd_per_kwh: float) -> str:
    if abs(bought_kwh) < 0.05:
        return "traded no net energy"
    verb = "bought" if bought_kwh > 0 else "sold"
    return f"{verb} a net {abs(bought_kwh):,.1f} kWh (${abs(bought_kwh) * usd_per_kwh:,.2f})"


def _paid_hour(terms: MarketHour, score: float | None, bid_kw: float, step_s: float) -> dict[str, Any]:
    """Pay = MW · score · (capability price + mileage ratio · performance price), for the share of the hour run."""
    share = terms.steps * step_s / HOUR_S
    usd_per_mw = terms.capability_usd_per_mw + terms.mileage_ratio * terms.performance_usd_per_mw
    paid_score = score if score is not None and score >= LEAST_PAID_SCORE else 0.0
    return {
        "hour": terms.hour,
        "price_hour": terms.price_hour,
        "share_of_hour": share,
        "score": score,
        "capability_usd_per_mw": terms.capability_usd_per_mw,
        "performance_usd_per_mw": terms.performance_usd_per_mw,
        "mileage_ratio": terms.mileage_ratio,
        "pay_usd": bid_kw / 1000 * paid_score * usd_per_mw * share,
    }


def _hour_notes(hours: list[dict[str, Any]]) -> list[str]:
    def naming(chosen: list[dict[str, Any]]) -> str:
        return f"The hour from {chosen[0]['hour']}" + (f" (and {len(chosen) - 1} more)" if len(chosen) > 1 else "")

    notes = []
    scored = [hour for hour in hours if hour["score"] is not None]
    if scored:
        notes.append("The last ten minutes cannot be scored, and are paid at the score of the rest of their hour.")
    if part := [hour for hour in scored if hour["share_of_hour"] < 0.999]:
        notes.append(f"{naming(part)} is only partly covered, and is paid in proportion.")
    if unscored := [hour for hour in hours if hour["score"] is None]:
        notes.append(
            f"{naming(unscored)} has no score and earns nothing, though its costs count: "
            "a score needs a signal other than 0, and ten further minutes of data."
        )
    if poor := [hour for hour in scored if hour["score"] < LEAST_PAID_SCORE]:
        notes.append(f"{naming(poor)} scores below {LEAST_PAID_SCORE} and earns nothing.")
    return notes
