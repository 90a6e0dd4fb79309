"""What a site tells the aggregator about its modules: their states, its limits and its offers."""

import math

import numpy as np

from bess_agent.dispatch.offer import make_offer
from bess_agent.dispatch.strategies import pricing
from bess_agent.dispatch.view import limit_kw
from common.battery import physics, wear
from common.bus import reasons
from common.bus.messages import MAX_OFFER_POINTS, MODULE_STATE, OFFER_POINT, Capability
from common.numerics.arrays import FloatArray, Record, Records, record_type
from common.numerics.jit import kernel, kernel_inline

_Limits = tuple[float, float, float, float, int, float]
_STATE = record_type(MODULE_STATE.descr)
_POINT_BYTES = OFFER_POINT.itemsize
_OFFER_BYTES = MAX_OFFER_POINTS * _POINT_BYTES
_SOC_UNKNOWN = reasons.UNREACHABLE | reasons.SOC_UNREADABLE | reasons.NO_CAPACITY | reasons.OUT


class Survey:
    def __init__(self, prices: pricing.Prices, modules: Records) -> None:
        """`modules` are the dispatcher's MODULE records."""
        self._modules, self._weights, self._curves = modules, prices.weights, prices.curves
        self._orders = np.tile(np.arange(2 * len(modules)), (2, 1))
        self._states = np.zeros(len(modules), _STATE)
        self._offers = np.zeros((2, MAX_OFFER_POINTS, 2), "<f8")

    def take(self, discharge_kw: float, charge_kw: float) -> tuple[float, float, float, Capability, Capability, bytes]:
        """Telemetry's `energy_kwh`, `soc`, `soc_spread`, `discharge`, `charge` and `modules`, within those limits."""
        energy_kwh, soc, spread, holding, out, into = _take(
            self._modules,
            self._weights,
            self._curves,
            self._orders,
            self._states,
            self._offers,
            discharge_kw,
            charge_kw,
        )
        offers = self._offers.tobytes()
        limit_kw, power_limit_kw, least_kw, room_kwh, points, meter_kwh = out
        offer = offers[: points * _POINT_BYTES]
        discharge = Capability(limit_kw, power_limit_kw, least_kw, room_kwh, offer, meter_kwh, -holding)
        limit_kw, power_limit_kw, least_kw, room_kwh, points, meter_kwh = into
        offer = offers[_OFFER_BYTES : _OFFER_BYTES + points * _POINT_BYTES]
        charge = Capability(limit_kw, power_limit_kw, least_kw, room_kwh, offer, meter_kwh, holding)
        return energy_kwh, soc, spread, discharge, charge, self._states.tobytes()


@kernel
def _take(
    modules: Records,
    weights: Records,
    curves: Records,
    orders: Records,
    states: Records,
    offers: FloatArray,
    discharge_kw: float,
    charge_kw: float,
) -> tuple[float, float, float, float, _Limits, _Limits]:
    for i, m in enumerate(modules):
        s = states[i]
        s.power_kw, s.current_a, s.soc, s.aging_usd_per_kwh = m.power_kw, m.current_a, m.soc, _aging_price(m)
        s.loss_kwh, s.aging_usd, s.throughput_kwh = m.loss_kwh, m.aging_usd, m.throughput_kwh
        s["flags"] = m.reason_bits
    energy_kwh, soc, spread = _stored(modules)
    discharge = _capability(modules, weights, discharge_kw, 1.0, curves[0], orders[0], offers[0])
    charge = _capability(modules, weights, charge_kw, -1.0, curves[1], orders[1], offers[1])
    return energy_kwh, soc, spread, _holding_price(modules), discharge, charge


@kernel_inline
def _aging_price(m: Record) -> float:
    """The marginal cost of wear, if it goes on in its latest direction."""
    slope = m.aging_exponent * m.leg_wear / abs(m.leg_depth) if m.leg_depth else 0.0
    return pricing.cycle_price(m, slope) * wear.rate_stress(m, m.kv * abs(m.current_a) / m.energy_kwh)


@kernel_inline
def _stored(modules: Records) -> tuple[float, float, float]:
    """Capacity, SoC weighted by capacity, and mean |SoC − mean|, over the modules whose SoC is known."""
    known, energy_kwh, stored_kwh, soc_sum, spread = 0, 0.0, 0.0, 0.0, 0.0
    for m in modules:
        if not m.reason_bits & _SOC_UNKNOWN:
            known, soc_sum = known + 1, soc_sum + m.soc
            energy_kwh, stored_kwh = energy_kwh + m.energy_kwh, stored_kwh + m.soc * m.energy_kwh
    if not known:
        return 0.0, 0.0, 0.0
    mean_soc = soc_sum / known
    for m in modules:
        spread += 0.0 if m.reason_bits & _SOC_UNKNOWN else abs(m.soc - mean_soc)
    return energy_kwh, stored_kwh / energy_kwh, spread / known


@kernel_inline
def _capability(
    modules: Records,
    weights: Records,
    site_limit_kw: float,
    sign: float,
    curves: Records,
    order: Records,
    offer: FloatArray,
) -> _Limits:
    total_kw, power_limit_kw, least_kw, room_kwh, meter_kwh = 0.0, 0.0, math.inf, 0.0, 0.0
    for m in modules:
        power_limit_kw += m.power_limit_kw[physics.way_of(sign)]
        if limit_kw(m, sign) > 0:
            total_kw += limit_kw(m, sign)
            least_kw = min(least_kw, physics.least_kw(m, sign))
            cells_kwh = physics.room(m, m.soc, sign) * m.energy_kwh
            room_kwh, meter_kwh = room_kwh + cells_kwh, meter_kwh + cells_kwh * _meter_share(m, sign)
    power_limit_kw = min(power_limit_kw, site_limit_kw)
    if least_kw > min(site_limit_kw, total_kw) or not site_limit_kw:
        return 0.0, power_limit_kw, 0.0, 0.0, 0, 0.0
    pricing.price_all(curves, modules, weights, sign, math.inf)
    points = make_offer(curves, order, site_limit_kw, offer)
    return min(total_kw, site_limit_kw), power_limit_kw, least_kw, room_kwh, points, meter_kwh


@kernel_inline
def _holding_price(modules: Records) -> float:
    """The calendar wear of holding one more kWh for an hour, spread over the modules by their capacity."""
    usd_per_h, energy_kwh = 0.0, 0.0
    for m in modules:
        usd_per_h, energy_kwh = usd_per_h + pricing.holding_price(m) * m.energy_kwh, energy_kwh + m.energy_kwh
    return usd_per_h / energy_kwh


@kernel_inline
def _meter_share(m: Record, sign: float) -> float:
    """Energy at the meter for each kWh of the cells, on the cautious side: a charge loses least at part load."""
    kv, current_a = physics.voltage_kv(m, m.soc), m.max_current_a * (1.0 if sign > 0 else 0.5)
    return float(max(physics.terminal_kw(m, kv, sign, current_a), 0.0) / (kv * current_a))
