"""Long arrays made small enough for a page, without ever copying a whole one."""

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from common.numerics.arrays import FloatArray, Records

_BLOCK_STEPS = 1 << 16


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


def telling_steps(target_kw: FloatArray, delivered_kw: FloatArray, most: int) -> Records:
    """About `most` steps that keep each stretch's highest and lowest target, and its worst miss in each direction."""
    count = len(target_kw)
    if count <= most:
        return np.arange(count)
    steps = {0, count - 1}
    for first, end in itertools.pairwise(np.linspace(0, count, most // 4 + 1).astype(int).tolist()):
        target = target_kw[first:end]
        miss = target - delivered_kw[first:end]
        steps.update(first + int(i) for i in (target.argmin(), target.argmax(), miss.argmin(), miss.argmax()))
    return np.array(sorted(steps))


class Timeline:
    """Where steps lie on a time axis, which cannot go back as a clock does in autumn."""

    def __init__(self, time_s: FloatArray, step_s: float) -> None:
        self._time_s = time_s
        jumps: list[int] = []
        for first in range(0, len(time_s) - 1, _BLOCK_STEPS):
            passed_s = np.diff(time_s[first : first + _BLOCK_STEPS + 1])
            jumps.extend((first + 1 + np.flatnonzero(np.abs(passed_s - step_s) > step_s / 2)).tolist())
        after = np.array(jumps, int)
        jump_s = time_s[after] - time_s[after - 1] - step_s
        self._after_gaps = after[jump_s > 0]
        self._after_setbacks = after[jump_s < 0]
        self._added_s = np.concatenate(([0.0], -jump_s[jump_s < 0].cumsum()))
        self.set_back = bool(len(self._after_setbacks))

    def place(self, steps: Records) -> dict[str, list[float]]:
        """The steps' times on the axis, and `breaks`: the positions among them that follow a gap in the signal."""
        axis_s = self._time_s[steps] + self._added_s[np.searchsorted(self._after_setbacks, steps, "right")]
        return {
            "time_s": [int(second) if second.is_integer() else second for second in axis_s.round(3).tolist()],
            "breaks": sorted(set(np.searchsorted(steps, self._after_gaps).tolist()) - {0, len(steps)}),
        }
