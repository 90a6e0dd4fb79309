"""Modbus RTU on a serial port. One request is on the line at a time, and a thread waits for its answer.

pymodbus frames the messages. Its client is not used, because it takes a late frame for the next request's answer.
"""

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor

import serial

from bess_agent.drivers.modbus.line import USUAL_TIMES, Line, NoAnswer, Request, TooSlow, Withdrawn
from bess_agent.drivers.modbus.rtu_frames import Pairing, encode, shapes_of

# Waiting for a unit holds up the whole line, so it gets a few times what it usually takes, within these bounds. The
# Modbus serial line guide puts a unit's time to process a request at up to 0.2 s, and a master's timeout at 1 s.
_LEAST_PATIENCE_S, _MOST_PATIENCE_S = 0.2, 1.0
# The same guide sets frames apart by 3.5 characters of silence, and by at least this.
_LEAST_GAP_S = 0.00175
# A little more than the 16 ms for which a USB adapter may hold bytes back.
_READ_WAIT_S = 0.02
# The longest request's echo, and three of the longest frames.
_MOST_BUFFERED = 4 * 256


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
        self._pairing = Pairing(_MOST_PATIENCE_S)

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
        while request := self._next():
            unit, misses = request.unit, self._misses.get(request.unit, 0)
            separator = self._pairing.separator(unit, request.pdu, time.monotonic(), misses)
            self._begin(request)
            try:
                pdu = await asyncio.get_running_loop().run_in_executor(
                    self._thread, self._exchange, request, separator or request.pdu, self._patience_s(unit)
                )
            except OSError as error:
                self._lost(request, NoAnswer(str(error)), again=False)
                self._fail_all(str(error))
                continue
            except Withdrawn:
                self._put_back(request)
                continue
            cleared = pdu and not (separator and self._pairing.separator(unit, request.pdu, time.monotonic(), misses))
            self._misses[unit] = 0 if cleared else misses + 1
            if not pdu:  # noise garbles a frame now and then
                self._lost(request, TooSlow(), again=unit not in self._silent)
            elif not separator:
                self._answered(request, pdu)
            elif cleared or time.monotonic() - request.rank_s < self.timeout_s + self.gap_s(unit):
                self._put_back(request)
            else:
                self._lost(request, NoAnswer("its answers cannot be told apart"), again=False)

    def _patience_s(self, unit: int) -> float:
        """Every fourth miss gets the longest, in case the unit has only become slow."""
        most_s = min(_MOST_PATIENCE_S, self.timeout_s)
        if unit not in self._answer_s or self._misses.get(unit, 0) % 4 == 3:
            return most_s
        return min(max(USUAL_TIMES * self._answer_s[unit], _LEAST_PATIENCE_S), most_s)

    def _exchange(self, request: Request, pdu: bytes, patience_s: float) -> bytes:
        """The answer, or nothing. Raises OSError if the port fails, as when a USB adapter is pulled."""
        unit = request.unit
        frame = encode(unit, pdu)
        try:
            port = self._port = self._port or self._open_port()
            time.sleep(max(3.5 * self._character_s, _LEAST_GAP_S))
            port.reset_input_buffer()
            if request.withdrawn:
                raise Withdrawn
            self._pairing.sent(unit, pdu, time.monotonic())
            port.write(frame)
            deadline_s = time.monotonic() + (len(frame) + shapes_of(unit, pdu)[0].size) * self._character_s + patience_s
            heard = b""
            while True:
                # After a stall of our own, what has come meanwhile is still looked at.
                over = time.monotonic() >= deadline_s
                heard = (heard + port.read(max(port.in_waiting, not over)))[-_MOST_BUFFERED:]
                if (answer := self._pairing.answer(unit, pdu, heard, time.monotonic(), over)) or over:
                    return answer
        except Withdrawn:
            raise
        # pyserial lets termios's errors through, which are no OSError.
        except Exception as error:
            self._close_port()
            raise OSError(f"the port cannot be used: {getattr(error, 'strerror', None) or error}") from None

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
            self._pairing.forget_adapter()
            port.close()
