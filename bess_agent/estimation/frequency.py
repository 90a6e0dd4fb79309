"""The frequency that a site believes, voted among its units and meters so that one bad reading moves nothing."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass

# No grid of 50 or 60 Hz runs outside this range.
LOWEST_HZ, HIGHEST_HZ = 45.0, 65.0
# Units are polled one after another, so in a fast event sound readings differ by far more than their accuracy.
_MAJORITY_HZ = 0.1
_PAIR_HZ = 0.02
# A larger change than this is a leap, which a grid does not make but a test set or a faulty meter does.
_LEAP_HZ, _LEAP_HZ_PER_S = 0.1, 2.0
# A lone reading's leap is believed once it has outlasted a spike of a sample or two.
_SPIKE_S = 0.25
# The last believed value bridges a doubt for this long. A stall of our own, which ages every reading, does not count.
_BRIDGE_S = 1.0
_CHANGES_TO_BE_ALIVE = 3


@dataclass(slots=True)
class _Witness:
    """One of two readings, and what it has done since they last agreed."""

    hz: float
    changes: int = 0
    leapt: bool = False

    def see(self, hz: float, leap_hz: float) -> None:
        self.changes += hz != self.hz
        self.leapt |= abs(hz - self.hz) > leap_hz
        self.hz = hz


class Vote:
    def __init__(self) -> None:
        self._hz: float | None = None
        self._counted_s = -math.inf
        self._doubted_s = self._leapt_s = math.inf
        self._pair: tuple[_Witness, _Witness] | None = None

    def count(self, readings_hz: Sequence[float], now_s: float) -> float | None:
        """The believable frequency, or None. Readings keep their order from call to call, and NaN is unknown."""
        readings = [hz for hz in readings_hz if LOWEST_HZ <= hz <= HIGHEST_HZ]
        if len(readings) > 2:
            hz = _majority(readings)
        else:
            leap_hz = _LEAP_HZ + _LEAP_HZ_PER_S * (now_s - self._counted_s)
            hz = self._of_two(readings, leap_hz) if len(readings) == 2 else self._of_one(readings, leap_hz, now_s)
        if len(readings) != 2:
            self._pair = None
        self._counted_s = now_s
        if hz is not None:
            self._hz, self._doubted_s, self._leapt_s = hz, math.inf, math.inf
        else:
            self._doubted_s = min(self._doubted_s, now_s)
            self._hz = self._hz if now_s - self._doubted_s < _BRIDGE_S else None
        return self._hz

    def _of_one(self, readings: list[float], leap_hz: float, now_s: float) -> float | None:
        if not readings:
            return None
        if self._hz is None or abs(readings[0] - self._hz) <= leap_hz:
            return readings[0]
        self._leapt_s = min(self._leapt_s, now_s)
        return readings[0] if now_s - self._leapt_s >= _SPIKE_S else None

    def _of_two(self, readings: list[float], leap_hz: float) -> float | None:
        """Two that differ have no majority, so their conduct decides: a sound one neither leaps nor stands still."""
        first_hz, second_hz = readings
        if abs(first_hz - second_hz) <= _PAIR_HZ:
            self._pair = _Witness(first_hz), _Witness(second_hz)
            return (first_hz + second_hz) / 2
        if self._pair is None:
            before_hz = math.nan if self._hz is None else self._hz
            self._pair = _Witness(before_hz), _Witness(before_hz)
        for witness, hz in zip(self._pair, readings, strict=True):
            witness.see(hz, leap_hz)
        sound = [witness for witness in self._pair if not witness.leapt]
        alive = [witness for witness in sound if witness.changes >= _CHANGES_TO_BE_ALIVE]
        if len(candidates := alive or sound) == 1:
            return candidates[0].hz
        if alive or not sound or (last_hz := self._hz) is None:
            return None
        return min(readings, key=lambda hz: abs(hz - last_hz))


def _majority(readings: list[float]) -> float | None:
    """The median, if most readings lie near it."""
    readings.sort()
    median_hz = readings[len(readings) // 2]
    if readings[-1] - readings[0] <= _MAJORITY_HZ:
        return median_hz
    near = bisect_right(readings, median_hz + _MAJORITY_HZ) - bisect_left(readings, median_hz - _MAJORITY_HZ)
    return median_hz if 2 * near > len(readings) else None
