"""The dialects of a battery module and of a meter that a register map describes."""

import math

from bess_agent.drivers.dialect import OPT_IN, Held, Polls, Sample, Setting, Watchdog, first, lowest
from bess_agent.drivers.modbus.client import Client
from bess_agent.drivers.modbus.registers import Values
from bess_agent.drivers.register_map import schema
from bess_agent.drivers.register_map.controls import MappedControls
from bess_agent.drivers.register_map.file import RegisterMap
from bess_agent.drivers.register_map.units import in_our_unit
from common.battery.module import Module
from common.errors import InputError


class _Mapped:
    def __init__(self, register_map: RegisterMap) -> None:
        self._map = register_map
        self._readings = register_map.all(schema.Quantity)

    async def discover(self, client: Client) -> None:
        header = self._map.header
        client.registers = self._map.registers
        client.longest_read, client.widest_gap = min(header.longest_read, client.longest_read), header.widest_gap
        # Many devices take one parameter in a request, and a map's writes have an order.
        client.joins_writes, client.single_write = False, header.write_function

    async def describe(self, client: Client) -> list[tuple[str, str]]:
        wanted = [*self._readings, *self._map.all(schema.Condition)]
        await client.read(wanted)
        lines = [
            ("Kind", f"register map {self._map.name}" + f" ({self._map.header.name})" * bool(self._map.header.name))
        ]
        if unread := [name for name in wanted if math.isnan(client.values[name])]:
            lines.append(("Unreadable", ", ".join(unread)))
        return lines

    def frequency_hz(self, values: Values) -> float:
        return self._read(values, "frequency")

    def _read(self, values: Values, name: str) -> float:
        """In kW, kWh, V, A, °C, Hz or as a fraction, with positive for discharge. NaN if there is none."""
        if (table := self._readings.get(name)) is None:
            return math.nan
        sign = -1 if getattr(table, "positive", "") in ("charge", "import") else 1
        return sign * in_our_unit(values[name] + table.offset, getattr(table, "unit", ""))

    def _having(self, *names: str) -> tuple[str, ...]:
        return tuple(name for name in names if name in self._map.registers)


class MappedMeter(_Mapped):
    """Raises InputError if the map lacks what the meter is `needed` for: its frequency or its power."""

    def __init__(self, register_map: RegisterMap, needed: str) -> None:
        super().__init__(register_map)
        self.polls = Polls(self._having("power"), frequency="frequency")
        table = register_map.tables.get(needed)
        if table is None:
            raise InputError(f"{register_map.name}: [{needed}] is missing. This meter's map needs it.")
        if isinstance(table, schema.SignedPower) and table.positive not in ("import", "export"):
            raise InputError(f'{register_map.name}: power: a meter must say positive = "import" or "export".')

    def import_kw(self, values: Values) -> float:
        return -self._read(values, "power")


class MappedBattery(_Mapped):
    """Raises InputError if the map is not enough to drive the module safely."""

    ways = 2  # as it stands, and after enabling the device again

    def __init__(self, register_map: RegisterMap, module: Module) -> None:
        super().__init__(register_map)
        tables, name = register_map.tables, register_map.name
        problems = [
            f"{name}: [{needed}] is missing."
            for needed in ("power", "soc", "setpoint")
            if needed not in tables and f"charge_{needed}" not in tables
        ]
        if "watchdog" not in tables and not module.allow_no_watchdog:
            problems.append(
                f"{name} has no [watchdog], so the device would hold its power if the agent died. {OPT_IN}."
            )
        if problems:
            raise InputError("\n".join(problems))
        self._controls = MappedControls(register_map, module)
        self._conditions = register_map.all(schema.Condition)
        self._alarms = {name: alarm for name, alarm in self._conditions.items() if name.startswith("alarms")}
        self.polls = Polls(
            power=self._having("power", "discharge_power", "charge_power", "charging"),
            dc=self._having("dc_voltage", "dc_current"),
            state=(
                *self._having("soc", "discharge_limit", "charge_limit", "asleep"),
                *self._alarms,
                *self._controls.polled,
            ),
            ratings=self._having("capacity", "temperature"),
            frequency="frequency",
            setting=self._controls.polled,
        )

    async def discover(self, client: Client) -> None:
        await super().discover(client)
        await client.read(self._controls.exponents)

    async def describe(self, client: Client) -> list[tuple[str, str]]:
        return [*await super().describe(client), ("Setpoint", str(self._controls))]

    def lack(self, values: Values) -> str:
        if math.isnan(self._power_kw(values)):
            return f"its power cannot be read. Check the address and the table in {self._map.name}"
        if unread := [name for name in self._controls.exponents if math.isnan(values[name])]:
            return f"its {unread[0]} factor cannot be read. Check scale_address in {self._map.name}"
        return ""

    def observe(self, values: Values, commanded_kw: float | None) -> None:
        self._controls.observe(values)

    def sample(self, values: Values) -> Sample:
        power_kw, soc = self._power_kw(values), self._read(values, "soc")
        current_a = self._read(values, "dc_current")
        if (table := self._readings.get("dc_current")) and table.type.startswith("uint") and not table.offset:
            current_a = math.copysign(current_a, power_kw)
        discharge_kw, discharge_a = self._limits(values, "discharge")
        charge_kw, charge_a = self._limits(values, "charge")
        return Sample(
            power_kw=power_kw,
            soc=soc if 0 <= soc <= 1 else math.nan,
            energy_kwh=self._read(values, "capacity"),
            discharge_limit_kw=discharge_kw,
            charge_limit_kw=charge_kw,
            discharge_limit_a=discharge_a,
            charge_limit_a=charge_a,
            dc_voltage_v=self._read(values, "dc_voltage"),
            dc_current_a=current_a,
            temperature_c=self._read(values, "temperature"),
            alarm=self._alarm(values),
            asleep=self._holds(values, "asleep"),
        )

    def held(self, values: Values) -> Held:
        return self._controls.held(values)

    def watchdog(self, values: Values) -> Watchdog:
        return self._controls.watchdog

    def setting(self, values: Values, power_kw: float, timer_s: int, starting: bool) -> Setting:
        return self._controls.setting(values, power_kw, timer_s, starting)

    def heartbeat(self, count: int) -> list[tuple[str, float]]:
        return self._controls.heartbeat(count)

    def vary(self, values: Values) -> None:
        self._controls.vary()

    def _power_kw(self, values: Values) -> float:
        if "power" not in self._readings:
            return abs(self._read(values, "discharge_power")) - abs(self._read(values, "charge_power"))
        if "charging" not in self._conditions:
            return self._read(values, "power")
        sign = math.nan if math.isnan(values["charging"]) else -1 if self._holds(values, "charging") else 1
        return sign * abs(self._read(values, "power"))

    def _limits(self, values: Values, way: str) -> tuple[float, float]:
        """In kW and in A. Many devices give the limit of charging as a negative number."""
        name, most_kw = f"{way}_limit", self._controls.most_kw(values, way == "discharge")
        limit = abs(self._read(values, name))
        if getattr(self._readings.get(name), "unit", "") == "A":
            return most_kw, first(limit, math.inf)
        return lowest(limit, most_kw), math.inf

    def _alarm(self, values: Values) -> str:
        """An alarm that cannot be read is one, since a mistyped address would otherwise hide it for good."""
        for name, alarm in self._alarms.items():
            if math.isnan(count := values[name]) or alarm.holds(count):
                label = "".join(filter(str.isprintable, alarm.name)) or f"register {alarm.address}"
                return (
                    f"{label} cannot be read" if math.isnan(count) else f"{label} reads {count:.0f} ({int(count):#x})"
                )
        return ""

    def _holds(self, values: Values, name: str) -> bool:
        return name in self._conditions and self._conditions[name].holds(values[name])
