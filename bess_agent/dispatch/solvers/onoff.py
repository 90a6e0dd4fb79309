"""The on/off problem of one step (a MIQCP), by a search for the system price inside a short branch and bound.

At a system price, a module runs if that price is above its threshold: its own price plus its least running cost per
kWh. Supply therefore jumps at each threshold. If the request falls inside a jump, that module is marginal, and both
its states are tried. The dual value at that price bounds the optimum, and the search branches on the marginal module
only while that bound leaves a gap worth closing.
"""

import math

import numpy as np

from bess_agent.dispatch.solvers.curves import FREE, OFF, ON, answer, balance, settle
from common.numerics.arrays import Record, Records
from common.numerics.jit import kernel, kernel_inline

# A gap below this share of the step's loss and aging cost is left open.
_TOLERANCE = 3e-4
# Nodes times modules. Large sites get few nodes, and need few: one module is a small part of their cost.
_EFFORT = 6000
_FEWEST_NODES = 4


@kernel_inline
def threshold(c: Record) -> float:
    return float(c.price + c.best_margin)


@kernel_inline
def _supply(curves: Records, price: float) -> tuple[float, float, float]:
    """Power at a price, the highest free threshold that it reaches, and the lowest that it does not."""
    total_kw, reached, beyond = 0.0, -math.inf, math.inf
    for c in curves:
        if c.fixed == OFF:
            continue
        if c.fixed == FREE:
            if threshold(c) > price:
                beyond = min(beyond, threshold(c))
                continue
            reached = max(reached, threshold(c))
        total_kw += answer(c, price - c.price)[0]
    return total_kw, reached, beyond


@kernel_inline
def _clearing_threshold(curves: Records, request_kw: float, mismatch_price: float, guess: float) -> float:
    """The lowest threshold at which supply covers the request, or the mismatch price if there is none below it."""
    low, high, found = math.inf, -math.inf, mismatch_price  # thresholds in [low, high] are still candidates
    for c in curves:
        if c.fixed == FREE and threshold(c) < mismatch_price:
            low, high = min(low, threshold(c)), max(high, threshold(c))
    short_kw, spare_kw, price, step = request_kw, -1.0, guess, 0
    while low <= high:
        price = min(max(price, low), high)
        total_kw, reached, beyond = _supply(curves, price)
        if total_kw < request_kw:
            low, short_kw = beyond, request_kw - total_kw
        elif price == reached:
            found, high, spare_kw = price, np.nextafter(price, -math.inf), total_kw - request_kw
        else:
            found, high, spare_kw = min(found, beyond), reached, total_kw - request_kw
        step += 1
        # Interpolation is quick where thresholds are dense. Every third step halves, in case they are not.
        part = short_kw / (short_kw + spare_kw) if spare_kw >= 0 and step % 3 else 0.5
        price = low + part * (high - low)
    return found


@kernel_inline
def _relax(curves: Records, request_kw: float, price: float) -> tuple[int, float]:
    """Switch on what pays at `price`, then tied modules until the request is covered.

    Returns the marginal module, left on, or -1 if there is none; and the dual value at that price.
    """
    missing_kw, bound = request_kw, price * request_kw
    for c in curves:
        c.on = c.fixed == ON or (c.fixed == FREE and threshold(c) < price)
        if c.on:
            power_kw, running_cost, _ = answer(c, price - c.price)
            missing_kw -= power_kw
            bound += running_cost + (c.price - price) * power_kw
    marginal = -1
    for i, c in enumerate(curves):
        if missing_kw > 0 and c.fixed == FREE and threshold(c) == price:
            c.on, marginal = 1, i
            missing_kw -= c.best_kw
    return marginal, bound


@kernel_inline
def _alike(a: Record, b: Record) -> bool:
    same_range = a.low_kw == b.low_kw and a.high_kw == b.high_kw and a.kv == b.kv
    same_loss = a.square_kw_per_a2 == b.square_kw_per_a2 and a.linear_kw_per_a == b.linear_kw_per_a
    same_idle = a.fixed_kw == b.fixed_kw and a.standby_kw == b.standby_kw
    return bool(a.price == b.price and a.stress_price == b.stress_price and same_idle and same_range and same_loss)


@kernel
def _backtrack(curves: Records, trail: Records, depth: int) -> int:
    """Turn the latest "on" branch into its "off" branch. Returns the new depth, or -1 when every branch is done."""
    while depth and curves[trail[depth - 1]].fixed == OFF:
        depth -= 1
        curves[trail[depth]].fixed = FREE
    if not depth:
        return -1
    chosen = curves[trail[depth - 1]]
    chosen.fixed = OFF
    # Running its twin in its place would repeat the branch just done.
    for i, c in enumerate(curves):
        if c.fixed == FREE and _alike(c, chosen):
            c.fixed, trail[depth] = OFF, i
            depth += 1
    return depth


@kernel
def solve(curves: Records, request_kw: float, mismatch_price: float) -> tuple[float, float]:
    """Set each curve's `power_kw`. Returns the cost per hour, and a lower bound on the optimum.

    A curve that comes with `fixed` ON must run. The search leaves its own marks in that field.
    """
    trail = np.empty(len(curves), np.int64)
    depth, price = 0, 0.0
    best, slack = math.inf, 0.0
    root_bound, open_bound = -math.inf, math.inf
    for node in range(max(_FEWEST_NODES, _EFFORT // len(curves))):
        price = _clearing_threshold(curves, request_kw, mismatch_price, price)
        marginal, bound = _relax(curves, request_kw, price)
        for _ in range(2 if marginal >= 0 else 1):
            if bound >= best - slack:
                break
            clearing, cost = balance(curves, request_kw, mismatch_price, price)
            if cost < best:
                best, slack = cost, _TOLERANCE * settle(curves, clearing)
            if marginal >= 0:
                curves[marginal].on = 0
            else:
                bound = cost
        root_bound = root_bound if node else bound
        if root_bound >= best - slack:
            break
        if marginal >= 0 and bound < best - slack:
            curves[marginal].fixed, trail[depth] = ON, marginal
            depth += 1
            continue
        open_bound = min(open_bound, bound)
        depth = _backtrack(curves, trail, depth)
        if depth < 0:
            return best, min(open_bound, best)
    return best, min(root_bound, best)
