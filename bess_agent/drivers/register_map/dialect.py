"""The dialects of a battery module, of a separate BMS and of a meter that a register map describes."""

import math

from bess_agent.drivers.dialect import (
    OPT_IN,
    Held,
    Polls,
    Sample,
    Setting,
    Start,
    Unfit,
    Watchdog,
    Writes,
    first,
    lowest,
)
from bess_agent.drivers.modbus.client import Client
from bess_agent.drivers.modbus.registers import Values
from bess_agent.drivers.register_map import schema
from bess_agent.drivers.register_map.controls import MappedControls
from bess_agent.drivers.register_map.copies import copies
from bess_agent.drivers.register_map.file import RegisterMap
from bess_agent.drivers.register_map.units import in_our_unit
from bess_agent.drivers.sunspec.discovery import Chain
from common.battery.module import Module
from common.errors import InputError

# A module is more than half efficient, so it cannot take this many times its rating. A register that can is no limit.
_BEYOND_ANY_MODULE = 2.0
_OF_THE_BATTERY = ("soc", "discharge_limit", "charge_limit", "max_voltage", "min_voltage")


class Mapped:
    """Any device that a map describes."""

    def __init__(self, register_map: RegisterMap) -> None:
        self.register_map = self._map = register_map
        self.least_gap_s = register_map.header.least_gap_s
        self._readings, self._conditions = register_map.all(schema.Quantity), register_map.all(schema.Condition)
        self._alarms = {name: alarm for name, alarm in self._conditions.items() if name.startswith("alarms")}
        self._chain = Chain()

    async def discover(self, client: Client) -> None:
        header, registers = self._map.header, dict(self._map.registers)
        if self._map.models:
            await self._chain.walk(client)
        for name, model in self._map.models.items():
            if model not in self._chain.found:
                raise Unfit(f"it has no SunSpec model {model}, which {self._map.name} needs")
            registers[name] = registers[name]._replace(address=self._chain.found[model][0] + registers[name].address)
        client.registers = registers
        client.longest_read, client.widest_gap = min(header.longest_read, client.longest_read), header.widest_gap
        # Many devices take one parameter in a request, and a map's writes have an order.
        client.joins_writes, client.splits_writes = header.one_request, False
        client.single_write = header.write_function

    async def describe(self, client: Client) -> list[tuple[str, str]]:
        wanted = self._map.parts(*self._readings, *self._conditions)
        await client.read(wanted)
        lines = [
            ("Kind", f"register map {self._map.name}" + f" ({self._map.header.name})" * bool(self._map.header.name))
        ]
        if unread := [name for name in wanted if math.isnan(client.values[name])]:
            lines.append(("Unreadable", ", ".join(unread)))
        return lines

    def frequency_hz(self, values: Values) -> float:
        return self._read(values, "frequency")

    def _require(self, *names: str, why: str = "") -> list[str]:
        """A sentence for each that is missing, in its whole form and as a register for each direction."""
        missing = (name for name in names if not self._map.tables.keys() & {name, f"charge_{name}"})
        return [f"{self._map.name}: [{name}] is missing.{why}" for name in missing]

    def _read(self, values: Values, name: str) -> float:
        """In kW, kWh, V, A, °C, Hz or as a fraction, with positive for discharge. NaN if there is none."""
        if (table := self._readings.get(name)) is None:
            return math.nan
        sign = -1 if getattr(table, "positive", "") in ("charge", "import") else 1
        total = sum(values[part] for part in self._map.parts(name))
        return sign * in_our_unit(total + table.offset, getattr(table, "unit", ""))

    def _power_kw(self, values: Values) -> float:
        if "power" not in self._readings:
            return abs(self._read(values, "discharge_power")) - abs(self._read(values, "charge_power"))
        if "charging" not in self._conditions:
            return self._read(values, "power")
        sign = math.nan if math.isnan(values["charging"]) else -1 if self._holds(values, "charging") else 1
        return sign * abs(self._read(values, "power"))

    def _holds(self, values: Values, name: str) -> bool:
        return name in self._conditions and self._conditions[name].holds(values[name])

    def _polls(self) -> Polls:
        parts = self._map.parts
        return Polls(
            power=parts("power", "discharge_power", "charge_power", "charging"),
            dc=parts("dc_voltage", "dc_current"),
            state=parts(*_OF_THE_BATTERY, *self._alarms),
            ratings=parts("capacity", "temperature", "asleep"),
            frequency="frequency",
        )

    def _sample(self, values: Values) -> Sample:
        power_kw, soc = self._power_kw(values), self._read(values, "soc")
        current_a = self._read(values, "dc_current")
        if (table := self._readings.get("dc_current")) and table.type.startswith("uint") and not table.offset:
            current_a = math.copysign(current_a, power_kw)
        discharge_kw, discharge_a = self._limits(values, "discharge_limit")
        charge_kw, charge_a = self._limits(values, "charge_limit")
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
            max_voltage_v=self._read(values, "max_voltage"),
            min_voltage_v=self._read(values, "min_voltage"),
            alarm=self._alarm(values),
            asleep=self._holds(values, "asleep"),
        )

    def _limits(self, values: Values, name: str) -> tuple[float, float]:
        """In kW and in A. Many devices give the limit of charging as a negative number."""
        limit = first(abs(self._read(values, name)), math.inf)
        return (math.inf, limit) if getattr(self._readings.get(name), "unit", "") == "A" else (limit, math.inf)

    def _alarm(self, values: Values) -> str:
        """An alarm that cannot be read is one, since a mistyped address would otherwise hide it for good."""
        for name, alarm in self._alarms.items():
            if math.isnan(count := values[name]) or alarm.holds(count):
                label = "".join(filter(str.isprintable, alarm.name)) or alarm.where
                return (
                    f"{label} cannot be read" if math.isnan(count) else f"{label} reads {count:.0f} ({int(count):#x})"
                )
        return ""


class MappedMeter(Mapped):
    """Raises InputError if the map lacks what the meter is `needed` for: its frequency or its power."""

    def __init__(self, register_map: RegisterMap, needed: str) -> None:
        super().__init__(register_map)
        self.polls = Polls(self._polls().power, frequency="frequency")
        table = register_map.tables.get(needed)
        if problems := self._require(needed, why=" This meter's map needs it."):
            raise InputError(problems[0])
        if isinstance(table, schema.SignedPower) and table.positive not in ("import", "export"):
            raise InputError(f'{register_map.name}: power: a meter must say positive = "import" or "export".')

    def import_kw(self, values: Values) -> float:
        return -self._power_kw(values)


class MappedBms(Mapped):
    """Raises InputError."""

    def __init__(self, register_map: RegisterMap) -> None:
        super().__init__(register_map)
        self.polls = self._polls()
        if problems := self._require("discharge_limit", "charge_limit", why=" A BMS's map needs it."):
            raise InputError("\n".join(problems))

    def sample(self, values: Values) -> Sample:
        return self._sample(values)


class MappedBattery(Mapped):
    """Raises InputError if the map is not enough to drive the module safely."""

    ways = 2  # as it stands, and after enabling the device again

    def __init__(self, register_map: RegisterMap, module: Module) -> None:
        super().__init__(register_map)
        tables, name = register_map.tables, register_map.name
        problems = self._require("power", "setpoint")
        copied = [copy.reading for copy in register_map.all(schema.Copy).values()]
        if module.battery is None:
            needed = dict.fromkeys(["soc", *copied, *["charge_limit"] * bool(register_map.header.battery_map)])
            problems += self._require(
                *needed, why=" If a separate BMS has it, give the module that address as battery."
            )[:1]
        if getattr(tables.get("power"), "positive", "") in ("import", "export"):
            problems.append(f'{name}: power: a module must say positive = "discharge" or "charge".')
        if "watchdog" not in tables and not module.allow_no_watchdog:
            problems.append(
                f"{name} has no [watchdog], so the device would hold its power if the agent died. {OPT_IN}."
            )
        if problems:
            raise InputError("\n".join(problems))
        self._module, self._controls = module, MappedControls(register_map, module)
        self._exponents = self._controls.exponents + register_map.exponents(*register_map.all(schema.Copy))
        polls, enabling = self._polls(), self._controls.enabling
        self.polls = polls._replace(
            state=(*polls.state, *self._controls.polled, *self._exponents, *enabling.awaited),
            ratings=polls.ratings + enabling.stored,
            setting=self._controls.polled,
        )

    async def discover(self, client: Client) -> None:
        await super().discover(client)
        await client.read(self._exponents)

    async def describe(self, client: Client) -> list[tuple[str, str]]:
        return [*await super().describe(client), ("Setpoint", str(self._controls))]

    def lack(self, values: Values) -> str:
        if math.isnan(self._power_kw(values)):
            return f"its power cannot be read. Check the address and the table in {self._map.name}"
        if unread := [name for name in self._exponents if math.isnan(values[name])]:
            return f"its {unread[0]} factor cannot be read. Check scale_address in {self._map.name}"
        return ""

    def observe(self, values: Values, commanded_kw: float | None) -> None:
        self._controls.enabling.observe(values)

    def sample(self, values: Values) -> Sample:
        return self._sample(values)

    def most_kw(self, values: Values, discharging: bool) -> float:
        most_kw = lowest(self._controls.most_kw(values, discharging))
        return most_kw if most_kw < _BEYOND_ANY_MODULE * self._module.power_kw else math.inf

    def held(self, values: Values) -> Held:
        return self._controls.held(values)

    def watchdog(self, values: Values) -> Watchdog:
        return self._controls.watchdog

    def copies(self, values: Values, sample: Sample) -> Writes:
        writes = copies(self._map, self._module, values, sample)
        return writes and writes + self._controls.enabling.writes("copied")

    def start(self, values: Values, runs: bool, timer_s: int, starting: bool) -> Start:
        return self._controls.start(values, runs, timer_s, starting)

    def setting(self, values: Values, power_kw: float, timer_s: int) -> Setting:
        return self._controls.setting(values, power_kw, timer_s)

    def heartbeat(self, count: int) -> Writes:
        return self._controls.heartbeat(count)

    def vary(self, values: Values) -> None:
        self._controls.enabling.repeat()
