"""A module's cost curve for one step, its closed-form answer to a price, and the QCP of one step.

At terminal power y and current I, running a module costs L·(loss − standby) + H·a·I² + p·y per hour more than leaving
it off. L is the price of loss, H what conduction loss a·I² costs in wear on top, and p the module's own price. The
first two terms are its running cost, and its margin is the system price λ less p. Powers are magnitudes, and prices
are in $/kWh.
"""

import math

from common.battery import physics
from common.numerics.arrays import Record, Records, float_fields, record_type
from common.numerics.jit import kernel, kernel_inline
from common.numerics.roots import MOST_STEPS, next_guess

CURVE = record_type(
    physics.LOSS_FIELDS
    + float_fields("standby_kw", "sign", "kv", "loss_price", "stress_price", "price")
    + float_fields("aging_price", "linear_reward", "conduction_reward")  # the parts of `price` that `pricing` keeps
    # The ends of the running range, with the running cost and its slope at each. `high_kw` is 0 if it cannot run.
    + float_fields("low_kw", "low_cost", "low_margin", "high_kw", "high_cost", "high_margin")
    # The power with the least running cost per kWh, and that cost: the least margin at which running pays.
    + float_fields("best_kw", "best_margin")
    + float_fields("power_kw")
    # What `pricing` last made this curve from.
    + float_fields("soc", "leg_depth", "temperature_c", "energy_kwh", "stored_price")
    + [("on", "<i4"), ("fixed", "<i4")]
)
FREE, ON, OFF = 0, 1, -1  # the values of `fixed`


@kernel_inline
def _running_cost(c: Record, current_a: float) -> float:
    stress_usd_per_h = c.stress_price * c.square_kw_per_a2 * current_a * current_a
    return float(c.loss_price * (physics.loss_kw(c, current_a) - c.standby_kw) + stress_usd_per_h)


@kernel_inline
def _margin(c: Record, current_a: float) -> float:
    """d(running cost)/dy."""
    conduction = 2 * c.square_kw_per_a2 * current_a
    slope = conduction + c.linear_kw_per_a
    return float((c.loss_price * slope + c.stress_price * conduction) / (c.kv - c.sign * slope))


@kernel_inline
def _best_current_a(c: Record) -> float:
    """Where the running cost per terminal kWh is least. Both are quadratic in I, and so is the condition.

    With no stress price and no standby loss, this is where conduction loss equals the fixed loss.
    """
    stress, spared = c.stress_price / c.loss_price, c.standby_kw
    slope = c.kv - c.sign * c.linear_kw_per_a
    square = c.square_kw_per_a2 * (c.kv + stress * slope)
    half_linear = -c.sign * c.square_kw_per_a2 * (stress * c.fixed_kw + spared)
    constant = spared * slope - c.fixed_kw * c.kv
    return float((math.sqrt(max(half_linear * half_linear - square * constant, 0.0)) - half_linear) / square)


@kernel_inline
def shape(
    c: Record, m: Record, sign: float, low_kw: float, high_kw: float, loss_price: float, stress_price: float
) -> None:
    """Make `c` the curve of module `m` between two powers, off and with no price of its own."""
    c.square_kw_per_a2, c.linear_kw_per_a, c.fixed_kw = m.square_kw_per_a2, m.linear_kw_per_a, m.fixed_kw
    # More than that would make it pay to run a module at no power.
    c.standby_kw = min(m.standby_kw, m.fixed_kw)
    c.sign, c.kv, c.high_kw = sign, m.kv, high_kw
    c.loss_price, c.stress_price = loss_price, stress_price
    c.price = c.aging_price = c.power_kw = 0.0
    c.on = c.fixed = 0
    c.low_kw = min(low_kw, high_kw)
    low_a = physics.current_a(m, m.kv, sign, c.low_kw)
    high_a = physics.current_a(m, m.kv, sign, high_kw)
    c.low_cost, c.low_margin = _running_cost(c, low_a), _margin(c, low_a)
    c.high_cost, c.high_margin = _running_cost(c, high_a), _margin(c, high_a)
    best_a = min(max(_best_current_a(c), low_a + 1e-9 * high_a), high_a)
    c.best_kw = min(max(physics.terminal_kw(m, m.kv, sign, best_a), c.low_kw), high_kw)
    c.best_margin = _running_cost(c, best_a) / c.best_kw if high_kw > 0 else math.inf


@kernel_inline
def answer(c: Record, margin: float) -> tuple[float, float, float]:
    """A running module's best power at a margin μ, its running cost there, and d(power)/dμ.

    Setting the derivative of μ·y − running cost to zero gives 2a·I·(L + sign·μ + H) = μ·V − b·(L + sign·μ).
    """
    if margin >= c.high_margin:
        return c.high_kw, c.high_cost, 0.0
    if margin <= c.low_margin:
        return c.low_kw, c.low_cost, 0.0
    loss_price = c.loss_price + c.sign * margin
    amperes_per_price = 0.5 / (c.square_kw_per_a2 * (loss_price + c.stress_price))
    current_a = (margin * c.kv - c.linear_kw_per_a * loss_price) * amperes_per_price
    power_kw = min(max(physics.terminal_kw(c, c.kv, c.sign, current_a), c.low_kw), c.high_kw)
    kw_per_a = c.kv - c.sign * (2 * c.square_kw_per_a2 * current_a + c.linear_kw_per_a)
    return power_kw, _running_cost(c, current_a), kw_per_a * kw_per_a * amperes_per_price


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
                power_kw, running_cost, rise = answer(c, price - c.price)
                cost += running_cost + c.price * power_kw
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
            c.power_kw, running_cost, _ = answer(c, price - c.price)
            cost += running_cost + c.aging_price * c.power_kw
    return cost
