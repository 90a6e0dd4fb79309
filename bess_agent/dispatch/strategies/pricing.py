"""The `marginal` strategy's price for each module, per terminal kWh. docs/strategies.md explains each term."""

import numpy as np

from bess_agent.dispatch.solvers.curves import CURVE, FREE, ON, shape
from bess_agent.dispatch.view import limit_kw
from common.battery import physics
from common.fleet.fleet import Site
from common.fleet.settings import Settings
from common.numerics.arrays import Record, Records, float_fields, record_type
from common.numerics.jit import kernel, kernel_inline

WEIGHTS = record_type(
    float_fields("loss_price", "mismatch_price", "aging_weight", "lookahead_hours", "holding_hours", "running_bonus")
    + float_fields("balance_price", "drift_price", "stored_price")
)
# These shares were tuned on the independent plant (docs/results.md).
# Levelling modules' SoC is itself a deep cycle. So under the field model the balance price pulls less towards the
# middle, and more towards where each module has been.
_FIELD_BALANCE, _FIELD_DRIFT = 0.4, 1.6
# Of the price of stored energy. Modules that reach their bounds together keep all their power until then.
_SCARCE_BALANCE = 0.4
# Of the reward for conduction loss: what a module at its limit gets more, and an idle one less. Prices that hardly
# rise with power would otherwise pass the whole load to and fro between near ties.
_LOADED_BONUS = 0.3
_TIE_BREAK = 0.01  # of that reward. Twins would otherwise share the load, which loses least
# The dispatch's price of mismatch rises by this multiple, so that no power is missed now to save some later.
_DELIVERY_FIRST = 10.0
_WARM_C, _HOT_C = 35.0, 40.0  # between these, a module's reward for loss fades out
_LEAST_LOSS_SHARE = 0.02  # of the price of loss. The solvers need a price above zero
_KEPT_ON_SHARE = 0.01  # of the rating: the least power of a module that runs only for its no-load loss


class Prices:
    """A site's weights, and its curves for discharge and for charge. Dispatch and offers share them."""

    def __init__(self, site: Site, settings: Settings) -> None:
        self.weights = weights(settings)
        self.curves = np.zeros((2, len(site.modules)), CURVE)
        self._mismatch = settings.mismatch_usd_per_kwh
        self._most = self._mismatch if settings.model == "field" else 0.0
        self._least = -self._most if settings.dissipates else -min(settings.loss_usd_per_kwh, self._most)
        self._told = self._stored = self._budget = 0.0

    def value_stored(self, usd_per_kwh: float) -> None:
        """Take the fleet's price of stored energy, as far as the site's own settings allow."""
        if usd_per_kwh != self._told:
            self._told, self._stored = usd_per_kwh, min(max(usd_per_kwh, self._least), self._most)
            self.weights["stored_price"] = self._stored
            self.outbid(self._budget)

    def outbid(self, budget_price: float) -> None:
        """Keep the price of mismatch well above that of stored energy and the highest price of a budget of cycles."""
        self._budget = budget_price
        self.weights["mismatch_price"] = self._mismatch + _DELIVERY_FIRST * (abs(self._stored) + budget_price)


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
        0.0,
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
def _outdated(c: Record, m: Record, sign: float, low_kw: float, stored_price: float) -> bool:
    high_kw = limit_kw(m, sign)
    state = (c.soc, c.leg_depth, c.temperature_c, c.low_kw, c.high_kw, c.sign, c.stored_price)
    if state != (m.soc, m.leg_depth, m.temperature_c, min(low_kw, high_kw), high_kw, sign, stored_price):
        return True
    learned = (c.square_kw_per_a2, c.linear_kw_per_a, c.fixed_kw, c.energy_kwh, c.kv)
    return bool(learned != (m.square_kw_per_a2, m.linear_kw_per_a, m.fixed_kw, m.energy_kwh, m.kv)) or bool(
        c.standby_kw != min(m.standby_kw, m.fixed_kw)
    )


@kernel_inline
def _remake(c: Record, m: Record, w: Record, sign: float, low_kw: float) -> None:
    """The parts of a curve that hold for as long as the module's state does.

    A kWh of loss costs its own price and that of stored energy. If their sum is negative, loss earns a reward, and a
    reward on I² is not convex. So it first cancels the wear that goes with I², and the rest is paid by the chord from
    zero to the module's limit, which is the nearest convex cost.
    """
    loss_price, high_kw = w.loss_price + w.stored_price, limit_kw(m, sign)
    reward = max(-loss_price, 0.0) * min(max((_HOT_C - m.temperature_c) / (_HOT_C - _WARM_C), 0.0), 1.0)
    cycle = aging_price(m, sign, w.lookahead_hours)
    stress = w.aging_weight * stress_price(m, cycle) - reward
    shape(c, m, sign, low_kw, high_kw, max(loss_price, _LEAST_LOSS_SHARE * w.loss_price), max(stress, 0.0))
    c.aging_price = w.aging_weight * cycle * (1 - m.rate_wear)
    c.linear_reward = c.conduction_reward = 0.0
    if reward and high_kw:
        high_a = physics.current_a(m, m.kv, sign, high_kw)
        c.linear_reward = reward * m.linear_kw_per_a * high_a / high_kw
        c.conduction_reward = max(-stress, 0.0) * m.square_kw_per_a2 * high_a * high_a / high_kw
    c.soc, c.leg_depth, c.temperature_c, c.energy_kwh = m.soc, m.leg_depth, m.temperature_c, m.energy_kwh
    c.stored_price = w.stored_price


@kernel_inline
def _kept_on_kw(m: Record, sign: float) -> float:
    return float(max(physics.least_kw(m, sign), _KEPT_ON_SHARE * m.rated_kw))


@kernel_inline
def _keeps_all_on(modules: Records, w: Record, sign: float, request_kw: float) -> bool:
    """Whether no-load loss earns a reward, and the request is enough for every module to run."""
    if w.loss_price + w.stored_price >= 0:
        return False
    for m in modules:
        request_kw -= min(_kept_on_kw(m, sign), limit_kw(m, sign))
    return request_kw >= 0


@kernel
def price_all(curves: Records, modules: Records, weights: Records, sign: float, request_kw: float) -> None:
    """Make each module's priced curve for one direction. `request_kw` is a magnitude, and infinite for an offer.

    `curves` starts as zeros and belongs to one site and its weights. What still holds in it is not made again.
    """
    w = weights[0]
    all_on = _keeps_all_on(modules, w, sign, request_kw)
    balance_price = w.balance_price + _SCARCE_BALANCE * abs(w.stored_price)
    for i, m in enumerate(modules):
        c, low_kw = curves[i], _kept_on_kw(m, sign) if all_on else physics.least_kw(m, sign)
        if _outdated(c, m, sign, low_kw, w.stored_price):
            _remake(c, m, w, sign, low_kw)
        c.power_kw, c.on, c.fixed = 0.0, 0, ON if all_on and c.high_kw else FREE
        keeping = balance_price * (m.soc - 0.5) + w.drift_price * (m.soc - m.usual_soc)
        keeping += w.aging_weight * w.holding_hours * holding_price(m)
        price = c.aging_price - c.linear_reward - sign * keeping - (w.running_bonus if m.running else 0.0)
        if c.conduction_reward:
            load = min(max(sign * m.command_kw / c.high_kw, 0.0), 1.0)
            price -= c.conduction_reward * (1 + _LOADED_BONUS * (2 * load - 1) - _TIE_BREAK * i / len(modules))
        if m.exercise:  # it has run too little for learning to measure it
            price = min(price, -w.loss_price)
        # No weight may pay a module to deliver power that nobody asked for.
        c.price = max(price, -0.5 * w.mismatch_price) + m.budget_price[physics.way_of(sign)]
