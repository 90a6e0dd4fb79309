"""A fleet's modules as SunSpec batteries on Modbus TCP, for rehearsals and tests (docs/hardware.md)."""

import json
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Self

from bess_agent.sunspec.modbus_server import ModbusServer
from bess_agent.sunspec.simulated_unit import SimulatedUnit
from common.errors import InputError
from common.fleet.fleet import Fleet, Site
from common.fleet.fleet_file import FORMAT

_UNITS_PER_PORT = 247
_HEADING = "# Written by regfleet sunspec-sim, which replaces it at each start. It points at the simulator.\n"


class SunSpecSimulator:
    """Serves the named sites, or all, from now until `close`. Its clock runs `speed` times faster than real time.

    Each site gets a port, counting up from `port` (0: any free ones), and its modules are units 1, 2, 3 and so on.
    `units[site]` lists the site's SimulatedUnits, and `fleet` is the same fleet with their addresses.
    """

    def __init__(
        self, fleet: Fleet, sites: Sequence[str] = (), speed: float = 1.0, host: str = "127.0.0.1", port: int = 0
    ) -> None:
        served = {name: fleet.site(name) for name in sites or [site.name for site in fleet.sites]}
        self.units: dict[str, list[SimulatedUnit]] = {}
        self._servers: list[ModbusServer] = []
        self._host, self._first_port, self._speed, self._began_s = host, port, speed, time.monotonic()
        sited = (self._serve(site) if site.name in served else _without_addresses(site) for site in fleet.sites)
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

    def write_fleet(self, path: Path) -> Path:
        """Write `fleet` as a fleet file. It replaces no file but one of its own."""
        fleet = self.fleet
        top = {"format": FORMAT, "bid_kw": fleet.bid_kw} | fleet.settings.model_dump(exclude_defaults=True)
        lines = _pairs(top)
        for site in fleet.sites:
            lines += ["", "[[sites]]", *_pairs({"name": site.name, "max_power_kw": site.max_power_kw}), "modules = ["]
            lines += [f"  {{ {', '.join(_pairs(asdict(module)))} }}," for module in site.modules] + ["]"]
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

    def _clock(self) -> float:
        return (time.monotonic() - self._began_s) * self._speed

    def _serve(self, site: Site) -> Site:
        units = self.units[site.name] = [SimulatedUnit(module, self._clock) for module in site.modules]
        # A wildcard is an address to listen on, but not one to connect to.
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self._host, self._host)
        modules = []
        for first in range(0, len(units), _UNITS_PER_PORT):
            by_id = dict(enumerate(units[first : first + _UNITS_PER_PORT], 1))
            port = self._listen(by_id)
            modules += [replace(u.module, modbus_host=host, modbus_port=port, modbus_unit=i) for i, u in by_id.items()]
        return replace(site, modules=tuple(modules))

    def _listen(self, units: Mapping[int, SimulatedUnit]) -> int:
        port = self._first_port and self._first_port + len(self._servers)
        try:
            self._servers.append(ModbusServer(self._host, port, units))
        except (OSError, OverflowError) as error:
            self.close()
            raise InputError(f"Cannot listen on {self._host}:{port}: {error}. Choose another --port.") from None
        return self._servers[-1].port


def _without_addresses(site: Site) -> Site:
    """A rehearsal's fleet file must never lead an agent to real hardware."""
    return replace(site, modules=tuple(replace(module, modbus_host=None) for module in site.modules))


def _pairs(values: Mapping[str, object]) -> list[str]:
    """TOML's `key = value`. It spells numbers, booleans and printable text as JSON does."""
    return [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in values.items() if value is not None]
