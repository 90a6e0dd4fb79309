"""The seam for a user's own driver of real modules, which is plain Python, and the Device that runs one."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from bess_agent.drivers.device import Fault, new_measurements
from common.bus.process import Clock
from common.errors import InputError
from common.fleet.fleet import Site
from common.numerics.arrays import FloatArray, Records


class Reading(NamedTuple):
    """What a module's meters show. Positive power and current are discharge, and NaN means not measured."""

    power_kw: float
    soc: float
    dc_voltage_v: float = math.nan
    dc_current_a: float = math.nan
    temperature_c: float = math.nan


class Driver(Protocol):
    """A site's real modules, in the order of the fleet file. No method may wait for more than a small part of a step.

    It may also have `frequency_hz()`, `import_kw()` for the grid connection's meter, and `close()`.
    """

    def read(self) -> Sequence[Reading | None]:
        """Each module's latest reading, or None for one that does not answer."""
        ...

    def write(self, power_kw: Sequence[float], hold_s: float) -> None:
        """Set each module's power. The modules must return to zero by themselves after `hold_s` without a new call."""
        ...


def as_table(readings: object, count: int, source: str) -> FloatArray:
    """A row for each module's Reading. `source` names what returned them, for the error if they are something else."""
    try:
        table = np.array(readings if isinstance(readings, np.ndarray) else list(readings), np.float64)  # type: ignore[call-overload]
    except (TypeError, ValueError):
        table = np.empty(0)
    if table.shape != (count, len(Reading._fields)):
        raise InputError(
            f"{source} must return a regfleet.Reading of numbers for each of its {count} modules, "
            f"but it returned {readings!r:.120}."
        )
    return table


class OwnDevice:
    simulated = False

    def __init__(self, site: Site, driver: Driver, clock: Clock) -> None:
        self._driver, self._clock, self._source = driver, clock, f'The device of site "{site.name}"'
        self._measured = new_measurements(len(site.modules))
        self._holds_until_s = np.full(len(site.modules), -math.inf)  # for the last command that each is known to have
        self._ends_s = -math.inf

    def read(self) -> Records:
        measured, readings = self._measured, self._driver.read()
        lost = [reading is None for reading in readings] if isinstance(readings, Sequence) else []
        filled = [Reading(0.0, math.nan) if each is None else each for each in readings] if any(lost) else readings
        table, last_kw = as_table(filled, len(measured), self._source), measured["power_kw"].copy()
        for name, column in zip(Reading._fields, table.T, strict=True):
            measured[name] = column
        silent = np.array(lost or [False] * len(measured))
        self._holds_until_s[~silent] = self._ends_s
        measured["fault"] = np.where(silent, Fault.UNREACHABLE, Fault.NONE)
        measured["power_kw"][silent] = np.where(self._clock() < self._holds_until_s, last_kw, 0.0)[silent]
        return measured

    def apply(self, power_kw: FloatArray, hold_s: float, yielding: bool = False) -> None:
        self._ends_s = self._clock() + hold_s
        self._driver.write(power_kw.tolist(), hold_s / self._clock.speed)

    send = apply

    def frequency_hz(self, urgent: bool = False, astray: Collection[int] = (), every_s: float = 0.0) -> FloatArray:
        return np.array([getattr(self._driver, "frequency_hz", lambda: None)()], np.float64)

    def connection(self) -> tuple[float, float]:
        import_kw = getattr(self._driver, "import_kw", lambda: None)()
        return math.nan if import_kw is None else float(import_kw), 0.0

    def close(self) -> None:
        getattr(self._driver, "close", lambda: None)()
