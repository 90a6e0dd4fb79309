"""The `marginal` strategy's price for each module: aging + calendar + balance − running bonus, per terminal kWh."""

import numpy as np

from bess_agent.ledger.record import limit_kw
from bess_agent.solvers.curves import shape
from common.fleet.settings import Settings
from common.numerics.arrays import Record, Records, float_fields
from common.numerics.jit import kernel, kernel_inline

WEIGHTS = np.dtype(
    float_fields("loss_price", "mismatch_price", "aging_weight", "lookahead_hours", "holding_hours", "running_bonus")
    + float_fields("balance_price", "drift_price", "least_loss_share")
)
# Levelling modules' SoC is itself a deep cycle. So under the field model the balance price pulls less towards the
# middle, and more towards where each module has been. Tuned on the independent plant (docs/results.md).
_FIELD_BALANCE, _FIELD_DRIFT = 0.4, 1.6
# Loss counts in full while this share of a site's range is free, and counts least from half of that.
_ROOMY = 0.26
_LEAST_LOSS_SHARE = 0.02


def weights(settings: Settings) -> Records:
    """The settings as one WEIGHTS record."""
    field = settings.model == "field"
    values = (
        settings.loss_usd_per_kwh,
        settings.mismatch_usd_per_kwh,
        settings.aging_weight,
        settings.lookahead_s / 3600,
        settings.holding_s / 3600,
        settings.running_bonus_usd_per_kwh,
        settings.balance_usd_per_kwh * (_FIELD_BALANCE if field else 1.0),
        settings.balance_usd_per_kwh * (_FIELD_DRIFT if field else 0.0),
        _LEAST_LOSS_SHARE if field else 1.0,
    )
    return np.array([values], WEIGHTS)


@kernel_inline
def cycle_price(m: Record, slope: float) -> float:
    """Cycle wear per kWh at 1C, where depth^κ rises by `slope` for each unit of depth."""
    return float(0.5 * m.cycle_usd * m.cycle_stress * (m.shallow_wear + (1 - m.shallow_wear) * slope) / m.energy_kwh)


@kernel_inline
def aging_price(m: Record, sign: float, hours: float) -> float:
    """The secant of cycle wear over `hours` at full power, from the depth of the open rainflow range."""
    onward = m.leg_depth * sign > 0
    depth, wear = (abs(m.leg_depth), m.leg_wear) if onward else (0.0, 0.0)
    further = m.rated_kw * hours / m.energy_kwh
    return cycle_price(m, ((depth + further) ** m.aging_exponent - wear) / further)


@kernel_inline
def stress_price(m: Record, cycle_usd_per_kwh: float) -> float:
    """The wear that goes with I², per kWh of conduction loss.

    One part is the share of cycle wear that is proportional to the C-rate. The other is the heat: it warms the cells
    by `kelvin_per_kw` for an hour, and they age faster meanwhile.
    """
    by_rate = cycle_usd_per_kwh * m.rate_wear * m.kv * m.kv / (m.energy_kwh * m.square_kw_per_a2)
    return float(by_rate + max(m.kelvin_per_kw * m.calendar_wear_per_kelvin * m.resting_usd_per_h, 0.0))


@kernel_inline
def holding_price(m: Record) -> float:
    """The calendar wear of holding one more kWh for an hour."""
    return float(m.resting_usd_per_h * m.calendar_wear_per_soc / m.energy_kwh)


@kernel_inline
def _loss_share(modules: Records) -> float:
    """How much of its price loss is worth. What a nearly full site saves, it soon has to refuse as charge."""
    free_kwh, range_kwh = 0.0, 0.0
    for m in modules:
        free_kwh += (m.soc_max - m.soc) * m.energy_kwh
        range_kwh += (m.soc_max - m.soc_min) * m.energy_kwh
    return min(2 * free_kwh / (_ROOMY * range_kwh) - 1, 1.0)


@kernel_inline
def _outdated(c: Record, m: Record, sign: float, loss_price: float) -> bool:
    state = (c.soc, c.leg_depth, c.temperature_c, c.high_kw, c.sign, c.loss_price)
    if state != (m.soc, m.leg_depth, m.temperature_c, limit_kw(m, sign), sign, loss_price):
        return True
    learned = (c.square_kw_per_a2, c.linear_kw_per_a, c.fixed_kw, c.energy_kwh, c.kv)
    return bool(learned != (m.square_kw_per_a2, m.linear_kw_per_a, m.fixed_kw, m.energy_kwh, m.kv)) or bool(
        c.standby_kw != min(m.standby_kw, m.fixed_kw)
    )


@kernel
def price_all(curves: Records, modules: Records, weights: Records, sign: float) -> None:
    """Make each module's priced curve for one direction.

    `curves` starts as zeros and belongs to one site and its weights. What still holds in it is not made again.
    """
    w = weights[0]
    loss_price = w.loss_price * max(_loss_share(modules), w.least_loss_share)
    for i, m in enumerate(modules):
        c = curves[i]
        if _outdated(c, m, sign, loss_price):
            cycle = aging_price(m, sign, w.lookahead_hours)
            shape(c, m, sign, limit_kw(m, sign), loss_price, w.aging_weight * stress_price(m, cycle))
            c.aging_price = w.aging_weight * cycle * (1 - m.rate_wear)
            c.soc, c.leg_depth, c.temperature_c, c.energy_kwh = m.soc, m.leg_depth, m.temperature_c, m.energy_kwh
        c.power_kw, c.on, c.fixed = 0.0, 0, 0
        keeping = w.balance_price * (m.soc - 0.5) + w.drift_price * (m.soc - m.usual_soc)
        keeping += w.aging_weight * w.holding_hours * holding_price(m)
        price = c.aging_price - sign * keeping - (w.running_bonus if m.running else 0.0)
        if m.exercise:  # it has run too little for learning to measure it
            price = min(price, -w.loss_price)
        # No weight may pay a module to deliver power that nobody asked for.
        c.price = max(price, -0.5 * w.mismatch_price)
