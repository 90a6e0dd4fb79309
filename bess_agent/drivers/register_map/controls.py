"""The writes by which a register map sets a device's power and keeps its watchdog fed."""

import math

from bess_agent.drivers.dialect import ROUNDING, Held, Setting, Watchdog, around
from bess_agent.drivers.modbus.registers import TYPES, Values
from bess_agent.drivers.register_map import schema
from bess_agent.drivers.register_map.file import RegisterMap
from bess_agent.drivers.register_map.units import FACTORS
from common.battery.module import Module

_BEATS_PER_TIMEOUT, _LONGEST_BEAT_S = 3, 10.0
# A count that fits every type, and is never 0.
_MOST_BEATS = 30_000


class MappedControls:
    """`polled` are the registers to read back, and `exponents` the scale factors that a setting needs."""

    def __init__(self, register_map: RegisterMap, module: Module) -> None:
        self._registers, self._rated_kw = register_map.registers, module.power_kw
        self._setpoints, self._enables = register_map.all(schema.Setpoint), register_map.all(schema.Enable)
        self._selector = register_map.all(schema.Selector).get("direction")
        self._dog = register_map.tables.get("watchdog")
        self.watchdog = _watchdog(self._dog)
        # Of several writes to one register, only the last stays there.
        last = {enable.address: name for name, enable in self._enables.items()}
        self._standing = {
            name: enable.value
            for name, enable in self._enables.items()
            if enable.when == "start" and enable.read_back and last[enable.address] == name
        }
        self._checked = [name for name, table in register_map.tables.items() if getattr(table, "read_back", False)]
        self._checked = [name for name in self._checked if name not in self._enables]
        self.exponents = tuple(filter(None, (self._registers[name].exponent for name in self._setpoints)))
        self.polled = (*self._checked, *self._standing, *self.exponents)
        self._enabled = False

    def __str__(self) -> str:
        return " and ".join(f"register {table.address} in {table.unit}" for table in self._setpoints.values())

    def observe(self, values: Values) -> None:
        """A device that restarts, or whose watchdog trips, may fall out of remote control."""
        self._enabled &= self._under_control(values)

    def vary(self) -> None:
        """The one other way is to enable the device again."""
        self._enabled = False

    def held(self, values: Values) -> Held:
        carriers = (*self._setpoints, *(["direction"] if self._selector else []))
        if not self._under_control(values):
            return Held(0.0, False, carriers)
        if not all(name in self._checked for name in carriers):
            return Held()
        size_kw = {name: values[name] * self._unit_kw(name) for name in self._setpoints}
        if "setpoint" not in size_kw:
            power_kw = size_kw["discharge_setpoint"] - size_kw["charge_setpoint"]
        else:
            power_kw = size_kw["setpoint"] * (
                -1 if getattr(self._setpoints["setpoint"], "positive", "") == "charge" else 1
            )
        if selector := self._selector:
            ways = {"discharge_setpoint": selector.discharge, "charge_setpoint": selector.charge}
            way = next((name for name, code in ways.items() if values["direction"] == code), "")
            power_kw = (
                size_kw.get(way, size_kw.get("setpoint", 0.0)) * (-1 if way == "charge_setpoint" else 1) * bool(way)
            )
        return Held(power_kw + 0.0, True, carriers)

    def _under_control(self, values: Values) -> bool:
        ranges = ((values[name], *around(value)) for name, value in self._standing.items())
        return not any(value < low or value > high for value, low, high in ranges)

    def most_kw(self, values: Values, discharging: bool) -> float:
        """What the setpoint's register can hold."""
        name = self._carrier(discharging)
        return abs(self._held(values, name, 1e15 if discharging else -1e15)[1])

    def setting(self, values: Values, power_kw: float, timer_s: int, starting: bool) -> Setting:
        carrier = self._carrier(power_kw >= 0)
        value, power_kw = self._held(values, carrier, power_kw)
        writes = []
        kept = {name: around(0.0, ROUNDING * self._rated_kw / self._unit_kw(name)) for name in self._setpoints}
        kept[carrier] = around(value, kept[carrier][1])
        if isinstance(timer := self._dog, schema.Timer):
            count = min(math.ceil(max(timer_s, timer.least_s) / FACTORS[timer.unit]), TYPES[timer.type].most)
            writes.append(("watchdog", count))
            kept["watchdog"] = (1e-3, count) if power_kw else (0.0, math.inf)
        if starting or not self._enabled:
            writes += self._enabling("start")
            self._enabled = True
        # The direction that is not wanted ends before the other begins.
        writes += self._enabling("before") + [(name, 0.0) for name in self._setpoints if name != carrier]
        selection = []
        if selector := self._selector:
            idle = selector.discharge if selector.idle is None else selector.idle
            choice = selector.discharge if power_kw > 0 else selector.charge if power_kw < 0 else idle
            selection, kept["direction"] = [("direction", float(choice))], around(choice)
        writes += [(carrier, value), *selection, *self._enabling("after")]
        return Setting(power_kw, writes, {name: kept[name] for name in self._checked}, "watchdog")

    def heartbeat(self, count: int) -> list[tuple[str, float]]:
        values = self._dog.values if isinstance(self._dog, schema.Heartbeat) else None
        return [("watchdog", values[count % len(values)] if values else count % _MOST_BEATS + 1)]

    def _carrier(self, discharging: bool) -> str:
        return (
            "setpoint" if "setpoint" in self._setpoints else "discharge_setpoint" if discharging else "charge_setpoint"
        )

    def _unit_kw(self, name: str) -> float:
        table = self._setpoints[name]
        return FACTORS[table.unit] * ((table.full_scale_kw or self._rated_kw) if table.unit == "%" else 1.0)

    def _held(self, values: Values, name: str, power_kw: float) -> tuple[float, float]:
        """The nearest value towards zero that the register can hold, and the power that it stands for."""
        table, per_kw = self._setpoints[name], 1 / self._unit_kw(name)
        if name != "setpoint" or self._selector:
            per_kw = math.copysign(per_kw, power_kw)
        elif getattr(table, "positive", "") == "charge":
            per_kw = -per_kw
        wanted = min(max(power_kw * per_kw, -100.0), 100.0) if table.unit == "%" else power_kw * per_kw
        value = self._registers[name].toward_zero(wanted, values)
        return value + 0.0, value / per_kw

    def _enabling(self, when: str) -> list[tuple[str, float]]:
        return [(name, enable.value) for name, enable in self._enables.items() if enable.when == when]


def _watchdog(table: schema.Table | None) -> Watchdog:
    if isinstance(table, schema.Timer):
        return Watchdog(True, max(table.least_s, FACTORS[table.unit]), table.ends_at_zero)
    if isinstance(table, schema.Heartbeat):
        return Watchdog(after_s=table.timeout_s, beat_s=min(table.timeout_s / _BEATS_PER_TIMEOUT, _LONGEST_BEAT_S))
    if isinstance(table, schema.SetpointWatchdog):
        return Watchdog(after_s=table.timeout_s, ends_at_zero=table.ends_at_zero)
    return Watchdog()
