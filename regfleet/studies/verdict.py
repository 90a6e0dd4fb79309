"""A sizing in words."""

from collections.abc import Sequence
from dataclasses import dataclass

from common.fleet.fleet import Fleet
from regfleet.money.market import amount_in
from regfleet.studies.bid_search import BidRange, best, closest
from regfleet.studies.bid_trial import Bar, Trial


def format_kw(power_kw: float) -> str:
    return f"{power_kw:,.10g} kW"


def format_share(share: float) -> str:
    """In percent, to three digits, and never as 0 if it is more than rounding."""
    return "0%" if share < 1e-7 else "under 0.01%" if share < 1e-4 else f"{100 * share:.3g}%"


def why_not(trial: Trial, bar: Bar) -> str:
    """Empty for a bid that may be recommended."""
    broken = [finding for product in trial.summary["products"] for finding in product["findings"]]
    words = {
        "score": f"scores below {bar.min_score:g}",
        "missed": f"misses {format_share(trial.missed_share)} of the energy",
        "rules": "breaks a rule ({})".format(
            "; ".join(f"{finding['label']}: {finding['text']}" for finding in broken if finding["ok"] is False)
        ),
    }
    return " and ".join(words[fault] for fault in trial.faults)


@dataclass(frozen=True)
class Outcome:
    """`ideal` is an exact response's score. `top` says where the sweep ends, unless the user chose that."""

    fleet: Fleet
    trials: Sequence[Trial]
    bar: Bar
    bids: BidRange
    hours: float
    power_kw: float
    ideal: float | None
    top: str | None

    @property
    def chosen(self) -> Trial | None:
        leader = best(self.trials)
        return leader if leader and leader.profit > 0 else None

    def verdict(self) -> str:
        trials, bar = self.trials, self.bar
        span = f"from {format_kw(trials[0].bid_kw)} to {format_kw(trials[-1].bid_kw)}"
        if (leader := best(trials)) is None:
            return self._none_eligible(span)
        money = f"{amount_in(leader.summary['money']['currency'], abs(leader.profit))} over {self.hours:,.4g} h"
        if leader.profit <= 0:
            score = f"a score of at least {bar.min_score:g} and " * bool(bar.min_score)
            return (
                f"No bid {span} is profitable with {score}at most {format_share(bar.max_missed)} missed: "
                f"the best of them, {format_kw(leader.bid_kw)}, loses {money}."
            )
        verdict = f"Bid {format_kw(leader.bid_kw)}: a profit of {money}"
        verdict += "" if leader.score is None else f", at a score of {leader.score:.3f}"
        missed = format_share(leader.missed_share)
        verdict += f". It misses {'none' if missed == '0%' else missed} of the energy."
        faults = {trial.faults[0] for trial in trials if trial.profit > leader.profit}
        words = {
            "score": f"score below {bar.min_score:g}",
            "missed": f"miss more than {format_share(bar.max_missed)}",
            "rules": f"break a rule of {bar.product.name}",
        }
        if faults:
            verdict += f" The bids that earn more {' or '.join(words[fault] for fault in words if fault in faults)}."
        return verdict + self._edge_warning(leader.bid_kw)

    def notes(self) -> list[str]:
        """What to know about the recommended bid, or about the one that came closest."""
        fleet, bar, bids, shown = self.fleet, self.bar, self.bids, closest(self.trials)
        summary, product, at = shown.summary, bar.product, f"At {format_kw(shown.bid_kw)}"
        notes = []
        if shown.bid_kw > self.power_kw and product.curve is None:
            notes.append(
                f"{at} the bid is above the {self.power_kw:,.0f} kW that the fleet can deliver. "
                "A market may not allow it."
            )
        scores = [hour["score"] for hour in summary["hourly_scores"]]
        if low := sum(score < bar.min_score for score in scores):
            notes.append(
                f"{at} the score is below {bar.min_score:g} in {low} of {len(scores)} hours. "
                "The floor is for their mean."
            )
        if product.least_score:
            notes.append(
                f"A mean score below {product.least_score:.2f} disqualifies, so --min-score is never taken lower. "
                f"Qualifying in the first place takes {product.qualifying_score}."
            )
        if summary["shortfall_kwh"].get("soc_limit", 0) > 0.001 * summary["throughput_kwh"]:
            mend = (
                "The basepoint gets only the power that the bid leaves free."
                if self._managed
                else "--basepoint keeps them in range, and may change the answer."
            )
            notes.append(f"{at} full or empty modules missed {summary['shortfall_kwh']['soc_limit']:,.0f} kWh. {mend}")
        if self.hours < 23:
            notes.append("This is less than a day of signal. Short runs hide drifting SoC and favour large bids.")
        if bids.whole:
            notes.append(
                f"The market takes multiples of {format_kw(bids.increment_kw)}. For a part of a pool's bid, give a "
                "--min-bid-kw or --max-bid-kw that is no such multiple."
            )
        if fleet.bid_kw is not None and not bids.holds(fleet.bid_kw):
            notes.append(f"The fleet's own bid, {format_kw(fleet.bid_kw)}, lies outside the sweep and was not tried.")
        notes.append("Life counts cycling only, as if this signal ran all year. Calendar aging may end it sooner.")
        return [*notes, *summary["money"]["notes"]]

    @property
    def _managed(self) -> bool:
        return self.bar.product.energy_rule(1.0).active

    def _none_eligible(self, span: str) -> str:
        bar, top = self.bar, closest(self.trials)
        advice = f"Try smaller bids with --min-bid-kw{'' if self._managed else ', or --basepoint'}."
        if all("score" in trial.faults for trial in self.trials):
            top = max(self.trials, key=lambda trial: trial.score or 0.0)
            if self.ideal is not None and self.ideal < bar.min_score:
                advice = (
                    f"Even an instant, exact response scores only {self.ideal:.3f} on this signal, "
                    "so lower --min-score."
                )
            return (
                f"No bid {span} keeps the score at or above {bar.min_score:g}: "
                f"the best is {top.score or 0:.3f}, at {format_kw(top.bid_kw)}. {advice}"
            )
        if "missed" in top.faults:
            advice += f" --max-missed allows more than {format_share(bar.max_missed)}."
        return f"No bid {span} can be recommended: the closest, {format_kw(top.bid_kw)}, {why_not(top, bar)}. {advice}"

    def _edge_warning(self, bid_kw: float) -> str:
        if self.bids.low_kw == self.bids.high_kw:
            return " It is the only bid tried."
        if bid_kw == self.bids.low_kw:
            return " It is at the lower edge of the sweep, so a smaller bid may earn more: lower --min-bid-kw."
        if bid_kw < self.bids.high_kw:
            return ""
        if self.top:
            return f" It is at the upper edge of the sweep, which ends at {self.top}."
        return " It is at the upper edge of the sweep, so a larger bid may earn more: raise --max-bid-kw."
