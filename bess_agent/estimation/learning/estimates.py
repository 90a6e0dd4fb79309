"""A module's estimates, as four small Kalman filters that forget.

Values are per unit: power of the cells' power at rated current, current of the rated current, and voltage of the
nominal. `values[i]` is an estimate, and `covariance[i]` its row within its own filter.
"""

import math

import numpy as np

from common.numerics.arrays import Record
from common.numerics.jit import kernel, kernel_inline

# The converter's loss is FIXED + LINEAR·|i| + SQUARE·i² + ODD·i. ODD takes up the meters' gain errors, and is not used.
FIXED, LINEAR, SQUARE, ODD = range(4)
# The cells' voltage falls by RESISTANCE·i, and by SLOPE for each unit of SoC drawn.
RESISTANCE, SLOPE = 4, 5
STANDBY = 6
FADE = 7  # the stated capacity over the true one
COUNT = 8
# Where each estimate's filter begins, and its size.
_FIRST, _SIZE = (0, 0, 0, 0, 4, 4, 6, 7), (4, 4, 4, 4, 2, 2, 1, 1)
# How far the truth may be from the datasheet, as a standard deviation.
DOUBT = (0.01, 0.015, 0.015, 0.01, 0.03, 0.3, 0.003, 0.15)
# A reading further from the estimate than this many standard deviations counts for less.
_OUTLIER = 3.0

FIELDS = [("values", "<f8", (COUNT,)), ("covariance", "<f8", (COUNT, 4))]

Four = tuple[float, float, float, float]


@kernel
def update(e: Record, first: int, inputs: Four, observed: float, variance: float) -> None:
    """Take in that Σ inputs·values, of the filter that begins at `first`, was observed with that variance."""
    size = _SIZE[first]
    spread = (
        _dot(e, first, 0, inputs),
        _dot(e, first, 1, inputs),
        _dot(e, first, 2, inputs),
        _dot(e, first, 3, inputs),
    )
    error = observed
    for j in range(size):
        error -= inputs[j] * e.values[first + j]
        variance += inputs[j] * spread[j]
    variance = max(variance, error * error / _OUTLIER**2)
    for j in range(size):
        e.values[first + j] += spread[j] * error / variance
        for k in range(size):
            e.covariance[first + j, k] -= spread[j] * spread[k] / variance


@kernel_inline
def _dot(e: Record, first: int, row: int, inputs: Four) -> float:
    total = 0.0
    for k in range(_SIZE[first] if row < _SIZE[first] else 0):
        total += e.covariance[first + row, k] * inputs[k]
    return total


@kernel_inline
def variance(e: Record, i: int) -> float:
    return float(e.covariance[i, i - _FIRST[i]])


@kernel
def forget(e: Record, growth: float) -> None:
    """Let each variance grow, as far as the datasheet's. The values stay, so an idle module keeps what was learned."""
    for i in range(COUNT):
        scale = math.sqrt(min(growth, DOUBT[i] ** 2 / variance(e, i)))
        for k in range(_SIZE[i]):
            e.covariance[i, k] *= scale
            e.covariance[_FIRST[i] + k, i - _FIRST[i]] *= scale


@kernel
def bound(e: Record, i: int, low: float, high: float) -> None:
    """Move an estimate within its bounds, and those that it correlates with so that the fit suffers least."""
    excess = (e.values[i] - min(max(e.values[i], low), high)) / variance(e, i)
    for k in range(_SIZE[i]):
        e.values[_FIRST[i] + k] -= e.covariance[i, k] * excess


def variances(estimates: np.ndarray) -> np.ndarray:
    """Modules × estimates."""
    rows = np.arange(COUNT)
    return estimates["covariance"][:, rows, rows - _FIRST]


def start(estimates: np.ndarray, values: np.ndarray, variances: np.ndarray) -> None:
    rows = np.arange(COUNT)
    estimates["values"], estimates["covariance"] = values, 0.0
    estimates["covariance"][:, rows, rows - _FIRST] = variances
