"""Long arrays made small enough for a page, without ever copying a whole one."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from common.numerics.arrays import FloatArray, Records


def rounded(values: ArrayLike, digits: int = 4) -> Any:
    """Nested lists that are short as JSON: `digits` digits for the largest value, and None for what is not finite."""
    array = np.asarray(values, float)
    finite = np.isfinite(array)
    largest = np.abs(array[finite]).max(initial=0.0)
    decimals = max(0, digits - 1 - math.floor(math.log10(largest))) if largest > 1e-12 else 0
    array = np.where(finite, array, 0.0).round(decimals)
    short = (array if decimals else array.astype(np.int64)).astype(object)
    short[array == 0] = 0
    short[~finite] = None
    return short.tolist()


def spaced(count: int, most: int) -> Records:
    """At most `most` evenly spaced indices below `count`, including the last."""
    stride = -(-count // most)
    return np.arange((count - 1) % stride, count, stride)


def telling_steps(count: int, most: int, series: Callable[[slice], Sequence[FloatArray]]) -> Records:
    """About `most` steps that keep each stretch's highest and lowest of each of `series`, and a NaN if it has one."""
    if count <= most:
        return np.arange(count)
    steps = {0, count - 1}
    stretches = most // (2 * len(series(slice(1))))
    for first, end in itertools.pairwise(np.linspace(0, count, stretches + 1).astype(int).tolist()):
        for values in series(slice(first, end)):
            found = [values.argmin(), values.argmax()]
            if math.isnan(values[found[0]]) and not np.isnan(values).all():
                found += [np.nanargmin(values), np.nanargmax(values)]
            steps.update(first + int(index) for index in found)
    return np.array(sorted(steps))
