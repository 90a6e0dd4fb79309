"""Score a recorded run, whose bid follows from its columns and may have changed at a restart."""

from collections.abc import Iterator

import numpy as np

from common.errors import InputError
from common.markets.products.regd import HourScore, hourly_scores
from common.numerics.arrays import FloatArray
from regfleet.readers.steps import Steps

# In shares of the bid, and wide enough for a signal that a spreadsheet cut to two decimals.
_ROUNDING = 0.01
_FEWEST_STEPS_AT_A_BID = 10


def score_steps(steps: Steps) -> list[tuple[float, list[HourScore]]]:
    """Each bid in the order of the file, with the hours scored under it. Empty if the signal is always 0."""
    return [
        (bid_kw, hourly_scores(steps.time_s[span], steps.signal[span], steps.response_kw[span], bid_kw, steps.step_s))
        for span, bid_kw in _bids(steps)
    ]


def _bids(steps: Steps) -> Iterator[tuple[slice, float]]:
    """The stretches in which target − basepoint = bid · signal for one bid."""
    if not steps.signal.any():
        return
    first = 0
    while first < len(steps.signal):
        signal, asked_kw = steps.signal[first:], steps.asked_kw[first:]
        count = _steps_at_one_bid(signal, asked_kw)
        square = float(signal[:count] @ signal[:count])
        bid_kw = float(asked_kw[:count] @ signal[:count]) / square if square else 0.0
        if bid_kw <= 0 or count < min(_FEWEST_STEPS_AT_A_BID, len(steps.signal)):
            row = steps.rows[min(first or count, len(steps.rows) - 1)]
            raise InputError(
                f"{steps.place}: row {row:.0f}: target_kw less basepoint_kw is not the signal times a steady bid. "
                "Was one of these columns edited?"
            )
        yield slice(first, first + count), float(f"{bid_kw:.6g}")
        first += count


def _steps_at_one_bid(signal: FloatArray, asked_kw: FloatArray) -> int:
    """How many steps from the first agree on a bid."""
    # Each row is held against the bid of all rows before it, so that the first row of another bid stands out.
    squares = np.cumsum(signal * signal)
    bids_kw = np.divide(np.cumsum(asked_kw * signal), squares, out=np.zeros(len(signal)), where=squares > 0)[:-1]
    # The further a row lies beyond the signal seen so far, the more it magnifies the rounding of those rows.
    slack = _ROUNDING * (1 + np.abs(signal[1:]) / np.maximum.accumulate(np.abs(signal[:-1])).clip(1e-9))
    differs = (squares[:-1] > 0) & (np.abs(asked_kw[1:] - bids_kw * signal[1:]) > slack * np.abs(bids_kw) + 1)
    return int(differs.argmax()) + 1 if differs.any() else len(signal)
