"""Readings that a register map copies into a device's registers, such as a BMS's limits into its converter."""

import math

from bess_agent.drivers.dialect import Sample, Unfit, Writes, first
from bess_agent.drivers.modbus.registers import Values
from bess_agent.drivers.register_map import schema
from bess_agent.drivers.register_map.file import RegisterMap
from bess_agent.drivers.register_map.units import from_our_unit
from common.battery.module import Module

_FIELDS = {
    "soc": "soc",
    "dc_voltage": "dc_voltage_v",
    "temperature": "temperature_c",
    "max_voltage": "max_voltage_v",
    "min_voltage": "min_voltage_v",
}


def copies(register_map: RegisterMap, module: Module, values: Values, sample: Sample) -> Writes:
    """Raises Unfit if a reading is missing."""
    writes = []
    for name, copy in register_map.all(schema.Copy).items():
        field = _FIELDS.get(copy.reading)
        value = getattr(sample, field) if field else _limit(module, sample, copy.reading, copy.unit in ("A", "mA"))
        if not math.isfinite(value):
            raise Unfit(f"its {copy.reading} cannot be read, and {register_map.name} must copy it to the device")
        writes.append((name, register_map.registers[name].toward_zero(from_our_unit(value, copy.unit), values)))
    return writes


def _limit(module: Module, sample: Sample, name: str, as_current: bool) -> float:
    """The lower of a limit on power and one on current, at the battery's voltage."""
    limit_kw, limit_a = float(getattr(sample, f"{name}_kw")), float(getattr(sample, f"{name}_a"))
    kv = (sample.dc_voltage_v if sample.dc_voltage_v > 0 else module.k0_v + module.k1_v * first(sample.soc, 0.5)) / 1000
    return min(limit_a, limit_kw / kv) if as_current else min(limit_kw, limit_a * kv)
