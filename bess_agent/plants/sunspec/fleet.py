"""Serve a fleet's sites, and write the fleet file that points at them."""

import json
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Literal, Self

from bess_agent.drivers.modbus.server import ModbusServer, Registers
from bess_agent.plants.sunspec.battery import make_battery
from bess_agent.plants.sunspec.grid import Grid, SimulatedMeter
from bess_agent.plants.sunspec.trace import Trace
from bess_agent.plants.sunspec.unit import SimulatedUnit
from common.battery.module import Module
from common.errors import InputError
from common.fleet.fleet import Fleet, Site
from common.fleet.fleet_file import FORMAT

_UNITS_PER_PORT = 247
_HEADING = "# Written by regfleet sunspec-sim, which replaces it at each start. It points at the simulator.\n"
# A rehearsal's fleet file must never lead an agent to real hardware.
_NOWHERE: dict[str, Any] = {"modbus_host": None, "serial_port": None, "register_map": None}


class SunSpecSimulator:
    """Serves the named sites, or all, from now until `close`. Its clock runs `speed` times faster than real time.

    Each site gets a port, counting up from `port` (0: any free ones). Its modules and then its meters are units 1, 2, 3
    and so on. `units[site]` and `meters[site]` list them, `grid` is the frequency that they all see, and `fleet` is the
    same fleet with their addresses. With `response_s`, every unit follows its setpoint exactly that late. A connection
    meter comes last, and shows `load_kw[site]` less the site's power.
    """

    def __init__(
        self,
        fleet: Fleet,
        sites: Sequence[str] = (),
        speed: float = 1.0,
        host: str = "127.0.0.1",
        port: int = 0,
        *,
        plant: Literal["ideal", "realistic"] = "ideal",
        response_s: float | None = None,
    ) -> None:
        served = {name: fleet.site(name) for name in sites or [site.name for site in fleet.sites]}
        self.units: dict[str, list[SimulatedUnit]] = {}
        self.meters: dict[str, list[SimulatedMeter]] = {}
        self.load_kw = dict.fromkeys(served, 0.0)
        self._servers: list[ModbusServer] = []
        self._host, self._first_port, self._speed, self._began_s = host, port, speed, time.monotonic()
        self._realistic, self._response_s = plant == "realistic", response_s
        self.grid = Grid(self.clock)
        sited = (self._serve(site) if site.name in served else _moved(site, []) for site in fleet.sites)
        self.fleet = replace(fleet, sites=tuple(sited))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        while self._servers:
            self._servers.pop().stop()

    def power_kw(self, site: str | None = None) -> float:
        """The true power of one site, or of all, at this moment."""
        return sum(unit.power_kw for name, units in self.units.items() if site in (None, name) for unit in units)

    def import_kw(self, site: str) -> float:
        """The true power through a site's grid connection."""
        return self.load_kw[site] - self.power_kw(site)

    def watch(self, every_s: float = 0.02) -> Trace:
        """Record the true power and the frequency from now on, every so many real seconds, until the trace's `stop`."""
        return Trace(self.units, self.grid, self.clock, every_s)

    def write_fleet(self, path: Path) -> Path:
        """Write `fleet` as a fleet file. It replaces no file but one of its own."""
        fleet = self.fleet
        top = {"format": FORMAT, "bid_kw": fleet.bid_kw} | fleet.settings.model_dump(exclude_defaults=True)
        lines = _pairs(top)
        for site in fleet.sites:
            keys = {name: getattr(site, name) for name in ("name", "max_power_kw", "max_import_kw", "max_export_kw")}
            keys["connection_meter"] = site.connection_meter and site.connection_meter.model_dump(exclude_defaults=True)
            lines += ["", "[[sites]]", *_pairs(keys | {"load": site.load}), "modules = ["]
            lines += [f"  {_toml(_entry(module))}," for module in site.modules] + ["]"]
            lines += _pairs({"meters": [meter.model_dump(exclude_defaults=True) for meter in site.meters] or None})
        try:
            if path.exists() and not path.read_bytes().startswith(_HEADING.encode()):
                raise InputError(f"{path} exists, and the simulator did not write it. Choose another name.")
            # An agent that waits for the file must not read half of it.
            partial = path.with_name(path.name + ".partial")
            partial.write_bytes((_HEADING + "\n".join(lines) + "\n").encode())
            partial.replace(path)
        except OSError as error:
            raise InputError(f"{path}: cannot be written: {error.strerror}.") from None
        return path

    def clock(self) -> float:
        """The simulator's own seconds since it began."""
        return (time.monotonic() - self._began_s) * self._speed

    def _serve(self, site: Site) -> Site:
        batteries = [make_battery(site.name, module, self._realistic, self._response_s) for module in site.modules]
        units = [SimulatedUnit(m, self.clock, b, self.grid) for m, b in zip(site.modules, batteries, strict=True)]
        meters = [SimulatedMeter(meter.name, self.grid) for meter in site.meters]
        self.units[site.name], self.meters[site.name] = units, meters
        devices: list[Registers] = [*units, *meters]
        if site.connection_meter:
            devices.append(SimulatedMeter("connection", self.grid, lambda: self.import_kw(site.name)))
        # A wildcard is an address to listen on, but not one to connect to.
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self._host, self._host)
        addresses = []
        for first in range(0, len(devices), _UNITS_PER_PORT):
            by_id = dict(enumerate(devices[first : first + _UNITS_PER_PORT], 1))
            port = self._listen(by_id)
            addresses += [{"modbus_host": host, "modbus_port": port, "modbus_unit": i} for i in by_id]
        return _moved(site, addresses)

    def _listen(self, units: Mapping[int, Registers]) -> int:
        port = self._first_port and self._first_port + len(self._servers)
        try:
            self._servers.append(ModbusServer(self._host, port, units))
        except (OSError, OverflowError) as error:
            self.close()
            raise InputError(f"Cannot listen on {self._host}:{port}: {error}. Choose another --port.") from None
        return self._servers[-1].port


def _moved(site: Site, addresses: Sequence[dict[str, Any]]) -> Site:
    """The site with its modules and then its meters at these addresses, or at none."""
    given = iter(addresses)
    modules = tuple(replace(module, battery=None, **_NOWHERE | next(given, {})) for module in site.modules)
    meters = tuple(meter.model_copy(update=_NOWHERE | next(given, {})) for meter in site.meters)
    connection = site.connection_meter
    connection = connection and connection.model_copy(update=_NOWHERE | {"positive": None} | next(given, {}))
    return replace(site, modules=modules, meters=meters, connection_meter=connection)


def _entry(module: Module) -> dict[str, Any]:
    """To write a default would be to state it, which changes the law of wear or is unknown to an earlier agent."""
    unstated = [key for key in ("aging_exponent", "state_of_health") if not module.states(key)]
    unstated += ["modbus_connections"] * (module.modbus_connections == 1)
    return {key: value for key, value in asdict(module).items() if key not in ("stated", *unstated)}


def _pairs(values: Mapping[str, object]) -> list[str]:
    return [f"{key} = {_toml(value)}" for key, value in values.items() if value is not None]


def _toml(value: object) -> str:
    """TOML spells numbers, booleans and printable text as JSON does."""
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_pairs(value))} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(value, ensure_ascii=False)
