"""A recording of the grid's frequency in memory."""

from dataclasses import dataclass, fields
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from common.errors import InputError
from common.markets.signal import Signal
from common.markets.timeline import MAX_SAMPLES, Timeline, check_step, even_times
from common.numerics.arrays import FloatArray

NOMINALS_HZ = (50.0, 60.0)
# Generators disconnect by 2.5 Hz below or above nominal, so no running grid is this far off.
MOST_DEVIATION_HZ = 5.0


@dataclass(frozen=True, eq=False)
class Frequency(Timeline):
    """A timeline whose values are in Hz."""

    step_s: float = 1.0
    nominal_hz: float = 50.0
    noun: ClassVar[str] = "frequency"

    @property
    def hz(self) -> FloatArray:
        return self.values

    def as_signal(self, requests: FloatArray) -> Signal:
        """A request per unit of the bid for each sample, on the same timeline."""
        return Signal(requests, **{field.name: getattr(self, field.name) for field in fields(Timeline)[1:]})


def make_frequency(hz: ArrayLike, step_s: float = 1.0) -> Frequency:
    """A recording from numbers in Hz, near 50 or near 60, starting at midnight."""
    check_step(step_s)
    try:
        samples = np.array(hz, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"The frequency must be a sequence of numbers: {error}.") from None
    if samples.ndim != 1 or not 0 < len(samples) <= MAX_SAMPLES:
        raise InputError(f"The frequency has shape {samples.shape}, but must be a row of 1 to {MAX_SAMPLES:,} numbers.")
    nominal_hz = nearest_nominal_hz(float(np.median(np.nan_to_num(samples))))
    if (wrong := ~(np.abs(samples - nominal_hz) <= MOST_DEVIATION_HZ)).any():
        index = int(wrong.argmax())
        raise InputError(
            f"The frequency is {samples[index]:g} at index {index}, but it must be in Hz, and within "
            f"{MOST_DEVIATION_HZ:g} Hz of {nominal_hz:g}."
        )
    return Frequency(samples, even_times(len(samples), step_s), float(step_s), nominal_hz=nominal_hz)


def nearest_nominal_hz(hz: float) -> float:
    return min(NOMINALS_HZ, key=lambda nominal_hz: abs(nominal_hz - hz))
