"""How much to bid: simulate a range of bids, and recommend the most profitable that one would place."""

import functools
from typing import Any

from common.errors import InputError
from common.fleet.bid_check import Means, fleet_means, largest_bid, rounded_down
from common.fleet.fleet import Fleet
from common.markets.catalog import product_named
from common.markets.clock import HOUR_S
from common.markets.frequency import Frequency
from common.markets.product import Product, mean_score
from common.markets.signal import Signal
from common.markets.trace import exact_response
from regfleet.money.market import Market
from regfleet.simulation.run import Job
from regfleet.studies.bid_search import BidRange, bid_range, closest, search, whole_bids
from regfleet.studies.bid_trial import DEFAULT_MAX_MISSED, Bar, Trial, try_bid
from regfleet.studies.sweep import Progress, Sweep
from regfleet.studies.verdict import Outcome, why_not

FORMAT = 1
_HOURS_PER_YEAR = 8766
_MONEY = ("profit", "pay", "profit_usd", "pay_usd", "loss_usd", "aging_usd")


def size(
    fleet: Fleet,
    signal: Signal | Frequency,
    market: Market,
    *,
    min_score: float | None = None,
    max_missed: float = DEFAULT_MAX_MISSED,
    min_bid_kw: float | None = None,
    max_bid_kw: float | None = None,
    jobs: int | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """The content of a sizing's summary.json. The fleet's own bid is among those tried, if it lies in the range."""
    product = product_named(fleet.settings.product, fleet.settings)
    bar = Bar.of(product, min_score, max_missed)
    fleet.require_modules(*fleet.sites)
    means = fleet_means(fleet, Job(fleet, signal).loads.ranges)
    power_kw = round(means.discharge_kw, 6)
    if not power_kw and fleet_means(fleet).discharge_kw:
        raise InputError(f"{fleet.name}: its grid connections leave no room to discharge, so no bid can be served.")
    bids, top = _sweep_of(means, product, power_kw, min_bid_kw, max_bid_kw)
    Job(fleet.changed(bids.high_kw), signal, market=market).prepare()
    ideal = None if product.curve else _ideal_score(product, signal)

    first_bids = set(bids.first_bids())
    if fleet.bid_kw is not None and bids.holds(fleet.bid_kw):
        first_bids.add(float(fleet.bid_kw))
    with Sweep(functools.partial(try_bid, signal, market, bar), jobs, progress) as sweep:
        trials = search(sorted(first_bids), bids, lambda kws: sweep.run([fleet.changed(kw) for kw in kws]))

    hours = len(signal) * signal.step_s / HOUR_S
    outcome = Outcome(fleet, trials, bar, bids, hours, power_kw, ideal, None if max_bid_kw else top)
    chosen, shown = outcome.chosen, closest(trials).summary
    return {
        "format": FORMAT,
        "kind": "size",
        "fleet": shown["fleet"],
        "strategy": fleet.settings.strategy,
        "product": product.name,
        "title": product.title,
        "score_name": product.score_name,
        **{key: shown["money"][key] for key in ("currency", "symbol", "per_usd")},
        "signal": shown["signal"],
        "hours": hours,
        "min_score": bar.min_score,
        "max_missed": bar.max_missed,
        "fleet_power_kw": power_kw,
        "recommended_bid_kw": chosen.bid_kw if chosen else None,
        "verdict": outcome.verdict(),
        "bids": [_bid_row(trial, bar) for trial in trials],
        "modules": _lives(fleet, chosen, hours) if chosen else [],
        "money": chosen.summary["money"] if chosen else None,
        "compliance": chosen.summary["compliance"] if chosen else None,
        "products": chosen.summary["products"] if chosen else [],
        "notes": outcome.notes(),
        "settings": shown["settings"],
    }


def _sweep_of(
    means: Means, product: Product, power_kw: float, min_bid_kw: float | None, max_bid_kw: float | None
) -> tuple[BidRange, str]:
    """The bids to try, and the words for where they end by default."""
    if product.curve is None:
        return bid_range(power_kw, min_bid_kw, max_bid_kw), f"the {power_kw:,.0f} kW that the fleet can deliver"
    limit = largest_bid(means, product)
    most_kw = rounded_down(limit.bid_kw)
    bids = bid_range(most_kw, min_bid_kw, max_bid_kw, f"{product.name} allows this fleet")
    words = f"what fits in {most_kw:,.10g} kW: {product.name} needs {limit.reason}"
    return whole_bids(product.bid_step_kw, most_kw, min_bid_kw, max_bid_kw) or bids, words


def _ideal_score(product: Product, signal: Signal | Frequency) -> float:
    score = mean_score(product.judge(exact_response(signal)))
    if score is None:
        raise InputError(
            f"{signal.source}: no {product.period_name} can be scored, so no bid earns anything. "
            "Use more than ten minutes of a signal that is not 0, and better whole days."
        )
    return score


def _bid_row(trial: Trial, bar: Bar) -> dict[str, Any]:
    summary = trial.summary
    return {
        "bid_kw": trial.bid_kw,
        **{key: summary["money"][key] for key in _MONEY},
        "score": trial.score,
        "lowest_hour_score": min((hour["score"] for hour in summary["hourly_scores"]), default=None),
        "mismatch_kwh": summary["mismatch_kwh"],
        "missed_share": trial.missed_share,
        "compliant": summary["compliance"]["compliant"],
        "meets_floor": "score" not in trial.faults,
        "eligible": trial.eligible,
        "faults": list(trial.faults),
        "why_not": why_not(trial, bar),
    }


def _lives(fleet: Fleet, trial: Trial, hours: float) -> list[dict[str, Any]]:
    """Life = the time run over the share of the module that it used up. None for a module that shows no wear."""
    modules = [(site.name, module) for site in fleet.sites for module in site.modules]
    years = hours / _HOURS_PER_YEAR
    return [
        {"site": site, "name": module.name, "life_years": years * module.replacement_usd / usd if usd > 1e-9 else None}
        for (site, module), usd in zip(modules, trial.module_aging_usd.tolist(), strict=True)
    ]
