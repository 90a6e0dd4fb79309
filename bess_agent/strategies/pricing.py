"""The `marginal` strategy's price for each module: aging + balance − running bonus, per terminal kWh."""

import numpy as np

from bess_agent.ledger.record import limit_kw
from bess_agent.solvers.curves import shape
from common.fleet.settings import Settings
from common.numerics.arrays import Record, Records, float_fields
from common.numerics.jit import kernel, kernel_inline

WEIGHTS = np.dtype(
    float_fields("loss_price", "mismatch_price", "aging_weight", "lookahead_hours", "balance_price", "running_bonus")
)


def weights(settings: Settings) -> Records:
    """The settings as one WEIGHTS record."""
    values = (
        settings.loss_usd_per_kwh,
        settings.mismatch_usd_per_kwh,
        settings.aging_weight,
        settings.lookahead_s / 3600,
        settings.balance_usd_per_kwh,
        settings.running_bonus_usd_per_kwh,
    )
    return np.array([values], WEIGHTS)


@kernel_inline
def aging_price(m: Record, sign: float, hours: float) -> float:
    """The secant of the aging cost over `hours` at full power, from the depth of the open rainflow range."""
    onward = m.leg_depth * sign > 0
    depth, wear = (abs(m.leg_depth), m.leg_wear) if onward else (0.0, 0.0)
    energy_kwh = m.rated_kw * hours
    return float(0.5 * m.cycle_usd * ((depth + energy_kwh / m.energy_kwh) ** m.aging_exponent - wear) / energy_kwh)


@kernel
def price_all(curves: Records, modules: Records, weights: Records, sign: float) -> None:
    """Make each module's priced curve for one direction.

    `curves` starts as zeros and belongs to one site and its weights. What still holds in it is not made again.
    """
    w = weights[0]
    for i, m in enumerate(modules):
        c = curves[i]
        if (c.soc, c.leg_depth, c.high_kw, c.sign) != (m.soc, m.leg_depth, limit_kw(m, sign), sign):
            shape(c, m, sign, limit_kw(m, sign), w.loss_price)
            c.aging_price = w.aging_weight * aging_price(m, sign, w.lookahead_hours)
            c.soc, c.leg_depth = m.soc, m.leg_depth
        c.power_kw, c.on, c.fixed = 0.0, 0, 0
        price = c.aging_price - sign * w.balance_price * (m.soc - 0.5) - (w.running_bonus if m.running else 0.0)
        # No weight may pay a module to deliver power that nobody asked for.
        c.price = max(price, -0.5 * w.mismatch_price)
