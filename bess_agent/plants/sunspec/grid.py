"""The frequency that simulated units see, and a simulated meter of it."""

import math
import threading
from collections.abc import Callable, Sequence

from bess_agent.drivers.sunspec.models import METER
from bess_agent.plants.sunspec.image import Image
from common.markets.frequency import Frequency


class Grid:
    """It stands at 50 Hz until it is told otherwise. `clock` gives its time in seconds. Any thread may use it."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self.hold(50.0)

    def hold(self, hz: float) -> None:
        self._playing: tuple[Sequence[float], float, float] = ([hz], 1.0, self._clock())

    def play(self, recording: Frequency, after_s: float = 0.0) -> None:
        """Replay a recording, on straight lines between its samples. Its first and last values hold outside it."""
        self._playing = (recording.hz.data, recording.step_s, self._clock() + after_s)

    @property
    def played_s(self) -> float:
        return self._clock() - self._playing[2]

    @property
    def hz(self) -> float:
        samples, step_s, began_s = self._playing
        share, whole = math.modf(min(max((self._clock() - began_s) / step_s, 0.0), len(samples) - 1))
        before = samples[int(whole)]
        return before + share * (samples[int(whole) + 1] - before) if share else before


class SimulatedMeter:
    """A meter with model 213, of which it implements only the frequency and the power. Import is positive."""

    def __init__(self, name: str, grid: Grid, import_kw: Callable[[], float] = lambda: math.nan) -> None:
        self.answers = True
        self.delay_s = 0.0
        self.frequency_error_hz = 0.0
        self._grid, self._import_kw, self._lock = grid, import_kw, threading.Lock()
        # Model 203 holds Hz in 16 signed bits, so it could resolve no more than 10 mHz.
        self._image = Image("simulated meter", name, {METER: {}})

    def read_registers(self, address: int, count: int) -> list[int] | None:
        with self._lock:
            return self._image.read(address, count, self._point)

    def _point(self, model: int, name: str) -> float:
        return self._grid.hz + self.frequency_error_hz if name == "Hz" else 1000 * self._import_kw()

    def write_registers(self, address: int, registers: Sequence[int]) -> bool:
        return False
