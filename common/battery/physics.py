"""A module's losses and limits (docs/model.md).

`m` is a record with the fields of PARAMETERS. `sign` is +1 for discharge and −1 for charge, and currents and powers
are magnitudes. Voltage is in kV, so that voltage times current is in kW.
"""

import math
from collections.abc import Sequence

import numpy as np

from common.battery import wear
from common.battery.module import Module
from common.numerics.arrays import Record, Records, float_fields, record_type
from common.numerics.jit import kernel_inline

LOSS_FIELDS = float_fields("square_kw_per_a2", "linear_kw_per_a", "fixed_kw")
PARAMETERS = record_type(
    LOSS_FIELDS
    + float_fields("k0_kv", "k1_kv", "max_current_a", "rated_kw", "min_power_kw", "max_power_kw")
    + float_fields("standby_kw", "energy_kwh", "soc_min", "soc_max")
    + wear.FIELDS
)
# Of the rating: the middle of what HTW Berlin measured on four systems, 0.09 to 0.35%.
_STANDBY_SHARE = 0.002
# With less SoC than this left, a module is full or empty. It would otherwise run just to burn its fixed loss.
_LEAST_ROOM = 1e-7
# Keeps rounding from carrying SoC past its bound.
_ROUNDING = 1e-12


def parameters(modules: Sequence[Module], dtype: np.dtype = PARAMETERS, model: str = "paper") -> Records:
    """A record per module. `energy_kwh` is its capacity today. Fields that `dtype` has beyond PARAMETERS are zero."""
    columns = {
        "square_kw_per_a2": [m.resistance_ohm / 1000 for m in modules],
        "linear_kw_per_a": [m.switching_drop_v / 1000 for m in modules],
        "fixed_kw": [m.fixed_loss_kw for m in modules],
        "k0_kv": [m.k0_v / 1000 for m in modules],
        "k1_kv": [m.k1_v / 1000 for m in modules],
        "max_current_a": [m.current_a for m in modules],
        "rated_kw": [m.power_kw for m in modules],
        "min_power_kw": [m.min_power_kw for m in modules],
        "max_power_kw": [max_power_kw(m, model) for m in modules],
        "standby_kw": [standby_kw(m, model) for m in modules],
        "energy_kwh": [m.energy_kwh * m.state_of_health for m in modules],
        "soc_min": [m.soc_min for m in modules],
        "soc_max": [m.soc_max for m in modules],
    }
    worn = np.array([wear.values(m, model) for m in modules], wear.FIELDS)
    columns |= {name: worn[name].tolist() for name, _ in wear.FIELDS}
    records = np.zeros(len(modules), dtype)
    for name, values in columns.items():
        records[name] = values
    return records


def max_power_kw(module: Module, model: str) -> float:
    """The cap on terminal power. The paper has none but the current limit."""
    if module.max_power_kw is not None:
        return module.max_power_kw
    return module.power_kw if model == "field" else math.inf


def standby_kw(module: Module, model: str) -> float:
    """What the module loses at a setpoint of zero. The default is no more than it loses running at no load."""
    if module.standby_kw is not None:
        return module.standby_kw
    return min(_STANDBY_SHARE * module.power_kw, module.fixed_loss_kw) if model == "field" else 0.0


@kernel_inline
def way_of(sign: float) -> int:
    """A direction's place in a pair: discharge, then charge."""
    return 0 if sign > 0 else 1


@kernel_inline
def voltage_kv(m: Record, soc: float) -> float:
    """Open-circuit voltage: K0 + K1·SoC."""
    return float(m.k0_kv + m.k1_kv * soc)


@kernel_inline
def loss_kw(m: Record, current_a: float) -> float:
    """Conduction·I² + switching·I + fixed loss, of a module that is on."""
    return float((m.square_kw_per_a2 * current_a + m.linear_kw_per_a) * current_a + m.fixed_kw)


@kernel_inline
def terminal_kw(m: Record, kv: float, sign: float, current_a: float) -> float:
    """V·I − loss when discharging, V·I + loss when charging."""
    return kv * current_a - sign * loss_kw(m, current_a)


@kernel_inline
def current_a(m: Record, kv: float, sign: float, power_kw: float) -> float:
    """The current that gives a terminal power: the inverse of `terminal_kw`, in the form that does not cancel."""
    slope = kv - sign * m.linear_kw_per_a
    demand_kw = max(power_kw + sign * m.fixed_kw, 0.0)
    root = math.sqrt(max(slope * slope - 4 * sign * m.square_kw_per_a2 * demand_kw, 0.0))
    return float(2 * demand_kw / (slope + root))


@kernel_inline
def room(m: Record, soc: float, sign: float) -> float:
    """SoC left before the bound in that direction."""
    return float(max(soc - m.soc_min if sign > 0 else m.soc_max - soc, 0.0))


@kernel_inline
def least_kw(m: Record, sign: float) -> float:
    """The lowest terminal power of a running module. A charge must exceed the fixed loss."""
    return float(m.min_power_kw if sign > 0 else max(m.min_power_kw, m.fixed_kw * (1 + 1e-6)))


@kernel_inline
def power_limit_kw(m: Record, kv: float, sign: float) -> float:
    """The highest terminal power that the current limit and the module's cap allow."""
    most_a = m.max_current_a
    if sign > 0:  # past this peak, more current gives less power
        most_a = min(most_a, 0.49 * (kv - m.linear_kw_per_a) / m.square_kw_per_a2)
    return float(max(min(terminal_kw(m, kv, sign, most_a), m.max_power_kw), 0.0))


@kernel_inline
def soc_limit_kw(m: Record, kv: float, soc: float, sign: float, hours: float) -> float:
    """The highest terminal power that keeps SoC within its bound for `hours`: infinite if full current does."""
    left = room(m, soc, sign)
    if left < _LEAST_ROOM:
        return 0.0
    left_kwh = (left - _ROUNDING) * m.energy_kwh
    if left_kwh >= kv * m.max_current_a * hours:
        return math.inf
    return max(terminal_kw(m, kv, sign, left_kwh / (kv * hours)), 0.0)
