"""A site's modules and meters, each with its address and the dialect that it speaks, checked before any is driven."""

import importlib
import logging
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

from bess_agent.drivers.address import Address, address_of
from bess_agent.drivers.dialect import BatterySource, Dialect, PowerMeter, Source
from bess_agent.drivers.register_map.dialect import MappedBattery, MappedBms, MappedMeter
from bess_agent.drivers.register_map.file import find_register_map
from bess_agent.drivers.sunspec.battery import SunSpecBattery
from bess_agent.drivers.sunspec.bms import SunSpecBms
from bess_agent.drivers.sunspec.discovery import SunSpecMeter
from common.battery.address import ModbusKeys
from common.battery.module import Module
from common.errors import InputError
from common.files.problems import listing, quoted
from common.fleet.fleet import Site
from common.fleet.meter import ConnectionMeter, Meter

_MOST_PROBLEMS_SHOWN = 10  # half a screen

Entry = TypeVar("Entry", bound=Module | ModbusKeys)
Speech = TypeVar("Speech", bound=Source)


class Wired(NamedTuple, Generic[Entry, Speech]):
    entry: Entry
    address: Address
    dialect: Speech


class Wiring(NamedTuple):
    modules: list[Wired[Module, Dialect]]
    meters: list[Wired[Meter, Source]]
    connection: Wired[ConnectionMeter, PowerMeter] | None
    batteries: dict[str, Wired[ModbusKeys, BatterySource]]  # by the module's name

    def require_libraries(self) -> None:
        """Raises InputError."""
        wired = (*self.modules, *self.meters, self.connection, *self.batteries.values())
        serial = any(each.address.serial_format for each in wired if each)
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
    wirer = _Wirer(_Taken().address)
    wiring = wirer.site(site)
    if wirer.problems:
        raise InputError(listing(list(wirer.problems.values()), _MOST_PROBLEMS_SHOWN))
    return wiring


def map_problems(sites: Iterable[Site]) -> list[str]:
    """What is wrong with the register maps, each for its own use. Addresses may be missing, as in a simulation."""
    wirer = _Wirer(lambda *_: Address("", 0, "", 0))
    for site in sites:
        wirer.site(site)
    return list(wirer.problems.values())


class _Wirer:
    def __init__(self, address: Callable[[Module | ModbusKeys, str], Address]) -> None:
        self.problems: dict[str, str] = {}
        self._address, self._load = address, cache(find_register_map)

    def site(self, site: Site) -> Wiring:
        modules = [self._wired(site, "module", each.name, each, self._dialect) for each in site.modules]
        meters = [self._wired(site, "meter", each.name, each, self._frequency_meter) for each in site.meters]
        meter = site.connection_meter
        connection = self._wired(site, "connection_meter", meter.name, meter, self._power_meter) if meter else None
        batteries = {
            module.name: self._wired(site, "the battery of module", module.name, _bms_keys(keys, dialect), self._bms)
            for module, _, dialect in filter(None, modules)
            if (keys := module.battery)
        }
        found = {name: each for name, each in batteries.items() if each}
        return Wiring(list(filter(None, modules)), list(filter(None, meters)), connection, found)

    def _wired(
        self, site: Site, kind: str, name: str, entry: Entry, speech: Callable[[Entry], Speech]
    ) -> Wired[Entry, Speech] | None:
        try:
            return Wired(entry, self._address(entry, name), speech(entry))
        except InputError as error:
            place = f"site {quoted(site.name)}, {kind} {quoted(name)}"
            for line in str(error).splitlines():
                # What is wrong with a map is said once, and not for each module that uses it.
                shared = entry.register_map and Path(entry.register_map).name in line
                self.problems.setdefault(line if shared else place + line, f"{place}: {line}")
            return None

    def _dialect(self, module: Module) -> Dialect:
        return MappedBattery(self._load(module.register_map), module) if module.register_map else SunSpecBattery(module)

    def _bms(self, keys: ModbusKeys) -> BatterySource:
        return MappedBms(self._load(keys.register_map)) if keys.register_map else SunSpecBms()

    def _frequency_meter(self, meter: Meter) -> Source:
        return MappedMeter(self._load(meter.register_map), "frequency") if meter.register_map else SunSpecMeter()

    def _power_meter(self, meter: ConnectionMeter) -> PowerMeter:
        if meter.register_map and meter.positive:
            raise InputError("positive is only for a SunSpec meter. Give the sign in the map's power.")
        return (
            MappedMeter(self._load(meter.register_map), "power") if meter.register_map else SunSpecMeter(meter.positive)
        )


def _bms_keys(keys: ModbusKeys, dialect: Dialect) -> ModbusKeys:
    """The converter's map may name the BMS's."""
    named = dialect.register_map.header.battery_map if isinstance(dialect, MappedBattery) else None
    return keys.model_copy(update={"register_map": keys.register_map or named})


class _Taken:
    def __init__(self) -> None:
        self._lines: dict[object, tuple[str, Address]] = {}
        self._units: dict[object, str] = {}

    def address(self, entry: Module | ModbusKeys, name: str) -> Address:
        """One unit id may hold several batteries, each with a map of its own. One meter may serve both purposes."""
        address = address_of(entry)
        first, other = self._lines.setdefault(address.line_key, (name, address))
        if (other.number, other.serial_format) != (address.number, address.serial_format):
            raise InputError(
                f"it shares {address.place} with {quoted(first)}, but not its serial_baud and serial_format."
            )
        key = (address.line_key[:2], address.unit, entry.register_map, isinstance(entry, ConnectionMeter))
        if key in self._units:
            raise InputError(
                f"{address}, is also the address of {quoted(self._units[key])}. "
                "Give each its own modbus_host, modbus_port or modbus_unit."
            )
        self._units[key] = name
        return address
