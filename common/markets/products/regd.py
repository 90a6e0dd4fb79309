"""PJM's RegD until September 2025, scored as in its 2013 workbook. docs/score.md states the rules."""

import bisect
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from common.markets.clock import HOUR_S
from common.markets.product import Finding, Period, Terms, mean_score, naming
from common.markets.products.pjm import LEAST_PAID_SCORE, Regulation
from common.markets.trace import Trace, blocks, clock_periods, period_number
from common.numerics.arrays import FloatArray

SAMPLE_S = 10
QUALIFYING_SCORE = 0.75

# In samples: the last shift tried, the length of a correlated window, and how far past itself a sample looks.
_MAX_SHIFT = 30
_WINDOW = 31
_AHEAD = _MAX_SHIFT + _WINDOW - 1
_DELAY_BY_SHIFT = np.minimum(1.0, 1 - (np.arange(_MAX_SHIFT + 1) - 1) / _MAX_SHIFT)
_FLAT_SIGNAL_STD = 0.05
# A response that moves less than this share of the bid is constant. Otherwise rounding noise would decide the score.
_STILL_SHARE = 1e-6
_TIME_TOLERANCE_S = 1e-4


class RegD(Regulation):
    title = "PJM RegD (2013 rules)"
    score_name = "PJM score (2013 rules)"
    score_parts = ("accuracy", "delay", "precision")
    mileage = "rega"

    def judge(self, trace: Trace) -> list[Period]:
        """A time with no bid is a gap. Across a change of the bid, the response is taken per unit of each."""
        periods, sold = list(self.sold_periods(trace)), np.flatnonzero(trace.bid_kw > 0)
        hours = hourly_scores(
            trace.time_s[sold], trace.signal[sold], trace.response_kw[sold], trace.bid_kw[sold], trace.step_s
        )
        firsts = [period.first_step for period in periods]
        scored_kw = np.zeros(len(trace.bid_kw))
        for span in trace.stretches():
            scored = slice(span.start, max(span.stop - round(_AHEAD * SAMPLE_S / trace.step_s), span.start + 1))
            scored_kw[scored] = trace.bid_kw[scored]
        for hour in hours:
            period = periods[bisect.bisect_right(firsts, sold[hour.first_step]) - 1]
            period.score, period.samples = hour.score, hour.samples
            period.figures = {part: getattr(hour, part) for part in self.score_parts}
            if (bids_kw := trace.bid_kw[period.span]).max() > (most_kw := scored_kw[period.span].max()) > 0:
                period.figures["unproven_share"] = 1 - float(np.minimum(bids_kw, most_kw).sum() / bids_kw.sum())
        return periods

    def pay(self, periods: Sequence[Period], terms: Sequence[Terms]) -> list[float]:
        """Minutes that cannot be scored take their hour's score, but only up to the largest bid that earned it."""
        pairs = zip(periods, super().pay(periods, terms), strict=True)
        return [pay * (1 - period.figures.get("unproven_share", 0.0)) for period, pay in pairs]

    def compliance(self, periods: Sequence[Period]) -> dict[str, Any]:
        scores, score = [period.score for period in periods if period.score is not None], mean_score(periods)
        return {
            "compliant": score is None or score >= QUALIFYING_SCORE,
            "score": score,
            "lowest_hour_score": min(scores, default=None),
            "hours": len(scores),
            "unpaid_hours": sum(score < LEAST_PAID_SCORE for score in scores),
        }

    def may_be_sold(self, compliance: Mapping[str, Any]) -> bool:
        """Its one rule is the score, whose floor the user chooses."""
        return True

    def describe(self, compliance: Mapping[str, Any]) -> list[Finding]:
        if not compliance["hours"]:
            return []
        unpaid = compliance["unpaid_hours"]
        return [
            Finding("Lowest hour's score", f"{compliance['lowest_hour_score']:.3f}"),
            Finding("Unpaid hours", f"{unpaid:,} of {compliance['hours']:,}", not unpaid),
        ]

    def pay_notes(self, periods: Sequence[Period], labels: Sequence[str]) -> list[str]:
        notes, hours = [], list(zip(periods, labels, strict=True))
        scored = [(period, label) for period, label in hours if period.score is not None]
        if scored:
            notes.append("The last ten minutes cannot be scored, and are paid at the score of the rest of their hour.")
        if part := [label for period, label in scored if period.sold_s < 0.999 * HOUR_S]:
            notes.append(f"{naming('hour', part)} is only partly covered, and is paid in proportion.")
        if raised := [label for period, label in scored if "unproven_share" in period.figures]:
            notes.append(f"{naming('hour', raised)} has a larger bid too short to score. It is paid as the smaller.")
        if unscored := [label for period, label in hours if period.score is None]:
            notes.append(
                f"{naming('hour', unscored)} has no score and earns nothing, though its costs count: "
                "a score needs a signal other than 0, and ten further minutes of data."
            )
        return notes + super().pay_notes(periods, labels)


@dataclass(frozen=True)
class HourScore:
    """One clock hour that starts at `hour_s`, and covers `steps` steps from `first_step`, of which `samples` count."""

    hour_s: float
    first_step: int
    steps: int
    score: float
    accuracy: float
    delay: float
    precision: float
    samples: int


def hourly_scores(
    time_s: FloatArray, signal: FloatArray, response_kw: FloatArray, bid_kw: float | FloatArray, step_s: float
) -> list[HourScore]:
    """Score each clock hour that can be scored. The response is the output less the basepoint.

    No window reaches across skipped time, so the ten minutes before a gap go unscored like those at the end. A clock
    that is set back one hour repeats that hour, without a gap.
    """
    breaks, bids_kw = _breaks(time_s, step_s), np.broadcast_to(bid_kw, time_s.shape)
    # Twice the steps of ten minutes, in case a live clock ran unevenly.
    reach = 2 * math.ceil((_AHEAD + 1) * SAMPLE_S / step_s)
    hours = []
    for first, end in clock_periods(time_s):
        inside = breaks[np.searchsorted(breaks, first, "right") : np.searchsorted(breaks, end)]
        stretches = []
        for start, stop in itertools.pairwise([first, *inside, end]):
            limit = min(breaks[np.searchsorted(breaks, start, "right")], stop + reach)
            sampled = start + _sampled_steps(time_s[start:limit], step_s)
            response = response_kw[sampled] / bids_kw[sampled]
            stretches.append((signal[sampled], response, int(np.searchsorted(sampled, stop))))
        if scored := _score(stretches, float(bids_kw[first:end].mean())):
            hours.append(
                HourScore(
                    float(period_number(time_s[first : first + 1], HOUR_S)[0]) * HOUR_S, first, end - first, *scored
                )
            )
    return hours


def overall_score(hours: Sequence[HourScore]) -> float | None:
    """The mean of the hours' scores, each weighted by its scored samples. None if nothing was scored."""
    samples = sum(hour.samples for hour in hours)
    return sum(hour.score * hour.samples for hour in hours) / samples if samples else None


def _intervals_s(time_s: FloatArray, step_s: float) -> FloatArray:
    """The time that passed between steps, where a clock that was set back one hour has not stopped time."""
    intervals_s = np.diff(time_s)
    return np.where(np.abs(intervals_s + HOUR_S - step_s) < step_s / 2, intervals_s + HOUR_S, intervals_s)


def _breaks(time_s: FloatArray, step_s: float) -> NDArray[np.intp]:
    """Each step that does not follow on from the one before, then the end. A gap under one sample is no break."""
    found = []
    for offset, block in blocks(time_s):
        intervals_s = _intervals_s(block, step_s)
        broken = (intervals_s < 0) | (intervals_s > step_s + SAMPLE_S - _TIME_TOLERANCE_S)
        found.append(offset + 1 + np.flatnonzero(broken))
    return np.concatenate([*found, [len(time_s)]])


def _sampled_steps(time_s: FloatArray, step_s: float) -> NDArray[np.intp]:
    """The step in force at each tenth second of the clock, in a stretch without breaks."""
    elapsed_s = np.concatenate([[0.0], np.cumsum(_intervals_s(time_s, step_s))])
    first_s = (_TIME_TOLERANCE_S - time_s[0]) % SAMPLE_S
    return np.searchsorted(elapsed_s, np.arange(first_s, elapsed_s[-1] + step_s, SAMPLE_S), "right") - 1


def _score(
    stretches: Sequence[tuple[FloatArray, FloatArray, int]], bid_kw: float
) -> tuple[float, float, float, float, int] | None:
    """Score, accuracy, delay, precision and the number of scored samples of one hour.

    A stretch is the sampled signal, the sampled response per unit, and how many of those samples lie in the hour.
    """
    size = np.concatenate([np.abs(signal[:own]) for signal, _, own in stretches])
    if not size.any():
        return None
    parts = [
        _sample_scores(signal[: own + _AHEAD], response[: own + _AHEAD], bid_kw / 1000, size.mean())
        for signal, response, own in stretches
        if own and len(signal) > _AHEAD
    ]
    if not parts:
        return None
    samples = np.concatenate(parts, axis=1)
    accuracy, delay, precision = samples.mean(axis=1).tolist()
    return (accuracy + delay + precision) / 3, accuracy, delay, precision, samples.shape[1]


def _sample_scores(signal: FloatArray, response: FloatArray, bid_mw: float, mean_size: float) -> FloatArray:
    """Rows of accuracy, delay and precision for all samples but the last ten minutes'. Inputs are per unit."""
    count = len(signal) - _AHEAD
    by_shift = _accuracy_by_shift(signal[: count + _WINDOW - 1], response, bid_mw)
    # The first of equal maxima wins, and rounding keeps the last bit of a correlation from breaking the tie.
    shift = np.argmax(np.round(by_shift + _DELAY_BY_SHIFT, 12), axis=1)
    accuracy = by_shift[np.arange(count), shift]
    delay = np.where(accuracy > 0, _DELAY_BY_SHIFT[shift], 0.0)
    precision = np.clip(1 - np.abs(response[1 : count + 1] - signal[:count]) / mean_size, 0, 1)
    moving = np.ptp(sliding_window_view(response, _AHEAD + 1), axis=1) > _STILL_SHARE
    return np.where(moving, [accuracy, delay, precision], 0.0)


def _accuracy_by_shift(signal: FloatArray, response: FloatArray, bid_mw: float) -> FloatArray:
    """A row per sample and a column per shift: the correlation, or where the signal is flat 1 − |slope error|."""

    def centred(values: FloatArray) -> FloatArray:
        windows = sliding_window_view(values, _WINDOW)
        deviations: FloatArray = windows - windows.mean(axis=1, keepdims=True)
        return deviations

    def shifted(per_window: FloatArray) -> FloatArray:
        return sliding_window_view(per_window, _MAX_SHIFT + 1, axis=0)

    asked, given = centred(signal), centred(response)
    asked_norm, given_norm = np.linalg.norm(asked, axis=1), shifted(np.linalg.norm(given, axis=1))
    norms = asked_norm[:, None] * given_norm
    products = np.einsum("tw,twd->td", asked, shifted(given))
    correlation = np.divide(products, norms, out=np.zeros_like(norms), where=(norms > 0) & (given_norm > _STILL_SHARE))

    ramp = np.arange(_WINDOW) - (_WINDOW - 1) / 2
    ramp /= ramp @ ramp
    # The workbook sets the per-unit signal's slope against the response's in MW, so this term depends on the bid.
    slope_match = 1 - np.abs((asked @ ramp)[:, None] - shifted(given @ ramp) * bid_mw)
    flat = asked_norm / math.sqrt(_WINDOW - 1) < _FLAT_SIGNAL_STD
    return np.clip(np.where(flat[:, None], slope_match, correlation), 0, 1)
