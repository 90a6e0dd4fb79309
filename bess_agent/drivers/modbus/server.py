"""A Modbus TCP server for simulated units, with the three functions that SunSpec uses.

It is not pymodbus's server, so that a rehearsal has different code at the two ends of the wire, and so that one unit
can fall silent or answer late while the others at its port carry on.
"""

import contextlib
import socket
import socketserver
import struct
import threading
from collections.abc import Mapping
from typing import Protocol

_HEADER = struct.Struct(">HHHB")  # transaction, protocol, bytes that follow the length, unit
_READ, _WRITE_ONE, _WRITE_MANY = 3, 6, 16
_BAD_FUNCTION, _BAD_ADDRESS, _BAD_VALUE, _NO_SUCH_UNIT = 1, 2, 3, 11
_MOST_READ, _MOST_WRITTEN, _MOST_BYTES = 125, 123, 254  # as Modbus has them


class Registers(Protocol):
    answers: bool
    delay_s: float

    def read_registers(self, address: int, count: int) -> list[int] | None: ...
    def write_registers(self, address: int, registers: list[int]) -> bool: ...


class ModbusServer(socketserver.ThreadingTCPServer):
    """Serves `units` by unit id, with a thread per connection, until `stop`."""

    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 512

    def __init__(self, host: str, port: int, units: Mapping[int, Registers]) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host, port), _Handler)
        self.units = units
        self.port: int = self.server_address[1]
        self.clients: set[socket.socket] = set()
        threading.Thread(target=self.serve_forever, args=(0.1,), daemon=True).start()

    def stop(self) -> None:
        self.shutdown()
        self.server_close()
        for client in list(self.clients):
            with contextlib.suppress(OSError):
                client.shutdown(socket.SHUT_RDWR)


class _Handler(socketserver.StreamRequestHandler):
    disable_nagle_algorithm = True
    server: ModbusServer

    def handle(self) -> None:
        self.server.clients.add(self.connection)
        with contextlib.suppress(OSError):
            while self._serve_one():
                pass
        self.server.clients.discard(self.connection)

    def _serve_one(self) -> bool:
        if len(header := self.rfile.read(_HEADER.size)) < _HEADER.size:
            return False
        transaction, protocol, length, unit_id = _HEADER.unpack(header)
        if protocol or not 2 <= length <= _MOST_BYTES or len(request := self.rfile.read(length - 1)) < length - 1:
            return False
        unit = self.server.units.get(unit_id)
        if unit and unit.delay_s:
            timer = threading.Timer(unit.delay_s, self._answer, (transaction, unit_id, request))
            timer.daemon = True
            timer.start()
        else:
            self._answer(transaction, unit_id, request)
        return True

    def _answer(self, transaction: int, unit_id: int, request: bytes) -> None:
        unit = self.server.units.get(unit_id)
        if unit is None or unit.answers:
            answer = answer_for(unit, request) if unit else _refusal(request, _NO_SUCH_UNIT)
            with contextlib.suppress(OSError):
                self.connection.sendall(_HEADER.pack(transaction, 0, len(answer) + 1, unit_id) + answer)


def answer_for(unit: Registers, request: bytes) -> bytes:
    function = request[0]
    if function not in (_READ, _WRITE_ONE, _WRITE_MANY):
        return _refusal(request, _BAD_FUNCTION)
    if len(request) < 5:
        return _refusal(request, _BAD_VALUE)
    address, number = struct.unpack_from(">HH", request, 1)
    if function == _READ:
        if not 1 <= number <= _MOST_READ:
            return _refusal(request, _BAD_VALUE)
        registers = unit.read_registers(address, number)
        if registers is None:
            return _refusal(request, _BAD_ADDRESS)
        return struct.pack(f">BB{number}H", function, 2 * number, *registers)
    written = [number]
    if function == _WRITE_MANY:
        if not 1 <= number <= _MOST_WRITTEN or len(request) != 6 + 2 * number:
            return _refusal(request, _BAD_VALUE)
        written = list(struct.unpack_from(f">{number}H", request, 6))
    return request[:5] if unit.write_registers(address, written) else _refusal(request, _BAD_ADDRESS)


def _refusal(request: bytes, code: int) -> bytes:
    return bytes([request[0] | 0x80, code])
