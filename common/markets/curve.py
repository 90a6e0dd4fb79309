"""Power against frequency, in straight lines."""

import bisect
import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from common.numerics.arrays import FloatArray


@dataclass(frozen=True)
class Curve:
    """`shares` of the bid at each of the rising frequencies `hz`, and flat beyond the ends. Positive is discharge."""

    hz: tuple[float, ...]
    shares: tuple[float, ...]
    nominal_hz: float = 50.0

    @classmethod
    def through(cls, points: Iterable[tuple[float, float]], nominal_hz: float = 50.0) -> "Curve":
        """From pairs of a deviation from nominal, in Hz, and a share, in any order."""
        hz, shares = zip(
            *sorted({round(nominal_hz + off, 9): share + 0.0 for off, share in points}.items()), strict=True
        )
        return cls(hz, shares, nominal_hz)

    def at(self, hz: float) -> float:
        """The share at one frequency. It is 0 if that is NaN."""
        right = bisect.bisect_right(self.hz, hz)
        if right == 0:
            return self.shares[0]
        if right == len(self.hz):
            return self.shares[-1] if hz == hz else 0.0
        part = (hz - self.hz[right - 1]) / (self.hz[right] - self.hz[right - 1])
        return self.shares[right - 1] + part * (self.shares[right] - self.shares[right - 1])

    def over(self, hz: FloatArray) -> FloatArray:
        """The same for many frequencies."""
        shares: FloatArray = np.nan_to_num(np.interp(hz, self.hz, self.shares), copy=False)
        return shares

    @property
    def most_discharge(self) -> float:
        return max(*self.shares, 0.0)

    @property
    def most_charge(self) -> float:
        return -min(*self.shares, 0.0) + 0.0

    def __add__(self, other: "Curve") -> "Curve":
        hz = tuple(sorted(set(itertools.chain(self.hz, other.hz))))
        return Curve(hz, tuple(self.at(each) + other.at(each) for each in hz), self.nominal_hz)
