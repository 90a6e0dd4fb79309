"""`priority`, the paper's method: a lookup table and priority scores fix on/off, then a QCP sets the powers."""

import math
from collections.abc import Sequence

import numpy as np

from bess_agent.dispatch.solvers import horizon
from bess_agent.dispatch.solvers.curves import CURVE, shape
from bess_agent.dispatch.solvers.horizon import WEAR, Plan
from bess_agent.dispatch.solvers.pyomo_model import PyomoSolver
from bess_agent.dispatch.strategies import pricing
from bess_agent.dispatch.strategies.lookup import efficiency_table
from bess_agent.dispatch.view import limit_kw
from common.battery import physics
from common.fleet.fleet import Site
from common.fleet.settings import Settings
from common.numerics.arrays import FloatArray, Record, Records
from common.numerics.jit import kernel, kernel_inline
from common.numerics.sharing import ranking, top_up

# With κ < 2 the slope of the marginal aging cost is infinite at depth 0.
_DEPTH_FLOOR = 0.001


class Priority:
    def __init__(self, site: Site, settings: Settings, step_s: float) -> None:
        self._settings, self._hours = settings, step_s / 3600
        self._solve = horizon.solve if settings.solver == "builtin" else PyomoSolver(settings.solver).horizon
        table = efficiency_table(site, settings)
        self._table, self._rated_kw = table.running, float(table.power_kw[-1])
        self._site_limit_kw = site.max_power_kw or math.inf
        self._curves = np.zeros((settings.horizon, len(site.modules)), CURVE)
        self._wear = np.zeros((settings.horizon, len(site.modules)), WEAR)
        self._sign = 0.0
        self._turn_soc = np.zeros(len(site.modules))

    def dispatch(self, modules: Records, request_kw: float, forecast_kw: Sequence[float], out_kw: FloatArray) -> float:
        plan = self.plan(modules, request_kw, forecast_kw)
        self._solve(plan)
        np.multiply(plan.curves["power_kw"][0], self._sign, out=out_kw)
        return 0.0

    def plan(self, modules: Records, request_kw: float, forecast_kw: Sequence[float]) -> Plan:
        """The QCP for this step. A forecast shorter than the horizon is held at its last value."""
        if request_kw * self._sign <= 0:
            self._sign = math.copysign(1.0, request_kw)
            self._turn_soc[:] = modules["soc"]
        settings = self._settings
        requests = [request_kw, *forecast_kw[: settings.horizon - 1]]
        signed_kw = np.array(requests + requests[-1:] * (settings.horizon - len(requests)))
        wanted_kw = np.minimum(np.abs(signed_kw), self._site_limit_kw)
        starts = _find_runs(signed_kw)
        wear = self._wear[: len(starts) - 1]
        _price_wear(wear, modules, self._turn_soc, self._sign, settings.aging_weight, self._hours)
        _schedule(
            self._curves,
            modules,
            wear,
            starts,
            wanted_kw,
            self._sign,
            self._table,
            self._rated_kw,
            settings.loss_usd_per_kwh,
            self._hours,
        )
        return Plan(self._curves, wanted_kw, starts, wear, self._hours, settings.mismatch_usd_per_kwh)


@kernel
def _find_runs(request_kw: FloatArray) -> Records:
    """The first step of each run in one direction, then the number of steps. Directions alternate."""
    starts = np.zeros(len(request_kw) + 1, np.int64)
    runs, latest_kw = 1, request_kw[0]
    for t, power_kw in enumerate(request_kw):
        if power_kw and (power_kw > 0) != (latest_kw > 0):
            starts[runs], runs, latest_kw = t, runs + 1, power_kw
    starts[runs] = len(request_kw)
    return starts[: runs + 1]


@kernel_inline
def _full_current_efficiency(m: Record, kv: float, sign: float) -> float:
    cell_kw = kv * m.max_current_a
    return float((physics.terminal_kw(m, kv, sign, m.max_current_a) / cell_kw) ** sign)


@kernel
def _price_wear(
    wear: Records, modules: Records, turn_soc: FloatArray, sign: float, aging_weight: float, hours: float
) -> None:
    """g and g′/energy for each run, and a linear bound on its terminal energy that keeps SoC in range."""
    for run in range(len(wear)):
        for i, m in enumerate(modules):
            w = wear[run, i]
            depth = max(0.0 if run else abs(m.soc - turn_soc[i]), _DEPTH_FLOOR)
            slope = m.aging_exponent * depth ** (m.aging_exponent - 1)
            cycle, steady = pricing.cycle_price(m, slope), aging_weight * (1 - m.rate_wear)
            w.usd_per_kwh = steady * cycle
            by_depth = steady * (cycle - pricing.cycle_price(m, 0.0))
            w.usd_per_kwh2 = by_depth * (m.aging_exponent - 1) / depth / m.energy_kwh
            w.stress_price = aging_weight * pricing.stress_price(m, cycle)
            per_cell_kwh = _full_current_efficiency(m, m.kv, sign) if sign > 0 else 1.0
            w.room_kwh = max(physics.room(m, m.soc, sign) * m.energy_kwh * per_cell_kwh, limit_kw(m, sign) * hours)
        sign = -sign


@kernel
def scores(modules: Records, sign: float) -> FloatArray:
    """Half efficiency at full current and half SoC need, each min-max normalised over the modules that can run.

    Efficiency is taken at SoC 0.5. Among equal modules, normalising would blow up the fuller one's slightly higher
    voltage until it cancelled the emptier one's need to charge.
    """
    result, values = np.zeros(len(modules)), np.empty(len(modules))
    for by_soc in (False, True):
        lowest, highest = math.inf, -math.inf
        for i, m in enumerate(modules):
            values[i] = sign * m.soc if by_soc else _full_current_efficiency(m, physics.voltage_kv(m, 0.5), sign)
            if limit_kw(m, sign) > 0:
                lowest, highest = min(lowest, values[i]), max(highest, values[i])
        for i, value in enumerate(values):
            result[i] += 0.5 * (value - lowest) / (highest - lowest) if highest > lowest else 0.5
    return result


@kernel
def _schedule(
    curves: Records,
    modules: Records,
    wear: Records,
    starts: Records,
    request_kw: FloatArray,
    sign: float,
    table: Records,
    rated_kw: float,
    loss_price: float,
    hours: float,
) -> None:
    """Fix on/off for every step: the table's number of modules, best first, and more if they cannot carry the power."""
    middle = len(table) // 2
    for run in range(len(wear)):
        order = ranking(scores(modules, sign))
        first, end = starts[run], starts[run + 1]
        for t in range(first, end):
            wanted = max(table[middle + round(sign * min(request_kw[t] / rated_kw, 1.0) * middle)], 1)
            low_kw, steady_kw = 0.0, 0.0
            for i in order:
                m, c, room_kw = modules[i], curves[t, i], wear[run, i].room_kwh / hours
                # Even at its minimum power a module must fit its room, or the QCP would have no solution.
                least_kw = physics.least_kw(m, sign)
                can_run = request_kw[t] > 0 and least_kw * (t - first + 1) <= room_kw
                shape(
                    c, m, sign, least_kw, limit_kw(m, sign) if can_run else 0.0, loss_price, wear[run, i].stress_price
                )
                c.on = (
                    c.high_kw > 0 and (wanted > 0 or steady_kw < request_kw[t]) and low_kw + c.low_kw <= request_kw[t]
                )
                if c.on:
                    wanted, low_kw = wanted - 1, low_kw + c.low_kw
                    # A module near its SoC bound counts only for what it can keep up through the run.
                    steady_kw += min(c.high_kw, room_kw / (end - first))
            top_up(curves[t], request_kw[t])
        sign = -sign
