"""A made-up vendor's inverter on pymodbus's servers. Its registers are those of the example in the docs."""

import asyncio
import contextlib
import math
import re
import threading

from pymodbus.client import ModbusTcpClient
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from tests.support.programs import ROOT, free_port

EXAMPLE_MAP = re.search(
    r"```toml\n(format = 1\n.*?)```", (ROOT / "docs/register-maps.md").read_text("utf-8"), re.DOTALL
)[1]
KINDS = ModbusTcpClient.DATATYPE
READINGS, CONTROLS = range(100, 120), range(200, 220)
REMOTE, HEARTBEAT = 210, 211


def words(value, kind):
    return ModbusTcpClient.convert_to_registers(value, kind, word_order="little")


def number(registers, kind):
    return ModbusTcpClient.convert_from_registers(list(registers), kind, word_order="little")


class Inverter:
    """It runs only under remote control, and drops out of it `timeout_s` after the last sign of life."""

    timeout_s, alarm_word, state, limit_kw, energy_kwh = 10.0, 0, 3, 90.0, 200.0

    def __init__(self, clock):
        self.held = dict.fromkeys(CONTROLS, 0)
        self.writes, self._soc = [], 0.5
        self._clock, self._lock = clock, threading.RLock()
        self._now_s, self._ends_s = clock(), math.inf

    def setpoint_kw(self):
        return -number([self.held[200], self.held[201]], KINDS.INT32) / 1000

    def is_sign_of_life(self, address, values):
        return address == HEARTBEAT and values[0] != self.held[HEARTBEAT]

    def readings(self, power_kw):
        volts = 800 - 0.1 * power_kw
        return [
            *words(round(-power_kw * 1000), KINDS.INT32),
            *(round(1000 * self._soc), round(10 * self.limit_kw), 1000, round(10 * volts)),
            *words(round(-10_000 * power_kw / volts), KINDS.INT16),
            *words(-35, KINDS.INT16),
            *words(49.98, KINDS.FLOAT32),
            *(0, 0, 0, 0, 0, self.alarm_word, self.state, 0, 0, 0),
        ]

    @property
    def power_kw(self):
        with self._lock:
            now_s = self._clock()
            self._soc -= self._running_kw() * (min(now_s, self._ends_s) - self._now_s) / 3600 / self.energy_kwh
            if now_s >= self._ends_s:
                self.held[REMOTE], self._ends_s = 0, math.inf
            self._now_s = now_s
            return self._running_kw()

    def _running_kw(self):
        return self.setpoint_kw() if self.held[REMOTE] == 2 else 0.0

    async def act(self, function, start, address, count, registers, written):
        with self._lock:
            power_kw = self.power_kw
            if written is not None:
                self.writes.append((function, address, list(written)))
                if self.is_sign_of_life(address, written) or (address == REMOTE and self._ends_s == math.inf):
                    self._ends_s = self._now_s + self.timeout_s
                self.held.update(enumerate(written, address))
            elif address in READINGS:
                registers[READINGS[0] - start : READINGS[-1] + 1 - start] = self.readings(power_kw)
            else:
                registers[CONTROLS[0] - start : CONTROLS[-1] + 1 - start] = self.held.values()


def _device(unit_id, inverter):
    """Registers 110 to 114 do not exist."""
    bits = [[SimData(0, values=False, datatype=DataType.BITS)] for _ in range(2)]
    holding = [SimData(200, 20, datatype=DataType.REGISTERS)]
    inputs = [SimData(100, 10, datatype=DataType.REGISTERS), SimData(115, 5, datatype=DataType.REGISTERS)]
    return SimDevice(unit_id, (*bits, holding, inputs), action=inverter.act)


@contextlib.contextmanager
def serving(*inverters, serial_port=None, **options):
    """Units 1, 2 and so on. Gives the TCP port."""
    loop, port = asyncio.new_event_loop(), free_port()
    devices = [_device(i, inverter) for i, inverter in enumerate(inverters, 1)]

    async def start():
        if serial_port:
            server = ModbusSerialServer(devices, port=serial_port, baudrate=19200, ignore_missing_devices=True)
        else:
            server = ModbusTcpServer(devices, address=("127.0.0.1", port), **options)
        await server.serve_forever(background=True)
        return server

    server = loop.run_until_complete(start())
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    try:
        yield port
    finally:
        asyncio.run_coroutine_threadsafe(server.shutdown(), loop).result(10)
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


def write_map(folder, **lines):
    """The example, with these keys replaced. None takes one out."""
    text = EXAMPLE_MAP
    for name, value in lines.items():
        text = re.sub(rf"^{name} = (\[\n.*?^]|[^\n]*)\n", "", text, flags=re.MULTILINE | re.DOTALL)
        text += "" if value is None else f"{name} = {value}\n"
    (path := folder / "pcs.toml").write_text(text, "utf-8")
    return str(path)
