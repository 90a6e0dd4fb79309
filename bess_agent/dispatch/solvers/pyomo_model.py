"""The optimisation model in Pyomo, written to be read beside docs/model.md.

It takes the same data as the built-in kernels. Powers are magnitudes, since the request's sign fixes the direction.
Objectives are in $ per hour, because a single step costs too little for a solver's tolerances.
"""

import importlib.util
import math
from typing import Any

from bess_agent.dispatch.solvers.curves import ON
from bess_agent.dispatch.solvers.horizon import Plan
from common.errors import InputError, RunError
from common.numerics.arrays import Record, Records

_PACKAGES = {"gurobi": "gurobipy", "scip": "pyscipopt"}
# Proving an optimum among near ties can take hours. At the limit, the best solution so far is used.
_TIME_LIMIT_S = 60
_OPTIONS = {
    "gurobi": {"MIPGap": 1e-6, "BarQCPConvTol": 1e-8, "Threads": 1, "TimeLimit": _TIME_LIMIT_S},
    # Both models are convex. SCIP does not always see that, and then branches until its LP solver fails.
    "scip": {"limits/gap": 1e-6, "limits/time": _TIME_LIMIT_S, "constraints/nonlinear/assumeconvex": True},
}


def _add_module(pyo: Any, block: Any, c: Record, on: Any) -> None:
    """One module in one step. `on` is 1 or a binary variable."""
    low_kw, high_kw, kv, sign = (float(c[name]) for name in ("low_kw", "high_kw", "kv", "sign"))
    block.power_kw = pyo.Var(bounds=(0, high_kw))  # at the terminals: y
    most_loss_kw = float(c["high_cost"] / c["loss_price"] + c["standby_kw"])
    block.cell_kw = pyo.Var(bounds=(0, high_kw + most_loss_kw))  # x = V·I
    block.loss_kw = pyo.Expression(expr=sign * (block.cell_kw - block.power_kw))
    current_a = block.cell_kw / kv
    block.conduction_kw = pyo.Expression(
        expr=block.loss_kw - float(c["linear_kw_per_a"]) * current_a - float(c["fixed_kw"]) * on
    )
    # An inequality keeps the problem convex. It is tight at the optimum: every price and limit is put on y or on
    # loss, so inventing loss gains nothing and costs its price.
    block.losses = pyo.Constraint(expr=block.conduction_kw >= float(c["square_kw_per_a2"]) * current_a**2)
    # Against being off, when the module would lose its standby power.
    block.running_cost = pyo.Expression(
        expr=float(c["loss_price"]) * (block.loss_kw - float(c["standby_kw"]) * on)
        + float(c["stress_price"]) * block.conduction_kw
    )
    block.at_least = pyo.Constraint(expr=block.power_kw >= low_kw * on)
    block.at_most = pyo.Constraint(expr=block.power_kw <= high_kw * on)


def _add_balance(pyo: Any, block: Any, request_kw: float, delivered_kw: Any) -> None:
    """mismatch ≥ |request − Σy|."""
    block.mismatch_kw = pyo.Var(within=pyo.NonNegativeReals)
    block.short = pyo.Constraint(expr=block.mismatch_kw >= request_kw - delivered_kw)
    block.over = pyo.Constraint(expr=block.mismatch_kw >= delivered_kw - request_kw)


def on_off_model(curves: Records, request_kw: float, mismatch_price: float) -> Any:
    """The MIQCP of one step: minimise Σ (running cost + module price·y) + mismatch price·mismatch."""
    import pyomo.environ as pyo

    model = pyo.ConcreteModel()
    usable = [i for i, c in enumerate(curves) if c["high_kw"] > 0]
    model.on = pyo.Var(usable, within=pyo.Binary)
    model.module = pyo.Block(usable)
    for i in usable:
        _add_module(pyo, model.module[i], curves[i], model.on[i])
        model.on[i].setlb(int(curves[i]["fixed"] == ON))
    # Identical modules switch on in order, or a solver would search every arrangement of them.
    model.in_order = pyo.ConstraintList()
    for place, i in enumerate(usable):
        if twins := [k for k in usable[:place] if curves[k] == curves[i]]:
            model.in_order.add(model.on[i] <= model.on[twins[-1]])
    _add_balance(pyo, model, request_kw, sum(model.module[i].power_kw for i in usable))
    model.cost = pyo.Objective(
        expr=mismatch_price * model.mismatch_kw
        + sum(model.module[i].running_cost for i in usable)
        + sum(float(curves[i]["price"]) * model.module[i].power_kw for i in usable)
    )
    return model


def horizon_model(plan: Plan) -> Any:
    """The QCP with on/off fixed: minimise Σ (running cost + mismatch price·mismatch)·Δt + Σ (g·W + ½·h·W²)."""
    import pyomo.environ as pyo

    model = pyo.ConcreteModel()
    steps, modules = (range(size) for size in plan.curves.shape)
    on = plan.curves["on"]
    model.module = pyo.Block([(t, i) for t in steps for i in modules if on[t, i]])
    model.step = pyo.Block(steps)
    model.soc_bounds = pyo.ConstraintList()
    cost_usd = 0.0
    for t in steps:
        running = [i for i in modules if on[t, i]]
        for i in running:
            _add_module(pyo, model.module[t, i], plan.curves[t, i], 1)
            cost_usd += model.module[t, i].running_cost * plan.hours
        _add_balance(pyo, model.step[t], float(plan.request_kw[t]), sum(model.module[t, i].power_kw for i in running))
        cost_usd += plan.mismatch_price * model.step[t].mismatch_kw * plan.hours
    for run, wear in enumerate(plan.wear):
        for i in modules:
            powers_kw = [model.module[t, i].power_kw for t in range(*plan.starts[run : run + 2]) if on[t, i]]
            if powers_kw:
                energy_kwh = sum(powers_kw) * plan.hours  # W
                model.soc_bounds.add(sum(powers_kw) <= float(wear[i]["room_kwh"]) / plan.hours)
                cost_usd += float(wear[i]["usd_per_kwh"]) * energy_kwh
                cost_usd += 0.5 * float(wear[i]["usd_per_kwh2"]) * energy_kwh**2
    model.cost = pyo.Objective(expr=cost_usd / plan.hours)
    return model


class PyomoSolver:
    """Solves the two models on Gurobi or SCIP, and writes the powers where the built-in kernels would."""

    def __init__(self, name: str) -> None:
        if missing := [package for package in ("pyomo", _PACKAGES[name]) if not importlib.util.find_spec(package)]:
            raise InputError(
                f"--solver {name} needs {' and '.join(missing)}. Install regfleet with its {name} extra "
                f"(pip install '.[{name}]' in the checkout), or use --solver builtin, which needs nothing."
            )
        self._name = name

    def on_off(self, curves: Records, request_kw: float, mismatch_price: float) -> tuple[float, float]:
        """Returns the cost per hour, and the solver's lower bound on it."""
        model = on_off_model(curves, request_kw, mismatch_price)
        cost, bound = self._solve(model)
        curves["power_kw"] = 0.0
        for i, block in model.module.items():
            if model.on[i].value > 0.5:
                _write_power(curves[i], block)
        return cost, min(bound, cost)

    def horizon(self, plan: Plan) -> float:
        """Returns the objective in $."""
        model = horizon_model(plan)
        cost_usd = self._solve(model)[0] * plan.hours
        plan.curves["power_kw"] = 0.0
        for index, block in model.module.items():
            _write_power(plan.curves[index], block)
        return cost_usd

    def _solve(self, model: Any) -> tuple[float, float]:
        """The objective, and the solver's lower bound on it."""
        import pyomo.environ as pyo

        solver = pyo.SolverFactory(f"{self._name}_direct")
        try:
            results = solver.solve(model, options=_OPTIONS[self._name], load_solutions=False)
        except Exception as error:  # each solver raises classes of its own
            if "licen" not in str(error).lower():
                raise RunError(f"{self._name} failed: {error}") from error
            if "expire" in str(error).lower():
                raise InputError(
                    "Gurobi's licence has expired. The one that comes with pip is renewed by `pip install --upgrade "
                    f"gurobipy`. Or use --solver scip or --solver builtin. Gurobi said: {error}"
                ) from None
            raise InputError(
                f"Gurobi's licence does not cover this problem of {model.nvariables()} variables. The licence that "
                "comes with pip allows 200. Use a shorter --horizon, set GRB_LICENSE_FILE to a full licence, or use "
                f"--solver scip or --solver builtin. Gurobi said: {error}"
            ) from None
        if not len(results.solution):
            raise RunError(f"{self._name} found no solution: {results.solver.termination_condition}.")
        model.solutions.load_from(results)
        cost, bound = float(pyo.value(model.cost)), results.problem.lower_bound
        return cost, float(bound) if bound is not None and math.isfinite(bound) else cost


def _write_power(c: Record, block: Any) -> None:
    # A solver may pass a bound by its tolerance.
    c["power_kw"] = min(max(block.power_kw.value, c["low_kw"]), c["high_kw"])
