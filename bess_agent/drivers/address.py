"""Where a module or a meter is reached, and the line that leads there."""

import os
from typing import NamedTuple

from bess_agent.drivers.modbus.line import Line
from common.battery.address import ModbusKeys
from common.battery.module import Module
from common.errors import InputError

_LAST_SERIAL_UNIT = 247  # Modbus reserves the rest


class Address(NamedTuple):
    """A TCP host with its port, or a serial port with its baud rate and format."""

    place: str
    number: int
    serial_format: str
    unit: int
    connection: int = 0  # which of those to its host and port

    def __str__(self) -> str:
        return f"{self.place}{'' if self.serial_format else f':{self.number}'}, unit {self.unit}"

    @property
    def line_key(self) -> tuple[str, int, int]:
        """Equal for addresses on one line. A serial port has several names."""
        return (
            (os.path.realpath(self.place), 0, 0) if self.serial_format else (self.place, self.number, self.connection)
        )

    def open_line(self, timeout_s: float) -> Line:
        """It connects on the first request."""
        if self.serial_format:
            from bess_agent.drivers.modbus.rtu import SerialLine

            return SerialLine(self.place, self.number, self.serial_format, timeout_s)
        from bess_agent.drivers.modbus.tcp import TcpLine

        return TcpLine(self.place, self.number, timeout_s)


def address_of(entry: Module | ModbusKeys) -> Address:
    """Raises InputError."""
    host, path = (entry.modbus_host or "").strip().lower(), (entry.serial_port or "").strip()
    if host and path:
        raise InputError("it has both modbus_host and serial_port. Keep the one by which it is reached.")
    if not (host or path):
        raise InputError("modbus_host is missing. Give its address, or serial_port for Modbus RTU.")
    if not (host + path).isprintable():
        raise InputError(f"{'modbus_host' if host else 'serial_port'} must be visible text on one line.")
    if host:
        connections = entry.modbus_connections if isinstance(entry, Module) else 1
        return Address(host, entry.modbus_port, "", entry.modbus_unit, entry.modbus_unit % connections)
    if not 1 <= entry.modbus_unit <= _LAST_SERIAL_UNIT:
        why = "0 would command every unit on the line" if entry.modbus_unit == 0 else "the rest is reserved"
        raise InputError(f"modbus_unit is {entry.modbus_unit}, but on a serial port it must be 1 to 247: {why}.")
    return Address(path, entry.serial_baud, entry.serial_format, entry.modbus_unit)
