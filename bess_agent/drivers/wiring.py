"""A site's modules and meters, each with its address and the dialect that it speaks, checked before any is driven."""

import importlib
import logging
from functools import cache
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

from bess_agent.drivers.address import Address, address_of
from bess_agent.drivers.dialect import Dialect, Source
from bess_agent.drivers.register_map.dialect import MappedBattery, MappedMeter
from bess_agent.drivers.register_map.file import load_register_map
from bess_agent.drivers.sunspec.battery import SunSpecBattery
from bess_agent.drivers.sunspec.discovery import SunSpecMeter
from common.battery.module import Module
from common.errors import InputError
from common.files.problems import listing, quoted
from common.fleet.fleet import Site
from common.fleet.meter import Meter

_MOST_PROBLEMS_SHOWN = 10

Entry = TypeVar("Entry", Module, Meter)
Speech = TypeVar("Speech", Dialect, Source)


class Wired(NamedTuple, Generic[Entry, Speech]):
    entry: Entry
    address: Address
    dialect: Speech


class Wiring(NamedTuple):
    modules: list[Wired[Module, Dialect]]
    meters: list[Wired[Meter, Source]]

    def require_libraries(self) -> None:
        """Raises InputError."""
        serial = any(address.serial_format for _, address, _ in (*self.modules, *self.meters))
        for module, package in {"pymodbus.client": "pymodbus", **({"serial": "pyserial"} if serial else {})}.items():
            try:
                importlib.import_module(module)
            except ImportError:
                raise InputError(
                    f'The Modbus driver needs {package}. In the regfleet checkout, run: pip install ".[modbus]"'
                ) from None
        # It would log every odd frame. The driver says once per outage which module is affected and why.
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)


def wire(site: Site) -> Wiring:
    """Raises InputError with everything that is wrong."""
    load = cache(lambda name: load_register_map(Path(name)))
    wiring, problems, taken = Wiring([], []), dict[str, str](), _Taken()
    entries: list[Module | Meter] = [*site.modules, *site.meters]
    for entry in entries:
        try:
            address = address_of(entry)
            taken.add(entry, address)
            if isinstance(entry, Module):
                dialect = (
                    MappedBattery(load(entry.register_map), entry) if entry.register_map else SunSpecBattery(entry)
                )
                wiring.modules.append(Wired(entry, address, dialect))
            else:
                source = MappedMeter(load(entry.register_map)) if entry.register_map else SunSpecMeter()
                wiring.meters.append(Wired(entry, address, source))
        except InputError as error:
            place = f"site {quoted(site.name)}, {type(entry).__name__.lower()} {quoted(entry.name)}"
            for line in str(error).splitlines():
                # What is wrong with a map is said once, and not for each module that uses it.
                shared = entry.register_map and Path(entry.register_map).name in line
                problems.setdefault(line if shared else place + line, f"{place}: {line}")
    if problems:
        raise InputError(listing(list(problems.values()), _MOST_PROBLEMS_SHOWN))
    return wiring


class _Taken:
    def __init__(self) -> None:
        self._lines: dict[tuple[str, int], tuple[str, Address]] = {}
        self._units: dict[tuple[tuple[str, int], int, str | None], str] = {}

    def add(self, entry: Module | Meter, address: Address) -> None:
        """One unit id may hold several batteries, each with a map of its own."""
        name, other = self._lines.setdefault(address.line_key, (entry.name, address))
        if (other.number, other.serial_format) != (address.number, address.serial_format):
            raise InputError(
                f"it shares {address.place} with {quoted(name)}, but not its serial_baud and serial_format."
            )
        key = (address.line_key, address.unit, entry.register_map)
        if key in self._units:
            raise InputError(
                f"{address}, is also the address of {quoted(self._units[key])}. "
                "Give each its own modbus_host, modbus_port or modbus_unit."
            )
        self._units[key] = entry.name
