"""The true power at simulated units over time, whatever their registers say."""

import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Self

import numpy as np

from bess_agent.plants.sunspec.grid import Grid
from bess_agent.plants.sunspec.unit import SimulatedUnit
from common.numerics.arrays import FloatArray


class Trace:
    """A thread takes a sample every `every_s` real seconds until `stop`. Each property has a value per sample."""

    def __init__(
        self, units: Mapping[str, Sequence[SimulatedUnit]], grid: Grid, clock: Callable[[], float], every_s: float
    ) -> None:
        self._units, self._grid, self._clock = units, grid, clock
        self._rows: list[list[float]] = []
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, args=(every_s,), name="trace", daemon=True)
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()

    def stop(self) -> None:
        self._stopping.set()
        self._thread.join()

    @property
    def time_s(self) -> FloatArray:
        """On the simulator's clock."""
        return self._table()[:, 0]

    @property
    def played_s(self) -> FloatArray:
        """From the start of the recording that the grid plays."""
        return self._table()[:, 1]

    @property
    def hz(self) -> FloatArray:
        return self._table()[:, 2]

    @property
    def power_kw(self) -> FloatArray:
        """Of all sites."""
        return np.asarray(self._table()[:, 3:].sum(axis=1))

    def site_kw(self, name: str) -> FloatArray:
        return self._table()[:, 3 + list(self._units).index(name)]

    def _table(self) -> FloatArray:
        return np.array(self._rows[:], np.float64).reshape(-1, 3 + len(self._units))

    def _run(self, every_s: float) -> None:
        while not self._stopping.wait(every_s):
            row = [self._clock(), self._grid.played_s, self._grid.hz]
            self._rows.append(row + [sum(unit.power_kw for unit in units) for units in self._units.values()])
