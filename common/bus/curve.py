"""A site's curve of power against frequency, as it travels: a table of CURVE_POINT rows."""

import struct
from bisect import bisect_right

import numpy as np

from common.bus.messages import CURVE_POINT
from common.numerics.arrays import Records

_COLUMNS = CURVE_POINT.itemsize // 8


def points(curve: bytes) -> Records:
    return np.frombuffer(curve, CURVE_POINT)


def first_hz(curve: bytes) -> float:
    return float(struct.unpack_from("<d", curve)[0])


def power_at(curve: bytes, frequency_hz: float) -> float:
    """The site's power: linear between points, and flat beyond the ends. Plain Python is the quickest for one value."""
    numbers = memoryview(curve).cast("d")
    above = _COLUMNS * bisect_right(numbers[::_COLUMNS], frequency_hz)
    below = above - _COLUMNS
    if below < 0 or above == len(numbers):
        return numbers[max(below, 0) + 1]
    below_hz, below_kw = numbers[below], numbers[below + 1]
    return below_kw + (frequency_hz - below_hz) / (numbers[above] - below_hz) * (numbers[above + 1] - below_kw)
