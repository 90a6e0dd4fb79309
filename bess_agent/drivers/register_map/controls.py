"""The writes by which a register map sets a device's power and keeps its watchdog fed."""

import math

from bess_agent.drivers.dialect import ROUNDING, Held, Setting, Start, Watchdog, Writes, around
from bess_agent.drivers.modbus.registers import TYPES, Values
from bess_agent.drivers.register_map import schema
from bess_agent.drivers.register_map.enabling import Enabling
from bess_agent.drivers.register_map.file import RegisterMap
from bess_agent.drivers.register_map.units import FACTORS
from common.battery.module import Module

# Two heartbeats in a row may be lost. One comes at least this often, in case the timeout is shorter than stated.
_BEATS_PER_TIMEOUT, _LONGEST_BEAT_S = 3, 10.0
# A count that fits every type, and is never 0.
_MOST_BEATS = 30_000


class MappedControls:
    """`polled` are the registers to read back, and `exponents` the scale factors that a setting needs."""

    def __init__(self, register_map: RegisterMap, module: Module) -> None:
        self._map, self._rated_kw = register_map, module.power_kw
        self._setpoints = register_map.all(schema.Setpoint)
        self._selector = register_map.all(schema.Selector).get("direction")
        self._dog = register_map.tables.get("watchdog")
        self.watchdog, self.enabling = _watchdog(self._dog), Enabling(register_map)
        self._carriers = register_map.parts(*self._setpoints, "direction")
        written = register_map.having(*self._setpoints, "direction", "watchdog")
        self._checked = register_map.parts(
            *(name for name in written if getattr(register_map.tables[name], "read_back", False))
        )
        self.exponents = register_map.exponents(*self._setpoints)
        self.polled = (*self._checked, *self.enabling.standing)
        self._last_kw = math.nan

    def __str__(self) -> str:
        return " and ".join(f"{table.where} in {table.unit}" for table in self._setpoints.values())

    def held(self, values: Values) -> Held:
        if not self.enabling.under_control(values):
            return Held(0.0, False, self._carriers)
        if not set(self._carriers) <= set(self._checked):
            return Held()
        sizes_kw = {name: self._shown_kw(values, name) for name in self._setpoints}
        if selector := self._selector:
            code = values["direction"]
            if code not in (selector.discharge, selector.charge):
                return Held(math.nan if math.isnan(code) else 0.0, code == selector.idle, self._carriers)
            power_kw = math.copysign(
                sizes_kw[self._carrier(code == selector.discharge)], (code == selector.discharge) - 0.5
            )
        elif "setpoint" in sizes_kw:
            power_kw = sizes_kw["setpoint"] * self._sign("setpoint", 1.0)
        else:
            power_kw = sizes_kw["discharge_setpoint"] - sizes_kw["charge_setpoint"]
        return Held(power_kw + 0.0, True, self._carriers)

    def most_kw(self, values: Values, discharging: bool) -> float:
        """What the setpoint's registers can hold."""
        return abs(self._fitted(values, self._carrier(discharging), 1e15 if discharging else -1e15)[1])

    def start(self, values: Values, runs: bool, timer_s: int, starting: bool) -> Start:
        dormant = not self.enabling.under_control(values)
        writes, ready = self.enabling.start(values, runs, starting)
        stale = any(values[name] != 0 for name in self._map.parts(*self._setpoints)) and self._last_kw != 0
        return Start(writes and self._timer(timer_s) + writes, ready, bool(writes) and stale and (dormant or not ready))

    def setting(self, values: Values, power_kw: float, timer_s: int) -> Setting:
        carrier = self._carrier(power_kw >= 0)
        value, power_kw = self._fitted(values, carrier, power_kw)
        # The direction that is not wanted ends before the other begins.
        names = sorted(self._setpoints, key=lambda name: name == carrier)
        powers = [(part, value * (name == carrier)) for name in names for part in self._map.parts(name)]
        slack = {
            part: ROUNDING * self._rated_kw / self._unit_kw(name) for name in names for part in self._map.parts(name)
        }
        kept = {part: around(count, slack[part]) for part, count in powers}
        if selector := self._selector:
            idle = selector.discharge if selector.idle is None else selector.idle
            choice = selector.discharge if power_kw > 0 else selector.charge if power_kw < 0 else idle
            kept["direction"] = around(choice)
            # Between the two writes, the smaller of the old and the new size is then the one that runs.
            leads = selector.written == "either" and (not power_kw or abs(power_kw) > abs(self._last_kw) > 0)
            powers.insert(0 if leads else len(powers), ("direction", float(choice)))
        timer = self._timer(timer_s)
        kept |= {name: (1e-3, count) if power_kw else (0.0, math.inf) for name, count in timer}
        self._last_kw = power_kw
        writes = [*timer, *self.enabling.writes("before"), *powers, *self.enabling.writes("after")]
        checked = {name: kept[name] for name in self._checked}
        return Setting(power_kw, writes, checked, "watchdog", self._map.header.only_changes)

    def heartbeat(self, count: int) -> Writes:
        values = self._dog.values if isinstance(self._dog, schema.Heartbeat) else None
        return [("watchdog", values[count % len(values)] if values else count % _MOST_BEATS + 1)]

    def _timer(self, timer_s: int) -> Writes:
        if not isinstance(timer := self._dog, schema.Timer):
            return []
        return [("watchdog", min(math.ceil(max(timer_s, timer.least_s) / FACTORS[timer.unit]), TYPES[timer.type].most))]

    def _carrier(self, discharging: bool) -> str:
        return (
            "setpoint" if "setpoint" in self._setpoints else "discharge_setpoint" if discharging else "charge_setpoint"
        )

    def _unit_kw(self, name: str) -> float:
        """The power that a value of 1 in each of its registers stands for."""
        table = self._setpoints[name]
        unit_kw = FACTORS[table.unit] * ((table.full_scale_kw or self._rated_kw) if table.unit == "%" else 1.0)
        return unit_kw * (len(table.address) if table.each == "share" and table.unit != "%" else 1)

    def _shown_kw(self, values: Values, name: str) -> float:
        parts = self._map.parts(name)
        return sum(values[part] for part in parts) / len(parts) * self._unit_kw(name)

    def _sign(self, name: str, power_kw: float) -> float:
        if name != "setpoint" or self._selector:
            return math.copysign(1.0, power_kw)
        return -1.0 if getattr(self._setpoints[name], "positive", "") == "charge" else 1.0

    def _fitted(self, values: Values, name: str, power_kw: float) -> tuple[float, float]:
        """The nearest value towards zero that the register can hold, and the power that it stands for."""
        per_kw = self._sign(name, power_kw) / self._unit_kw(name)
        wanted = power_kw * per_kw
        wanted = min(max(wanted, -100.0), 100.0) if self._setpoints[name].unit == "%" else wanted
        value = self._map.registers[name].toward_zero(wanted, values)
        return value + 0.0, value / per_kw + 0.0


def _watchdog(table: schema.Table | None) -> Watchdog:
    if not isinstance(table, schema.Watchdog):
        return Watchdog()
    watchdog = Watchdog(ends_at_zero=table.ends_at_zero, fed_by_reads=table.fed_by_reads)
    if isinstance(table, schema.Timer):
        return watchdog._replace(timed=True, after_s=max(table.least_s, FACTORS[table.unit]))
    if isinstance(table, schema.Heartbeat):
        beat_s = table.every_s or min(table.timeout_s / _BEATS_PER_TIMEOUT, _LONGEST_BEAT_S)
        return watchdog._replace(after_s=table.timeout_s, beat_s=beat_s)
    assert isinstance(table, schema.SetpointWatchdog)
    return watchdog._replace(after_s=table.timeout_s)
