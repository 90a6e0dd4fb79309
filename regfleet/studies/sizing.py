"""How much to bid: simulate a range of bids, and recommend the most profitable that keeps its score."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from common.errors import InputError
from common.fleet.fleet import Fleet
from common.markets.products.regd import QUALIFYING_SCORE, hourly_scores, overall_score
from common.markets.signal import HOUR_S, Signal
from common.numerics.arrays import FloatArray
from regfleet.api import simulate
from regfleet.money.market import Market
from regfleet.simulation.run import Job
from regfleet.studies.bid_search import BidRange, best, bid_range, fleet_power_kw, search
from regfleet.studies.sweep import Progress, Sweep

FORMAT = 1
_HOURS_PER_YEAR = 8766
_MONEY = ("profit_usd", "pay_usd", "loss_usd", "aging_usd")


@dataclass(frozen=True, eq=False)
class Trial:
    """What is kept of one bid's simulation."""

    bid_kw: float
    profit_usd: float
    score: float
    summary: dict[str, Any]
    module_aging_usd: FloatArray


def size(
    fleet: Fleet,
    signal: Signal,
    market: Market,
    *,
    min_score: float = QUALIFYING_SCORE,
    min_bid_kw: float | None = None,
    max_bid_kw: float | None = None,
    jobs: int | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """The content of a sizing's summary.json. The fleet's own bid is among those tried, if it lies in the range."""
    if not 0 <= min_score <= 1:
        raise InputError(f"--min-score is {min_score:g}, but it is a fraction from 0 to 1, such as 0.75.")
    fleet.require_modules(*fleet.sites)
    power_kw = fleet_power_kw(fleet)
    bids = bid_range(power_kw, min_bid_kw, max_bid_kw)
    ideal = overall_score(hourly_scores(signal.time_s, signal.values, signal.values * 1000, 1000, signal.step_s))
    if ideal is None:
        raise InputError(
            f"{signal.source}: no hour can be scored, so no bid earns anything. "
            "Use more than ten minutes of a signal that is not 0, and better whole days."
        )
    Job(fleet.changed(bids.high_kw), signal, market=market).prepare()

    first_bids = set(bids.first_bids())
    if fleet.bid_kw is not None and bids.low_kw <= fleet.bid_kw <= bids.high_kw:
        first_bids.add(float(fleet.bid_kw))
    with Sweep(functools.partial(_try_bid, signal, market), jobs, progress) as sweep:
        trials = search(sorted(first_bids), bids, min_score, lambda kws: sweep.run([fleet.changed(kw) for kw in kws]))

    leader = best(trials, min_score)
    chosen = leader if leader and leader.profit_usd > 0 else None
    shown = chosen or leader or trials[0]
    hours = len(signal) * signal.step_s / HOUR_S
    verdict = _verdict(trials, min_score, hours, ideal)
    if chosen:
        verdict += _edge_warning(chosen.bid_kw, bids, power_kw, at_own_limit=max_bid_kw is None)
    return {
        "format": FORMAT,
        "kind": "size",
        "fleet": shown.summary["fleet"],
        "strategy": fleet.settings.strategy,
        "signal": shown.summary["signal"],
        "hours": hours,
        "min_score": min_score,
        "fleet_power_kw": power_kw,
        "recommended_bid_kw": chosen.bid_kw if chosen else None,
        "verdict": verdict,
        "bids": [_bid_row(trial, min_score) for trial in trials],
        "modules": _lives(fleet, chosen, hours) if chosen else [],
        "money": chosen.summary["money"] if chosen else None,
        "notes": _notes(fleet, shown, bids, min_score, hours, power_kw),
        "settings": shown.summary["settings"],
    }


def _try_bid(signal: Signal, market: Market, fleet: Fleet, progress: Progress) -> Trial:
    result = simulate(fleet, signal, market=market, progress=progress)
    summary = result.summary
    aging_usd = result.history.modules[-1]["aging_usd"].copy()
    return Trial(fleet.require_bid_kw(), summary["money"]["profit_usd"], summary["score"], summary, aging_usd)


def _bid_row(trial: Trial, min_score: float) -> dict[str, Any]:
    return {
        "bid_kw": trial.bid_kw,
        **{key: trial.summary["money"][key] for key in _MONEY},
        "score": trial.score,
        "lowest_hour_score": min(hour["score"] for hour in trial.summary["hourly_scores"]),
        "mismatch_kwh": trial.summary["mismatch_kwh"],
        "meets_floor": trial.score >= min_score,
    }


def _lives(fleet: Fleet, trial: Trial, hours: float) -> list[dict[str, Any]]:
    """Life = the time run over the share of the module that it used up. None for a module that shows no wear."""
    modules = [(site.name, module) for site in fleet.sites for module in site.modules]
    years = hours / _HOURS_PER_YEAR
    return [
        {"site": site, "name": module.name, "life_years": years * module.replacement_usd / usd if usd > 1e-9 else None}
        for (site, module), usd in zip(modules, trial.module_aging_usd.tolist(), strict=True)
    ]


def format_kw(power_kw: float) -> str:
    return f"{power_kw:,.10g} kW"


def _verdict(trials: Sequence[Trial], min_score: float, hours: float, ideal: float) -> str:
    span = f"from {format_kw(trials[0].bid_kw)} to {format_kw(trials[-1].bid_kw)}"
    leader = best(trials, min_score)
    if leader is None:
        top = max(trials, key=lambda trial: trial.score)
        managed = top.summary["settings"]["basepoint"]
        advice = f"Try smaller bids with --min-bid-kw{'' if managed else ', or --basepoint'}."
        if ideal < min_score:
            advice = f"Even an instant, exact response scores only {ideal:.3f} on this signal, so lower --min-score."
        return (
            f"No bid {span} keeps the score at or above {min_score:g}: "
            f"the best is {top.score:.3f}, at {format_kw(top.bid_kw)}. {advice}"
        )
    over = f"over {hours:,.4g} h"
    if leader.profit_usd <= 0:
        return (
            f"No bid {span} is profitable with a score of at least {min_score:g}: "
            f"the best of them, {format_kw(leader.bid_kw)}, loses ${abs(leader.profit_usd):,.2f} {over}."
        )
    profit = f"a profit of ${leader.profit_usd:,.2f} {over}"
    verdict = f"Bid {format_kw(leader.bid_kw)}: {profit}, at a score of {leader.score:.3f}."
    if any(trial.profit_usd > leader.profit_usd for trial in trials):
        verdict += f" The bids that earn more score below {min_score:g}."
    return verdict


def _edge_warning(bid_kw: float, bids: BidRange, power_kw: float, at_own_limit: bool) -> str:
    if bids.low_kw == bids.high_kw:
        return " It is the only bid tried."
    if bid_kw == bids.low_kw:
        return " It is at the lower edge of the sweep, so a smaller bid may earn more: lower --min-bid-kw."
    if bid_kw < bids.high_kw:
        return ""
    if at_own_limit:
        return (
            f" It is at the upper edge of the sweep, which ends at the {power_kw:,.0f} kW that the fleet can deliver."
        )
    return " It is at the upper edge of the sweep, so a larger bid may earn more: raise --max-bid-kw."


def _notes(fleet: Fleet, shown: Trial, bids: BidRange, min_score: float, hours: float, power_kw: float) -> list[str]:
    """What to know about the recommended bid, or about the one that came closest."""
    summary, at = shown.summary, f"At {format_kw(shown.bid_kw)}"
    notes = []
    if shown.bid_kw > power_kw:
        notes.append(
            f"{at} the bid is above the {power_kw:,.0f} kW that the fleet can deliver. A market may not allow it."
        )
    scores = [hour["score"] for hour in summary["hourly_scores"]]
    if low := sum(score < min_score for score in scores):
        notes.append(
            f"{at} the score is below {min_score:g} in {low} of {len(scores)} hours. The floor is for their mean."
        )
    if summary["shortfall_kwh"].get("soc_limit", 0) > 0.001 * summary["throughput_kwh"]:
        mend = (
            "The basepoint gets only the power that the bid leaves free."
            if fleet.settings.basepoint
            else "--basepoint keeps them in range, and may change the answer."
        )
        notes.append(f"{at} full or empty modules missed {summary['shortfall_kwh']['soc_limit']:,.0f} kWh. {mend}")
    if hours < 23:
        notes.append("This is less than a day of signal. Short runs hide drifting SoC and favour large bids.")
    if fleet.bid_kw is not None and not bids.low_kw <= fleet.bid_kw <= bids.high_kw:
        notes.append(f"The fleet's own bid, {format_kw(fleet.bid_kw)}, lies outside the sweep and was not tried.")
    notes.append("Life counts cycling only, as if this signal ran all year. Calendar aging may end it sooner.")
    return [*notes, *summary["money"]["notes"]]
