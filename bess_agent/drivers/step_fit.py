"""The dead time and lag that best explain a unit's answer to a step."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_LAGS_S = np.concatenate([[1e-6], np.geomspace(0.05, 20, 48)])
_MOST_DEAD_TIMES = 200


class StepFit(NamedTuple):
    dead_time_s: float
    lag_s: float
    change_kw: float


def fit_step(time_s: Sequence[float], change_kw: Sequence[float]) -> StepFit:
    """Least squares for change = A · (1 − e^(−(t − dead time) / lag)), over a grid of both times."""
    times, changes = np.array(time_s), np.array(change_kw)
    # A jump is known to lie between two samples.
    between = (np.concatenate([[0.0], times[:-1]]) + times) / 2
    dead_s = between[:: len(times) // _MOST_DEAD_TIMES + 1]
    since_s = np.maximum(times - dead_s[:, None], 0.0)
    best, most_explained = StepFit(0.0, 0.0, 0.0), 0.0
    for lag_s in _LAGS_S:
        shapes = -np.expm1(-since_s / lag_s)
        along, norms = (shapes * changes).sum(axis=1), (shapes * shapes).sum(axis=1)
        i = int((explained := along * along / norms).argmax())
        if explained[i] > most_explained * (1 + 1e-9):
            best, most_explained = StepFit(float(dead_s[i]), float(lag_s), float(along[i] / norms[i])), explained[i]
    return best
