"""The QCP over a horizon, with on/off fixed, solved through its dual.

Within a run of steps in one direction, a module's wear g·W + ½·h·W² depends on its energy W over the whole run. Give
each module a price for that energy and the steps decouple. Give each step a system price and the modules decouple.
The solver alternates between the two, and speeds that up with a Newton step on the system prices.
"""

import math
from typing import NamedTuple

import numpy as np

from bess_agent.dispatch.solvers.curves import answer, balance, settle
from common.numerics.arrays import FloatArray, Record, Records, float_fields, record_type
from common.numerics.jit import kernel
from common.numerics.roots import MOST_STEPS, next_guess

# A module in one run: g, h, the most terminal energy that its SoC allows, and its curves' H. `price` is the solver's
# own, and `stiffness` is how fast that price rises with energy, once the module's own answer is allowed for.
WEAR = record_type(float_fields("usd_per_kwh", "usd_per_kwh2", "room_kwh", "stress_price", "price", "stiffness"))

# Relative, and well below what Gurobi and SCIP resolve. The rounds only bound a search that does not converge.
_TOLERANCE = 1e-9
_MOST_ROUNDS = 200


class Plan(NamedTuple):
    """The QCP's data. Run r covers steps starts[r] to starts[r + 1]."""

    curves: Records  # CURVE, step by module
    request_kw: FloatArray  # magnitudes, by step
    starts: Records
    wear: Records  # WEAR, run by module
    hours: float
    mismatch_price: float


def solve(plan: Plan) -> float:
    """Set each curve's `power_kw`. Returns the objective in $."""
    return _solve(*plan)


@kernel
def _solve(
    curves: Records, request_kw: FloatArray, starts: Records, wear: Records, hours: float, mismatch_price: float
) -> float:
    total_usd = 0.0
    for run in range(len(starts) - 1):
        first, end = starts[run], starts[run + 1]
        total_usd += _solve_run(curves[first:end], request_kw[first:end], wear[run], hours, mismatch_price)
    return total_usd


@kernel
def _solve_run(curves: Records, request_kw: FloatArray, wear: Records, hours: float, mismatch_price: float) -> float:
    steps = len(curves)
    prices, trial, missing_kw = np.zeros(steps), np.zeros(steps), np.zeros(steps)
    for w in wear:
        w.price = w.usd_per_kwh
    primal_usd = 0.0
    for _ in range(_MOST_ROUNDS):
        for t in range(steps):
            prices[t] = _clear_step(curves[t], request_kw[t], wear, mismatch_price, prices[t])
        dual_usd, gap_usd = _evaluate(curves, request_kw, wear, prices, hours, mismatch_price, missing_kw)
        if gap_usd > _TOLERANCE * dual_usd:
            direction = _newton_direction(curves, wear, prices, missing_kw, hours, mismatch_price)
            for halvings in range(40):
                for t in range(steps):
                    trial[t] = min(max(prices[t] + direction[t] * 0.5**halvings, -mismatch_price), mismatch_price)
                trial_usd, gap_usd = _evaluate(curves, request_kw, wear, trial, hours, mismatch_price, missing_kw)
                if trial_usd >= dual_usd * (1 - 1e-14):
                    break
            prices, trial, dual_usd = trial, prices, trial_usd
        primal_usd = dual_usd + gap_usd
        if gap_usd <= _TOLERANCE * dual_usd:
            break
    for t in range(steps):
        settle(curves[t], _clear_step(curves[t], request_kw[t], wear, mismatch_price, prices[t]))
    return primal_usd


@kernel
def _clear_step(curves: Records, request_kw: float, wear: Records, mismatch_price: float, guess: float) -> float:
    for i, c in enumerate(curves):
        c.price = wear[i].price
    return balance(curves, request_kw, mismatch_price, guess)[0]


@kernel
def _price_module(curves: Records, i: int, w: Record, prices: FloatArray, hours: float) -> None:
    """Find module i's price p, given the system prices: p = g + h·W(p), or higher if W would pass its room."""
    low = high = w.usd_per_kwh
    most_kwh = 0.0
    for t in range(len(curves)):
        if curves[t, i].on:
            high = max(high, prices[t] - curves[t, i].low_margin)
            most_kwh += curves[t, i].high_kw * hours
    high = max(high, low + w.usd_per_kwh2 * most_kwh) + 1e-9
    low -= 1e-9
    w.price = min(max(w.price, low), high)
    for step in range(MOST_STEPS):
        energy_kwh, slope = 0.0, 0.0
        for t in range(len(curves)):
            if curves[t, i].on:
                power_kw, _, rise = answer(curves[t, i], prices[t] - w.price)
                energy_kwh, slope = energy_kwh + power_kw * hours, slope + rise * hours
        for_wear = (w.usd_per_kwh + w.usd_per_kwh2 * energy_kwh - w.price) / (1 + w.usd_per_kwh2 * slope)
        over_kwh = energy_kwh - w.room_kwh
        for_room = over_kwh / slope if slope else (math.inf if over_kwh > 1e-12 * w.room_kwh else -math.inf)
        w.stiffness = 1 / slope if for_room > for_wear and slope else 1 / (1 / w.usd_per_kwh2 + slope)
        change = max(for_wear, for_room)
        if change > 0:
            low = w.price
        else:
            high = w.price
        if min(abs(change), high - low) <= 1e-15:
            break
        w.price = next_guess(w.price + change, low, high, step)


@kernel
def _evaluate(
    curves: Records,
    request_kw: FloatArray,
    wear: Records,
    prices: FloatArray,
    hours: float,
    mismatch_price: float,
    missing_kw: FloatArray,
) -> tuple[float, float]:
    """The dual value at these system prices, and the gap to the feasible plan that answers them. Both are in $."""
    for t in range(len(curves)):
        missing_kw[t] = request_kw[t]
    cost_usd = 0.0
    for i, w in enumerate(wear):
        _price_module(curves, i, w, prices, hours)
        energy_kwh = 0.0
        for t in range(len(curves)):
            if curves[t, i].on:
                power_kw, running_cost, _ = answer(curves[t, i], prices[t] - w.price)
                missing_kw[t] -= power_kw
                energy_kwh += power_kw * hours
                cost_usd += running_cost * hours
        cost_usd += (w.usd_per_kwh + 0.5 * w.usd_per_kwh2 * energy_kwh) * energy_kwh
    gap_usd = 0.0
    for t, price in enumerate(prices):
        cost_usd += price * missing_kw[t] * hours
        gap_usd += (mismatch_price * abs(missing_kw[t]) - price * missing_kw[t]) * hours
    return cost_usd, gap_usd


@kernel
def _newton_direction(
    curves: Records, wear: Records, prices: FloatArray, missing_kw: FloatArray, hours: float, mismatch_price: float
) -> FloatArray:
    """The change of system prices that would close every step's mismatch, if supply were linear in them."""
    steps = len(curves)
    matrix, rises, direction = np.zeros((steps, steps)), np.zeros(steps), np.zeros(steps)
    for i, w in enumerate(wear):
        for t in range(steps):
            held = abs(prices[t]) >= mismatch_price and prices[t] * missing_kw[t] >= 0
            rises[t] = answer(curves[t, i], prices[t] - w.price)[2] if curves[t, i].on and not held else 0.0
            # A step whose modules are all at a limit has no slope to follow. Clearing it again will move it.
            direction[t] = missing_kw[t] if rises[t] else direction[t]
            # The small excess keeps the matrix definite where modules at their room leave a flat direction.
            matrix[t, t] += rises[t] * (1 + 1e-9) + 1e-9
        for t in range(steps):
            for u in range(steps):
                matrix[t, u] -= w.stiffness * hours * rises[t] * rises[u]
    _eliminate(matrix, direction)
    longest = 2 * mismatch_price
    for t in range(steps):
        longest = max(longest, abs(direction[t]))
    for t in range(steps):
        direction[t] *= 2 * mismatch_price / longest
    return direction


@kernel
def _eliminate(matrix: FloatArray, vector: FloatArray) -> None:
    """Solve a small positive definite system in place. LAPACK would cost each agent the memory of SciPy's."""
    size = len(vector)
    for pivot in range(size):
        for row in range(pivot + 1, size):
            factor = matrix[row, pivot] / matrix[pivot, pivot]
            vector[row] -= factor * vector[pivot]
            for column in range(pivot, size):
                matrix[row, column] -= factor * matrix[pivot, column]
    for row in range(size - 1, -1, -1):
        for column in range(row + 1, size):
            vector[row] -= matrix[row, column] * vector[column]
        vector[row] /= matrix[row, row]
