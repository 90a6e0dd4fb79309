"""A module's cost curve for one step, its closed-form answer to a price, and the QCP of one step.

A running module costs L·loss(y) + p·y per hour at terminal power y, where L is the price of loss and p the module's
own price. Its margin is the system price λ less p. Powers are magnitudes, and prices are in $/kWh.
"""

import math

import numpy as np

from common.battery import physics
from common.numerics.arrays import Record, Records, float_fields
from common.numerics.jit import kernel, kernel_inline
from common.numerics.roots import MOST_STEPS, next_guess

CURVE = np.dtype(
    physics.LOSS_FIELDS
    + float_fields("sign", "kv", "loss_price", "price", "aging_price")
    # The ends of the running range, with loss and its marginal cost at each. `high_kw` is 0 if it cannot run.
    + float_fields("low_kw", "low_loss_kw", "low_margin", "high_kw", "high_loss_kw", "high_margin")
    # The most efficient power, and the average cost of loss there: the least margin at which running pays.
    + float_fields("best_kw", "best_margin")
    + float_fields("power_kw")
    + float_fields("soc", "leg_depth")  # the module's, when `pricing` last made this curve
    + [("on", "<i4"), ("fixed", "<i4")]
)


@kernel_inline
def _margin(c: Record, current_a: float) -> float:
    """L·d(loss)/dy."""
    slope = 2 * c.square_kw_per_a2 * current_a + c.linear_kw_per_a
    return float(c.loss_price * slope / (c.kv - c.sign * slope))


@kernel_inline
def shape(c: Record, m: Record, sign: float, high_kw: float, loss_price: float) -> None:
    """Make `c` the curve of ledger module `m`, off and with no price of its own."""
    c.square_kw_per_a2, c.linear_kw_per_a, c.fixed_kw = m.square_kw_per_a2, m.linear_kw_per_a, m.fixed_kw
    c.sign, c.kv, c.loss_price, c.high_kw = sign, m.kv, loss_price, high_kw
    c.price = c.aging_price = c.power_kw = 0.0
    c.on = c.fixed = 0
    c.low_kw = min(physics.least_kw(m, sign), high_kw)
    low_a = physics.current_a(m, m.kv, sign, c.low_kw)
    high_a = physics.current_a(m, m.kv, sign, high_kw)
    c.low_loss_kw, c.low_margin = physics.loss_kw(m, low_a), _margin(c, low_a)
    c.high_loss_kw, c.high_margin = physics.loss_kw(m, high_a), _margin(c, high_a)
    best_a = min(max(math.sqrt(m.fixed_kw / m.square_kw_per_a2), low_a, 1e-9 * high_a), high_a)
    c.best_kw = min(max(physics.terminal_kw(m, m.kv, sign, best_a), c.low_kw), high_kw)
    c.best_margin = loss_price * physics.loss_kw(m, best_a) / c.best_kw if high_kw > 0 else math.inf


@kernel_inline
def answer(c: Record, margin: float) -> tuple[float, float, float]:
    """A running module's best power at a margin μ, its loss there, and d(power)/dμ.

    Setting the derivative of μ·y − L·loss to zero gives d(loss)/dI = μ·V / (L + sign·μ).
    """
    if margin >= c.high_margin:
        return c.high_kw, c.high_loss_kw, 0.0
    if margin <= c.low_margin:
        return c.low_kw, c.low_loss_kw, 0.0
    ratio = 1 / (c.loss_price + c.sign * margin)
    amperes_per_slope = 0.5 / c.square_kw_per_a2
    current_a = (margin * c.kv * ratio - c.linear_kw_per_a) * amperes_per_slope
    loss_kw = physics.loss_kw(c, current_a)
    power_kw = min(max(c.kv * current_a - c.sign * loss_kw, c.low_kw), c.high_kw)
    return power_kw, loss_kw, (c.kv * c.loss_price * ratio) ** 2 * ratio * amperes_per_slope


@kernel
def balance(curves: Records, request_kw: float, mismatch_price: float, guess: float) -> tuple[float, float]:
    """The QCP of one step, with on/off fixed: find the system price at which the running modules meet the request.

    The price cannot pass the mismatch price, because missing is then cheaper. Returns it and the cost per hour.
    """
    low, high, least_kw, most_kw = math.inf, -math.inf, 0.0, 0.0
    for c in curves:
        if c.on:
            low, high = min(low, c.price + c.low_margin), max(high, c.price + c.high_margin)
            least_kw, most_kw = least_kw + c.low_kw, most_kw + c.high_kw
    low, high = min(max(low, -mismatch_price), mismatch_price), min(max(high, -mismatch_price), mismatch_price)
    if request_kw >= most_kw:
        low = high = mismatch_price
    elif request_kw <= least_kw:
        low = high = -mismatch_price
    price, cost, missing_kw = min(max(guess, low), high), 0.0, 0.0
    for step in range(MOST_STEPS):
        cost, missing_kw, slope = 0.0, request_kw, 0.0
        for c in curves:
            if c.on:
                power_kw, loss_kw, rise = answer(c, price - c.price)
                cost += c.loss_price * loss_kw + c.price * power_kw
                missing_kw -= power_kw
                slope += rise
        if missing_kw > 0:
            low = price
        else:
            high = price
        if abs(missing_kw) <= 1e-10 * request_kw or high - low <= 1e-15 * abs(price):
            break
        price = next_guess(price + missing_kw / slope, low, high, step)
    return price, cost + mismatch_price * abs(missing_kw)


@kernel
def settle(curves: Records, price: float) -> float:
    """Write each module's power at a system price. Returns their cost of loss and wear per hour."""
    cost = 0.0
    for c in curves:
        c.power_kw = 0.0
        if c.on:
            c.power_kw, loss_kw, _ = answer(c, price - c.price)
            cost += c.loss_price * loss_kw + c.aging_price * c.power_kw
    return cost
