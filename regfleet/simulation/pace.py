"""How the samples of a simulation fall into the aggregator's steps and the agents' ticks."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from common.markets.frequency import Frequency
from common.markets.signal import DEFAULT_STEP_S
from common.markets.timeline import Timeline
from common.markets.trace import blocks, period_number
from common.numerics.arrays import FloatArray

_FINE_TICK_S = 0.1


@dataclass(frozen=True, eq=False)
class Pace:
    """A signal has a step for each sample. Frequency is answered locally, so a step may hold several samples of it.

    `firsts` has each step's first sample, and then the end. A sample is played in `ticks` equal parts.
    """

    sample_s: float
    step_s: float
    firsts: range | NDArray[np.int32]
    hz: FloatArray | None = None
    ticks: int = 1

    @classmethod
    def of(cls, samples: Timeline, fine: bool) -> "Pace":
        """With `fine`, frequency moves in tenths of a second, so that a plant's delay shows."""
        sample_s = samples.step_s
        if not isinstance(samples, Frequency):
            return cls(sample_s, sample_s, range(len(samples) + 1))
        step_s = max(math.floor(DEFAULT_STEP_S / sample_s + 1e-6), 1) * sample_s
        # Steps begin on the clock, as live ones do, so that a bid or a trade begins with its period.
        later = [
            (offset + 1 + np.flatnonzero(np.diff(period_number(block, step_s)))).astype(np.int32)
            for offset, block in blocks(samples.instants_s)
        ]
        firsts = np.concatenate([[0], *later, [len(samples)]], dtype=np.int32)
        return cls(sample_s, step_s, firsts, samples.hz, max(round(sample_s / _FINE_TICK_S), 1) if fine else 1)

    @property
    def tick_s(self) -> float:
        return self.sample_s / self.ticks

    def frequencies_hz(self, step: int) -> list[float]:
        """The frequency in each tick of a step. It moves in a straight line, and reaches a sample in its last tick."""
        if self.hz is None or step + 1 >= len(self.firsts):
            return []
        first, end = self.firsts[step], self.firsts[step + 1]
        samples_hz: list[float] = self.hz[first:end].tolist()
        if self.ticks == 1:
            return samples_hz
        pairs = zip([self.hz.item(max(first - 1, 0)), *samples_hz], samples_hz, strict=False)
        return [hz + (before - hz) * left / self.ticks for before, hz in pairs for left in reversed(range(self.ticks))]
