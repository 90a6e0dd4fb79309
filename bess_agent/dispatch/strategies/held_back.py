"""Makes a strategy that knows no prices keep the budgets of cycles, by showing it lower limits."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from common.numerics.arrays import FloatArray, Records

if TYPE_CHECKING:
    from bess_agent.dispatch.strategies import Planner

# Of the rating. A module is not started for less, where its no-load loss would be much of what it moves.
_WORTH_STARTING = 0.05
_ROUNDING = 1e-6  # of the request


class HeldBack:
    """The site delivers what the strategy would have delivered without the budgets."""

    def __init__(self, planner: "Planner") -> None:
        self._planner = planner

    def dispatch(self, modules: Records, request_kw: float, forecast_kw: Sequence[float], out_kw: FloatArray) -> float:
        sign, field = math.copysign(1.0, request_kw), "discharge_kw" if request_kw > 0 else "charge_kw"
        limits_kw = _held_limits_kw(modules, modules[field], request_kw)
        if limits_kw is None:
            return self._planner.dispatch(modules, request_kw, forecast_kw, out_kw)
        held, rounding_kw = modules.copy(), _ROUNDING * abs(request_kw)
        held[field] = limits_kw
        gap = self._planner.dispatch(held, request_kw, forecast_kw, out_kw)
        if abs(request_kw - out_kw.sum()) <= rounding_kw:
            return gap
        # Either it does not share out what a limit clips, or it needs a module that was held back.
        free_kw = np.zeros_like(out_kw)
        gap = self._planner.dispatch(modules, request_kw, forecast_kw, free_kw)
        short_kw, spare_kw = sign * (free_kw.sum() - out_kw.sum()), (limits_kw - sign * out_kw) * (out_kw != 0)
        if not -rounding_kw <= short_kw <= spare_kw.sum() + rounding_kw:
            out_kw[:] = free_kw
        elif short_kw > rounding_kw:
            out_kw += sign * spare_kw * min(short_kw / spare_kw.sum(), 1.0)
        return gap


def _held_limits_kw(modules: Records, limits_kw: FloatArray, request_kw: float) -> FloatArray | None:
    """Each limit less its pressure's share, but enough for the request. None if nothing is held back."""
    pressure = modules["budget_pressure"][:, int(request_kw < 0)]
    if not pressure.any() or abs(request_kw) >= limits_kw.sum():
        return None
    # Work can only move to a module under less pressure.
    pressure = (pressure - pressure[limits_kw > 0].min()).clip(0)
    withheld_kw = pressure * limits_kw
    if not withheld_kw.any():
        return None
    least_kw = np.minimum(np.maximum(modules["min_power_kw"], _WORTH_STARTING * modules["rated_kw"]), limits_kw)
    # One that runs may go on at its least, so that it does not start and stop at that threshold.
    runs = (modules["command_kw"] * request_kw > 0) & (np.abs(modules["command_kw"]) > least_kw / 2) & (pressure < 1)
    held_kw: FloatArray = limits_kw - withheld_kw
    held_kw = np.where(held_kw >= least_kw, held_kw, least_kw * runs)
    if (short_kw := abs(request_kw) - held_kw.sum()) > 0:
        held_kw = np.maximum(held_kw + (limits_kw - held_kw) * short_kw / (limits_kw - held_kw).sum(), least_kw)
    return held_kw
