"""Modbus RTU on a serial port. One request is on the line at a time, and a thread waits for its answer."""

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor

import serial
from pymodbus.framer import FramerRTU
from pymodbus.pdu import DecodePDU

from bess_agent.drivers.modbus.line import Line, NoAnswer, Request, TooSlow
from bess_agent.drivers.modbus.registers import HOLDING, INPUT

# Waiting for a unit holds up the whole line, so it gets three times what it usually takes, within these bounds.
_LEAST_PATIENCE_S, _MOST_PATIENCE_S = 0.2, 1.0
# Frames are set apart by 3.5 characters of silence, and by at least this.
_LEAST_GAP_S = 0.00175
_READ_WAIT_S = 0.02
_MOST_BUFFERED = 600
_FRAMER = FramerRTU(DecodePDU(is_server=False))


class SerialLine(Line):
    """`format` is such as 8N1: data bits, parity and stop bits. `path` may be a serial server's socket://HOST:PORT."""

    def __init__(self, path: str, baud: int, format: str, timeout_s: float) -> None:
        super().__init__(timeout_s)
        self._path, self._baud, self._format = path, baud, format
        self._character_s = (9 + (format[1] != "N") + int(format[2])) / baud
        self._port: serial.Serial | None = None
        self._thread = ThreadPoolExecutor(1, "serial")
        self._serving: asyncio.Task[None] | None = None
        self._misses: dict[int, int] = {}

    async def close(self) -> None:
        self._fail_all("closed")
        if self._serving:
            self._serving.cancel()
            await asyncio.gather(self._serving, return_exceptions=True)
        await asyncio.get_running_loop().run_in_executor(self._thread, self._close_port)
        self._thread.shutdown()

    def _dispatch(self) -> None:
        if self._serving is None or self._serving.done():
            self._serving = asyncio.create_task(self._serve())

    async def _serve(self) -> None:
        loop = asyncio.get_running_loop()
        while request := self._next():
            self._begin(request)
            try:
                pdu = await loop.run_in_executor(self._thread, self._exchange, request, self._patience_s(request.unit))
            except OSError as error:
                self._lost(request, NoAnswer(str(error)), again=False)
                self._fail_all(str(error))
                continue
            self._misses[request.unit] = 0 if pdu else self._misses.get(request.unit, 0) + 1
            if pdu:
                self._answered(request, pdu)
            else:  # noise garbles a frame now and then
                self._lost(request, TooSlow(), again=request.unit not in self._silent)

    def _patience_s(self, unit: int) -> float:
        """Every fourth miss gets the longest, in case the unit has only become slow."""
        most_s = min(_MOST_PATIENCE_S, self.timeout_s)
        if unit not in self._answer_s or self._misses.get(unit, 0) % 4 == 3:
            return most_s
        return min(max(3 * self._answer_s[unit], _LEAST_PATIENCE_S), most_s)

    def _exchange(self, request: Request, patience_s: float) -> bytes:
        """The answer, or nothing. Raises OSError if the port fails, as when a USB adapter is pulled."""
        frame = _FRAMER.encode(request.pdu, request.unit, 0)
        reads = request.pdu[0] in (HOLDING, INPUT)
        answer_bytes = 5 + 2 * int.from_bytes(request.pdu[3:5]) if reads else 8
        try:
            port = self._port = self._port or self._open_port()
            time.sleep(max(3.5 * self._character_s, _LEAST_GAP_S))
            port.reset_input_buffer()
            if request.withdrawn:
                return b""
            port.write(frame)
            deadline_s = time.monotonic() + (len(frame) + answer_bytes) * self._character_s + patience_s
            heard = b""
            while time.monotonic() < deadline_s:
                heard = (heard + port.read(max(port.in_waiting, 1)))[-_MOST_BUFFERED:]
                if pdu := _find_answer(heard, request, answer_bytes):
                    return pdu
        # pyserial lets termios's errors through, which are no OSError.
        except Exception as error:
            self._close_port()
            raise OSError(f"the port cannot be used: {getattr(error, 'strerror', None) or error}") from None
        return b""

    def _open_port(self) -> serial.Serial:
        # Two masters would garble each other's frames, so a second agent is locked out.
        opener = serial.serial_for_url if self._path.startswith("socket://") else serial.Serial
        return opener(
            self._path,
            self._baud,
            parity=self._format[1],
            stopbits=int(self._format[2]),
            timeout=_READ_WAIT_S,
            write_timeout=self.timeout_s,
            exclusive=True,
        )

    def _close_port(self) -> None:
        port, self._port = self._port, None
        if port:
            port.close()


def _find_answer(heard: bytes, request: Request, answer_bytes: int) -> bytes:
    """Pass over what may come first: noise, a late answer of another unit, or an adapter's echo of the request."""
    function = request.pdu[0]
    for code, size in ((function, answer_bytes), (function | 0x80, 5)):
        start = -1
        while 0 <= (start := heard.find(bytes([request.unit, code]), start + 1)) <= len(heard) - size:
            frame = heard[start : start + size]
            if _FRAMER.check_CRC(frame[:-2], int.from_bytes(frame[-2:])):
                return frame[1:-2]
    return b""
