"""A regulation signal in memory."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from common.errors import InputError
from common.markets.clock import DAY_S, HOUR_S, format_time
from common.markets.timeline import MAX_SAMPLES, Timeline, check_step, count_steps, even_times, parse_day, parse_start
from common.numerics.arrays import FloatArray

__all__ = [
    "CLIP_LIMIT",
    "DAY_S",
    "DEFAULT_STEP_S",
    "HOUR_S",
    "MAX_SAMPLES",
    "Signal",
    "check_step",
    "clip",
    "count_steps",
    "even_times",
    "format_time",
    "make_signal",
    "parse_day",
    "parse_start",
]

DEFAULT_STEP_S = 2.0
# PJM's files overshoot by a percent or two. Much more than that is another unit.
CLIP_LIMIT = 1.2


@dataclass(frozen=True, eq=False)
class Signal(Timeline):
    """A timeline of requests per unit of the bid, in [−1, 1]."""


def make_signal(values: ArrayLike, step_s: float = DEFAULT_STEP_S) -> Signal:
    """A signal from numbers in [−1, 1], starting at midnight. A slight overshoot is clipped, with a note."""
    check_step(step_s)
    try:
        samples = np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"The signal must be a sequence of numbers: {error}.") from None
    if samples.ndim != 1 or not 0 < len(samples) <= MAX_SAMPLES:
        raise InputError(f"The signal has shape {samples.shape}, but it must be a row of 1 to {MAX_SAMPLES:,} numbers.")
    if (wrong := ~(np.abs(samples) <= CLIP_LIMIT)).any():
        index = int(wrong.argmax())
        hint = " If it is in percent or MW, divide it by its full scale." if np.isfinite(samples[index]) else ""
        raise InputError(f"The signal is {samples[index]:g} at index {index}, but it must lie in [-1, 1].{hint}")
    return Signal(samples, even_times(len(samples), step_s), float(step_s), notes=clip(samples))


def clip(values: FloatArray) -> tuple[str, ...]:
    """Clip to [−1, 1] in place, and return a note if that changed anything."""
    beyond = np.abs(values[(values > 1) | (values < -1)])
    if not len(beyond):
        return ()
    np.clip(values, -1, 1, out=values)
    count = "1 value was" if len(beyond) == 1 else f"{len(beyond):,} values were"
    return (f"{count} clipped to [-1, 1]; the largest was {beyond.max():g} in size.",)
