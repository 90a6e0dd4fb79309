"""The seam for a user's own strategy, which is plain Python and sees only a small view of the modules."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from common.bus.reasons import HEALTH_STATES
from common.errors import InputError
from common.fleet import plugins
from common.fleet.fleet import Site
from common.fleet.settings import OwnStrategy, Settings
from common.numerics.arrays import FloatArray, Records


class ModuleView(NamedTuple):
    """A module as the agent now believes it to be. Positive power is discharge, and limits are magnitudes."""

    name: str
    health: str  # ok, derated, suspect, faulted or out
    soc: float
    power_kw: float
    command_kw: float  # the one in force
    discharge_kw: float  # the most that it can be given now: 0 if it is empty, faulted or out
    charge_kw: float
    min_power_kw: float
    rated_kw: float
    energy_kwh: float
    temperature_c: float


class Strategy(Protocol):
    def dispatch(self, modules: Sequence[ModuleView], request_kw: float) -> Sequence[float]:
        """Each module's power for a request that is not 0, in the order of `modules` and with the request's sign."""
        ...


class Own:
    """Runs a user's strategy as a Planner. What it asks beyond a module's limits is cut off."""

    def __init__(self, site: Site, settings: Settings) -> None:
        name = settings.strategy
        make = name.make if isinstance(name, OwnStrategy) else plugins.load("strategies", name)
        self._names, self._place = (
            [module.name for module in site.modules],
            f'The strategy "{name}" of site "{site.name}"',
        )
        self._strategy: Strategy = make(site, settings)
        if not callable(getattr(self._strategy, "dispatch", None)):
            raise InputError(f"{self._place} was made as {self._strategy!r:.60}, which has no dispatch method.")

    def dispatch(self, modules: Records, request_kw: float, forecast_kw: Sequence[float], out_kw: FloatArray) -> float:
        health = [HEALTH_STATES[state] for state in modules["state"].tolist()]
        columns = (modules[field].tolist() for field in ModuleView._fields[2:])
        answer = self._strategy.dispatch(tuple(map(ModuleView, self._names, health, *columns)), request_kw)
        try:
            power_kw = np.array(list(answer), np.float64)
        except (TypeError, ValueError):
            power_kw = np.empty(0)
        if power_kw.shape != out_kw.shape or not np.isfinite(power_kw).all():
            raise InputError(
                f"{self._place} must return a finite number for each of its {len(out_kw)} modules, "
                f"but it returned {answer!r:.120}."
            )
        sign = math.copysign(1.0, request_kw)
        power_kw = np.minimum(sign * power_kw, modules["discharge_kw" if sign > 0 else "charge_kw"])
        out_kw[:] = np.where(power_kw >= modules["min_power_kw"], sign * power_kw, 0.0)
        return 0.0
