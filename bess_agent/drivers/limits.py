"""A module's limits as terminal power. Not every device keeps to them by itself."""

import math
from typing import NamedTuple

from bess_agent.drivers.dialect import Dialect, Sample, first
from bess_agent.drivers.modbus.registers import Values
from common.battery.module import Module


class Limits(NamedTuple):
    """Magnitudes, infinite where there is none."""

    discharge_kw: float = 0.0
    charge_kw: float = 0.0

    def clamp(self, request_kw: float) -> float:
        return min(max(request_kw, -self.charge_kw), self.discharge_kw) if math.isfinite(request_kw) else 0.0


def within_setpoint(sample: Sample, dialect: Dialect, values: Values) -> Sample:
    """With the limits lowered to what the setpoint's registers can hold."""
    return sample._replace(
        discharge_limit_kw=min(sample.discharge_limit_kw, dialect.most_kw(values, True)),
        charge_limit_kw=min(sample.charge_limit_kw, dialect.most_kw(values, False)),
    )


def stated_limits(module: Module, sample: Sample) -> Limits:
    """What the unit states. The sample's voltage, current and power must come from one poll."""

    def limit_kw(sign: float, power_kw: float, current_a: float) -> float:
        return min(power_kw, _terminal_kw(module, sample, sign, current_a)) if current_a < math.inf else power_kw

    return Limits(
        limit_kw(1.0, sample.discharge_limit_kw, sample.discharge_limit_a),
        limit_kw(-1.0, sample.charge_limit_kw, sample.charge_limit_a),
    )


def all_limits(module: Module, sample: Sample) -> Limits:
    """Those of the fleet file as well."""
    cap_kw = math.inf if module.max_power_kw is None else module.max_power_kw
    return Limits(
        min(sample.discharge_limit_kw, cap_kw, _terminal_kw(module, sample, 1.0, sample.discharge_limit_a)),
        min(sample.charge_limit_kw, cap_kw, _terminal_kw(module, sample, -1.0, sample.charge_limit_a)),
    )


def _terminal_kw(module: Module, sample: Sample, sign: float, current_a: float) -> float:
    """The terminal power at a battery current: V·I ∓ loss, with the measured voltage where there is one."""
    open_v = module.k0_v + module.k1_v * first(sample.soc, 0.5)
    if sample.dc_voltage_v > 0:  # it sags under the present load
        open_v = sample.dc_voltage_v + first(sample.dc_current_a, 0.0) * module.battery_ohm
    current_a = min(current_a, module.current_a)
    loss_kw = (module.resistance_ohm * current_a + module.switching_drop_v) * current_a / 1000 + module.fixed_loss_kw
    return max(open_v * current_a / 1000 - sign * loss_kw, 0.0) if current_a > 0 else 0.0
