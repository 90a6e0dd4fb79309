"""PJM's regulation since 1 October 2025: one signal, scored and paid every 5 minutes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from common.markets.energy.basepoint import BasepointRule
from common.markets.energy.rule import Needs
from common.markets.product import Finding, Period, Product, Terms, mean_score, naming
from common.markets.trace import Trace
from common.numerics.arrays import FloatArray

_SAMPLE_S = 10.0
LEAST_PAID_SCORE = 0.25
# The mean that disqualifies is over 200 half-hours.
_HISTORY_PERIODS = 1200
_ROUNDING_S = 1e-4


class Regulation(Product):
    """What PJM's rules of 2013 and of 2025 share."""

    currency, zone = "USD", "America/New_York"
    least_bid_kw = 100.0
    needs = Needs(discharge_kw=1.0, charge_kw=1.0)
    qualifying_score = 0.75
    price_names = ("capability", "performance")

    def energy_rule(self, step_s: float) -> BasepointRule:
        return BasepointRule(self.settings, step_s)

    def pay(self, periods: Sequence[Period], terms: Sequence[Terms]) -> list[float]:
        """MW · hours · score · (capability price + mileage ratio · performance price)."""
        return [
            period.mw_hours * period.score * (prices["capability"] + ratio * prices["performance"])
            if period.score is not None and period.score >= LEAST_PAID_SCORE
            else 0.0
            for period, (prices, ratio, _) in zip(periods, terms, strict=True)
        ]

    def pay_notes(self, periods: Sequence[Period], labels: Sequence[str]) -> list[str]:
        pairs = zip(periods, labels, strict=True)
        poor = [label for period, label in pairs if period.score is not None and period.score < LEAST_PAID_SCORE]
        return [f"{naming(self.period_name, poor)} scores below {LEAST_PAID_SCORE} and earns nothing."] if poor else []


class Pjm(Regulation):
    title = "PJM regulation (2025 rules)"
    period_s, period_name = 300.0, "interval"
    score_name, least_score = "PJM score (2025 rules)", 0.40
    mileage = "mean"

    def judge(self, trace: Trace) -> list[Period]:
        """Score = 1 − mean |response − signal| / (½ · mean |signal| + ½ · assignment), on samples 10 s apart."""
        steps, errors_kw = _errors_kw(trace)
        scales_kw = 0.5 * (np.abs(trace.signal[steps]) + 1) * trace.bid_kw[steps]
        moves = np.zeros(len(trace.signal))
        for span in trace.stretches():
            moves[span][1:] = np.abs(np.diff(trace.signal[span]))
        periods = list(self.sold_periods(trace))
        for period in periods:
            period.figures["mileage"] = float(moves[period.span].sum())
            first, end = np.searchsorted(steps, [period.span.start, period.span.stop]).tolist()
            if end > first:
                period.score = max(1 - float(errors_kw[first:end].sum() / scales_kw[first:end].sum()), 0.0)
                period.samples = end - first
        return periods

    def compliance(self, periods: Sequence[Period]) -> dict[str, Any]:
        scores = np.array([period.score for period in periods if period.score is not None])
        count = min(_HISTORY_PERIODS, len(scores))
        lowest_mean = float(np.convolve(scores, np.ones(count), "valid").min() / count) if count else None
        return {
            "compliant": lowest_mean is None or lowest_mean >= self.least_score,
            "score": mean_score(periods),
            "lowest_100_hour_score": lowest_mean,
            "intervals": len(scores),
            "unpaid_intervals": int((scores < LEAST_PAID_SCORE).sum()),
        }

    def describe(self, compliance: Mapping[str, Any]) -> list[Finding]:
        if (lowest := compliance["lowest_100_hour_score"]) is None:
            return []
        unpaid = compliance["unpaid_intervals"]
        return [
            Finding(
                "Lowest mean score of up to 100 h",
                f"{lowest:.3f}, where below {self.least_score:.2f} disqualifies",
                compliance["compliant"],
            ),
            Finding("Unpaid intervals", f"{unpaid:,} of {compliance['intervals']:,}", not unpaid),
        ]


def _errors_kw(trace: Trace) -> tuple[np.ndarray, FloatArray]:
    """The step in force at each tenth second of the clock, and the smaller error of then and of 10 s later."""
    sampled, errors_kw = [np.zeros(0, np.intp)], [np.zeros(0)]
    for span in trace.stretches():
        time_s = trace.time_s[span]
        first_s = np.ceil((time_s[0] - _ROUNDING_S) / _SAMPLE_S) * _SAMPLE_S
        moments_s = np.arange(first_s, time_s[-1] + trace.step_s - _ROUNDING_S, _SAMPLE_S) + _ROUNDING_S
        steps = span.start + np.searchsorted(time_s, moments_s, "right") - 1
        later = span.start + np.searchsorted(time_s, moments_s + _SAMPLE_S, "right") - 1
        asked_kw = trace.signal[steps] * trace.bid_kw[steps]
        sampled.append(steps)
        errors_kw.append(np.minimum(*(np.abs(trace.response_kw[at] - asked_kw) for at in (steps, later))))
    return np.concatenate(sampled), np.concatenate(errors_kw)
