"""The frequency that a site believes, voted among its units and meters so that one bad reading moves nothing."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass

from common.markets.frequency import NOMINALS_HZ

# Europe's and North America's grid codes let generators trip within this of the nominal frequency, so a reading beyond
# it is a fault or an island's.
_FARTHEST_HZ = 3.0
# Units are polled one after another, so in a fast event sound readings differ by far more than their accuracy: by
# 0.2 s of an event of 0.5 Hz a second.
_MAJORITY_HZ = 0.1
# FCR asks for an accuracy of 10 mHz, so two sound meters agree within twice that.
_AGREE_HZ = 0.02
# A source that disagrees for longer than a slow register and its poll can explain is astray. It is polled no more, so
# it cannot clear itself, and gets a new chance after a while.
_ASTRAY_AFTER_S, _ASTRAY_FOR_S = 2.0, 60.0
# A larger change than this is a leap, which a grid does not make but a test set or a faulty meter does. Generators
# must ride through 2 Hz a second, and no more.
_LEAP_HZ_PER_S = 2.0
# A lone reading's leap is believed once it has outlasted a spike, which takes half of the fastest product's delay.
_SPIKE_S = 0.25
# The last believed value bridges a doubt for as long as a silent source takes to be noticed and replaced. A stall of
# our own, which ages every reading, does not count.
_BRIDGE_S = 1.0
# A stuck register may jump once, and back.
_CHANGES_TO_BE_ALIVE = 3


def is_possible(hz: float) -> bool:
    """Whether a grid can run at this frequency."""
    return abs(hz - NOMINALS_HZ[0]) <= _FARTHEST_HZ or abs(hz - NOMINALS_HZ[1]) <= _FARTHEST_HZ


@dataclass(slots=True)
class _Source:
    """One of two readings, and what it has done since they last agreed."""

    hz: float
    changes: int = 0
    leapt: bool = False

    def see(self, hz: float, leap_hz: float) -> None:
        self.changes += hz != self.hz
        self.leapt |= abs(hz - self.hz) > leap_hz
        self.hz = hz


class Vote:
    """The only judge of a wrong reading. `astray` has the indexes of the sources that keep disagreeing with it.

    A site that islands moves all its units together, which no vote can tell from the grid. They outvote a meter that
    stays on the grid's side, and it takes the aggregator, which compares sites, to notice.
    """

    def __init__(self) -> None:
        self.astray: set[int] = set()
        self._off: dict[int, tuple[float, float]] = {}  # when each began to disagree, and when it last did
        self._hz: float | None = None
        self._counted_s = -math.inf
        self._doubted_s = self._leapt_s = math.inf
        self._pair: tuple[_Source, _Source] | None = None

    def count(self, readings_hz: Sequence[float], now_s: float) -> float | None:
        """The believable frequency, or None. Readings keep their order from call to call, and NaN is unknown."""
        readings = [hz for hz in readings_hz if is_possible(hz)]
        if len(readings) > 2:
            hz = _majority(readings)
        else:
            leap_hz = _MAJORITY_HZ + _LEAP_HZ_PER_S * (now_s - self._counted_s)
            hz = self._of_two(readings, leap_hz) if len(readings) == 2 else self._of_one(readings, leap_hz, now_s)
        if len(readings) != 2:
            self._pair = None
        self._counted_s = now_s
        if len(readings_hz) > 1:
            self._find_astray(readings_hz, math.nan if hz is None else hz, now_s)
        if hz is not None:
            self._hz, self._doubted_s, self._leapt_s = hz, math.inf, math.inf
        else:
            self._doubted_s = min(self._doubted_s, now_s)
            self._hz = self._hz if now_s - self._doubted_s < _BRIDGE_S else None
        return self._hz

    def _find_astray(self, readings_hz: Sequence[float], voted_hz: float, now_s: float) -> None:
        """Without a result every source counts as disagreeing, so that others get their turn."""
        off = self._off
        for i, hz in enumerate(readings_hz):
            if abs(hz - voted_hz) <= _AGREE_HZ or (i in off and now_s - off[i][1] > _ASTRAY_FOR_S):
                off.pop(i, None)
            elif not math.isnan(hz):
                off[i] = off.get(i, (now_s, now_s))[0], now_s
        if off or self.astray:
            self.astray = {i for i, (first_s, last_s) in off.items() if last_s - first_s >= _ASTRAY_AFTER_S}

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
        if abs(first_hz - second_hz) <= _AGREE_HZ:
            self._pair = _Source(first_hz), _Source(second_hz)
            return (first_hz + second_hz) / 2
        if self._pair is None:
            before_hz = math.nan if self._hz is None else self._hz
            self._pair = _Source(before_hz), _Source(before_hz)
        for source, hz in zip(self._pair, readings, strict=True):
            source.see(hz, leap_hz)
        sound = [source for source in self._pair if not source.leapt]
        alive = [source for source in sound if source.changes >= _CHANGES_TO_BE_ALIVE]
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
