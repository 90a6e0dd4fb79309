"""The bids of a file of the first release, which did not record them: target − basepoint = bid · signal."""

import itertools

import numpy as np

from common.errors import InputError
from common.numerics.arrays import FloatArray
from regfleet.readers.steps.record import Steps

# The bid changed only at a restart. That leaves a gap in time, unless the signal was a replay.
_FEWEST_STEPS_BETWEEN_REPLAYS = 3
_SAME_BID = 1e-3


def inferred_bids_kw(steps: Steps) -> FloatArray:
    """Each step's bid. It is 0 only if the signal always is."""
    signal, asked_kw = steps.signal, steps.asked_kw
    rounding = min(_rounding(signal), 0.01), 2 * _rounding(steps.target_kw)
    restarts = np.flatnonzero(np.abs(np.diff(steps.instants_s) - steps.step_s) > steps.step_s / 2) + 1
    bids_kw, bid_kw, known = np.zeros(len(steps)), 0.0, 0
    for begin, end in itertools.pairwise([0, *restarts.tolist(), len(steps)]):
        first = begin
        while first < end:
            stop = first + _steps_at_one_bid(signal[first:end], asked_kw[first:end], *rounding)
            if square := float(signal[first:stop] @ signal[first:stop]):
                found_kw = float(asked_kw[first:stop] @ signal[first:stop]) / square
                slack_kw = _SAME_BID * bid_kw + (rounding[0] * bid_kw + rounding[1]) / square**0.5
                if not bid_kw or abs(found_kw - bid_kw) > slack_kw:
                    bid_kw = float(f"{found_kw:.6g}")
                    if bid_kw < 0 or (begin < first and stop < min(end, first + _FEWEST_STEPS_BETWEEN_REPLAYS)):
                        raise InputError(
                            f"{steps.place}: row {steps.rows[first]:.0f}: target_kw less basepoint_kw is not the "
                            "signal times a steady bid. Was one of these columns edited?"
                        )
            if bid_kw:
                bids_kw[known:stop], known = bid_kw, stop
            first = stop
    return bids_kw


def _rounding(values: FloatArray) -> float:
    """The last decimal that a spreadsheet may have left."""
    units = (10.0**-decimals for decimals in range(6))
    return next((unit for unit in units if np.abs(np.round(values / unit) * unit - values).max() < 1e-8), 1e-6)


def _steps_at_one_bid(signal: FloatArray, asked_kw: FloatArray, rounding: float, rounding_kw: float) -> int:
    """How many steps from the first agree on a bid. It looks twice as far each time, so that many bids stay quick."""
    reach = 256
    while True:
        values, powers_kw = signal[:reach], asked_kw[:reach]
        # Each row is held against the bid of all rows before it, so that the first row of another bid stands out.
        squares = np.cumsum(values * values)
        bids_kw = np.divide(np.cumsum(powers_kw * values), squares, out=np.zeros(len(values)), where=squares > 0)[:-1]
        # The further a row lies beyond the signal seen so far, the more it magnifies the rounding of those rows.
        magnified = 1 + np.abs(values[1:]) / np.maximum.accumulate(np.abs(values[:-1])).clip(1e-9)
        slack_kw = magnified * (rounding * np.abs(bids_kw) + rounding_kw)
        differs = (squares[:-1] > 0) & (np.abs(powers_kw[1:] - bids_kw * values[1:]) > slack_kw)
        if differs.any():
            return int(differs.argmax()) + 1
        if reach >= len(signal):
            return len(signal)
        reach *= 2
