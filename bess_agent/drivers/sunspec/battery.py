"""The dialect of a battery module that speaks SunSpec."""

import math

from bess_agent.drivers.dialect import OPT_IN, Held, Polls, Sample, Setting, Start, Watchdog, Writes, first, lowest
from bess_agent.drivers.modbus.client import Client
from bess_agent.drivers.modbus.registers import Values
from bess_agent.drivers.sunspec import status
from bess_agent.drivers.sunspec.controls import SetpointControls, StorageControls
from bess_agent.drivers.sunspec.discovery import Chain
from bess_agent.drivers.sunspec.models import DC_PORTS, STRINGS
from bess_agent.drivers.sunspec.power import INVERTERS, BatteryPower
from common.battery.module import Module

# SunSpec has each count seconds. It starts again before it would read as not implemented.
_HEARTBEATS, _BEAT_S, _MOST_BEATS = ("715 ControllerHb", "802 CtrlHb"), 1.0, 60_000


class SunSpecBattery:
    least_gap_s = 0.0

    def __init__(self, module: Module) -> None:
        self._module, self._chain, self._power = module, Chain(), BatteryPower(module)
        self._polls = Polls()
        self._ways: list[SetpointControls | StorageControls] = []
        self._way = 0
        self._inverter = 701
        self._heartbeats: tuple[str, ...] = ()
        self._voltages: tuple[str, ...] = ()
        self._currents: tuple[str, ...] = ()
        self._temperatures: tuple[str, ...] = ()

    @property
    def polls(self) -> Polls:
        power, polls = self._power, self._polls
        if power.hybrid:
            return polls._replace(power=power.dc, state=polls.state + power.ac)
        return polls._replace(power=power.ac, state=polls.state + power.dc)

    @property
    def ways(self) -> int:
        return len(self._ways)

    async def discover(self, client: Client) -> None:
        """Read every point once, and from then on only those that the unit implements and that we use."""
        chain = self._chain
        await chain.walk(client)
        powers = [f"{model} W" for model in (701, 802, *INVERTERS)] + ["714 DCW"]
        powers += [
            f"{block} {name}" for block in chain.blocks(DC_PORTS) + chain.blocks(STRINGS) for name in ("PrtTyp", "DCW")
        ]
        controls = [name for kind in (SetpointControls, StorageControls) for name in kind.polled + kind.exponents]
        controls += [*_HEARTBEATS, "124 WChaMax"]
        await client.read([*powers, *controls, *status.RATINGS, "802 WChaRteMax", "802 WDisChaRteMax"])
        values = client.values
        self._power.find(chain, values)
        self._inverter = int(self._power.ac[0].split()[0]) if self._power.ac else 701
        self._heartbeats = tuple(name for name in _HEARTBEATS if not math.isnan(values[name]))
        self._find_ways(values)
        self._find_sensors()
        inverter_state = (f"{self._inverter} St", f"{self._inverter} Evt1")
        read_back, exponents = (self._controls.polled, self._controls.exponents) if self._ways else ((), ())
        self._polls = Polls(
            dc=self._voltages + self._currents,
            state=chain.having(*status.STATE, *inverter_state, *read_back, *exponents),
            ratings=chain.having(*status.RATINGS) + self._temperatures,
            frequency=await chain.frequency(client),
            setting=chain.having(*read_back),
        )

    async def describe(self, client: Client) -> list[tuple[str, str]]:
        lines = [*await self._chain.describe(client), ("Power from", self._power.source or "nowhere")]
        if self._ways:
            lines.append(("Setpoint", str(self._controls)))
        if self._heartbeats:
            lines.append(("Heartbeat", ", ".join(self._heartbeats)))
        return lines

    def frequency_hz(self, values: Values) -> float:
        return values[self._polls.frequency]

    def lack(self, values: Values) -> str:
        if math.isnan(self._power.power_kw(values)):
            if self._power.hybrid:
                return "it is a hybrid inverter, and does not report its battery's power (model 802, 714 or 160)"
            return "it does not report its power (model 701 or 103, W)"
        if not self._ways or not self._controls.usable(values):
            return "it takes no power setpoint (model 704, WSet or WSetPct, or model 124, OutWRte and InWRte)"
        if not self._controls.timed(values) and not self._module.allow_no_watchdog:
            timer = self._controls.timer.replace(" ", ", ")
            return f"it has no reversion timer (model {timer}), so it would hold its power if the agent died. {OPT_IN}"
        return ""

    def observe(self, values: Values, commanded_kw: float | None) -> None:
        self._power.observe(values, commanded_kw)

    def sample(self, values: Values) -> Sample:
        power_kw = self._power.power_kw(values)
        by_storage_model = bool(self._ways) and isinstance(self._controls, StorageControls)
        volts = next((values[name] for name in self._voltages if values[name] > 0), math.nan)
        return Sample(
            power_kw=power_kw,
            soc=status.soc(values),
            energy_kwh=status.energy_kwh(values),
            discharge_limit_kw=status.limit_kw(values, True, by_storage_model),
            charge_limit_kw=status.limit_kw(values, False, by_storage_model),
            discharge_limit_a=lowest(values["802 ADisChaMax"]),
            charge_limit_a=lowest(values["802 AChaMax"]),
            dc_voltage_v=volts,
            # Devices disagree on the sign of a current. At rest a converter draws from its battery.
            dc_current_a=math.copysign(
                first(*(values[name] for name in self._currents)), power_kw + self._module.fixed_loss_kw
            ),
            temperature_c=first(*(values[name] for name in self._temperatures)),
            alarm=status.alarm(values, self._inverter),
            asleep=status.asleep(values, self._inverter),
        )

    def held(self, values: Values) -> Held:
        return self._controls.held(values) if self._ways else Held()

    def watchdog(self, values: Values) -> Watchdog:
        return self._controls.watchdog(values)._replace(beat_s=_BEAT_S if self._heartbeats else math.inf)

    def most_kw(self, values: Values, discharging: bool) -> float:
        return math.inf

    def copies(self, values: Values, sample: Sample) -> Writes:
        return []

    def start(self, values: Values, runs: bool, timer_s: int, starting: bool) -> Start:
        return Start([])

    def setting(self, values: Values, power_kw: float, timer_s: int) -> Setting:
        return self._controls.setting(values, power_kw * 1000, timer_s)

    def heartbeat(self, count: int) -> Writes:
        return [(name, count % _MOST_BEATS) for name in self._heartbeats]

    def vary(self, values: Values) -> None:
        self._way = (self._way + 1) % len(self._ways)

    @property
    def _controls(self) -> SetpointControls | StorageControls:
        return self._ways[self._way]

    def _find_ways(self, values: Values) -> None:
        """One model only, since a setting in one would stay in force beside the other's. A timer decides for it."""
        registers, rated_w = self._chain.registers, self._module.power_kw * 1000
        groups: list[list[SetpointControls | StorageControls]] = [
            [SetpointControls(registers, rated_w, in_percent) for in_percent in (False, True)],
            [StorageControls(registers, rated_w, allows_grid) for allows_grid in (True, False)],
        ]
        usable = [ways for group in groups if (ways := [way for way in group if way.usable(values)])]
        self._ways = max(usable, key=lambda ways: ways[0].timed(values), default=[])
        self._way = 0

    def _find_sensors(self) -> None:
        """The best source first. An inverter's own DC side is the battery's only if it has no PV."""
        having, inverter = self._chain.having, self._inverter
        ports = self._power.storage_ports[:1] if len(self._power.storage_ports) == 1 else []
        sides = ports + [str(inverter)] * (not self._power.hybrid)
        self._voltages = having("802 V", *(f"{side} DCV" for side in sides), "124 InBatV")
        self._currents = having("802 A", *(f"{side} DCA" for side in sides))
        self._temperatures = having(
            "803 ModTmpAvg", *(f"{port} Tmp" for port in ports), f"{inverter} TmpCab", "701 TmpAmb"
        )
