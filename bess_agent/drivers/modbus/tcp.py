"""Modbus TCP, over as many connections as the gateway allows and its units need.

pymodbus frames the messages. Its client is not used, because it holds a connection until an answer comes or the
timeout ends, so that one dead unit would stall all the others behind a gateway that takes a single connection.
"""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable

from pymodbus.framer import FramerSocket
from pymodbus.pdu import DecodePDU

from bess_agent.drivers.modbus.line import Line, NoAnswer, Request, TooSlow
from bess_agent.drivers.modbus.registers import HOLDING, INPUT

# A request is overdue after this long, or three times what its unit usually takes.
_LEAST_PATIENCE_S = 0.1
# Some gateways ignore a connection for its first seconds. The allowance, in timeouts, doubles while it is too short.
_DEAF_TIMEOUTS, _LONGEST_DEAF_S = 5, 60.0
# Others hang up on a client that speaks too soon.
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.25, 4.0
# A limit on connections may have been another client's doing, so it is tested again, ever more seldom.
_FIRST_LIMIT_HOLDS_S, _LONGEST_LIMIT_HOLDS_S = 300.0, 86_400.0
# A connection that ends this soon after another was opened has been pushed out by it.
_PUSHED_OUT_S = 1.0
_MOST_BUFFERED = 4096
_FRAMER = FramerSocket(DecodePDU(is_server=False))


class _Wire(asyncio.Protocol):
    """One connection. It is `proven` once it has carried an answer."""

    def __init__(self, on_answer: Callable[[Request, bytes], None], on_end: Callable[["_Wire"], None]) -> None:
        self.pending: dict[int, Request] = {}
        self.proven = False
        self.heard_s = time.monotonic()
        self.open = True
        self._on_answer, self._on_end = on_answer, on_end
        self._buffer, self._number = b"", 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self._transport, self.heard_s = transport, time.monotonic()

    def send(self, request: Request) -> int:
        self._number = self._number % 0xFFFF + 1
        self.pending[self._number] = request
        self._transport.write(_FRAMER.encode(request.pdu, request.unit, self._number))
        return self._number

    def data_received(self, data: bytes) -> None:
        self._buffer += data
        while (frame := _FRAMER.decode(self._buffer))[0]:
            used, _, number, pdu = frame
            self._buffer = self._buffer[used:]
            if pdu:
                self.proven, self.heard_s = True, time.monotonic()
                if number == 0 and len(self.pending) == 1:  # some devices do not give the number back
                    (number,) = self.pending
                if request := self.pending.pop(number, None):
                    self._on_answer(request, pdu)
        if len(self._buffer) > _MOST_BUFFERED:
            self.close()

    def connection_lost(self, exc: Exception | None) -> None:
        self._on_end(self)

    def close(self) -> None:
        self.open = False
        self._transport.abort()


class TcpLine(Line):
    """It starts with one connection, and opens another only while a request is waiting for one."""

    def __init__(self, host: str, port: int, timeout_s: float) -> None:
        super().__init__(timeout_s)
        self._host, self._port = host, port
        self._wires: list[_Wire] = []
        self._opening: asyncio.Task[None] | None = None
        self._opening_s = self._grown_s = self._limited_s = -math.inf
        self._limit, self._limit_holds_s = 0, _FIRST_LIMIT_HOLDS_S
        self._deaf_s, self._pause_s = _DEAF_TIMEOUTS * timeout_s, 0.0
        self._harmless: dict[int, bytes] = {}  # each unit's last read, the most recently answered last
        self._timers: dict[Request, asyncio.TimerHandle] = {}
        self._alarm: asyncio.TimerHandle | None = None

    async def close(self) -> None:
        self._fail_all("closed")
        for timer in filter(None, (self._alarm, *self._timers.values())):
            timer.cancel()
        if self._opening:
            self._opening.cancel()
            await asyncio.gather(self._opening, return_exceptions=True)
        while self._wires:
            self._wires.pop().close()
        await asyncio.sleep(0)  # transports close their sockets in the loop's next turn

    def _dispatch(self) -> None:
        loop = asyncio.get_running_loop()
        while request := self._next():
            idle = [wire for wire in self._wires if not wire.pending]
            wire = max(idle, key=lambda wire: wire.proven) if idle else self._make_room()
            if wire is None:
                if self._alarm is None:
                    self._alarm = loop.call_later(_LEAST_PATIENCE_S / 4, self._look_again)
                return
            # A gateway may finish waiting for the overdue unit before it turns to this one.
            passing = bool(wire.pending) and wire.proven
            self._begin(request)
            timeout_s = self.timeout_s * (2 if passing and request.unit not in self._silent else 1)
            self._timers[request] = loop.call_later(timeout_s, self._time_out, wire, wire.send(request), passing)

    def _look_again(self) -> None:
        self._alarm = None
        self._dispatch()

    def _make_room(self) -> _Wire | None:
        """Open another connection if that may help. Failing that, go past requests that are overdue."""
        now_s, wires = time.monotonic(), self._wires
        stuck = all(self._overdue(request, now_s) for wire in wires for request in wire.pending.values())
        most = self._limit if now_s - self._limited_s < self._limit_holds_s else len(self.units)
        if self._opening is None and len(wires) < max(most, 1) and (stuck or any(wire.proven for wire in wires)):
            self._opening, self._opening_s = asyncio.create_task(self._open()), now_s
        if not stuck or (self._opening and now_s - self._opening_s < _LEAST_PATIENCE_S):
            return None
        return max(wires, key=lambda wire: (wire.proven, wire.heard_s), default=None)

    def _overdue(self, request: Request, now_s: float) -> bool:
        usual_s = self._answer_s.get(request.unit) or max(self._answer_s.values(), default=self.timeout_s / 6)
        return now_s - request.sent_s > max(3 * usual_s, _LEAST_PATIENCE_S)

    async def _open(self) -> None:
        wire, further = None, bool(self._wires)
        try:
            async with asyncio.timeout(self.timeout_s):
                self._grown_s = time.monotonic() if further else -math.inf
                _, wire = await asyncio.get_running_loop().create_connection(
                    lambda: _Wire(self._heard, self._ended), self._host, self._port
                )
            await asyncio.sleep(self._pause_s)
            if further and any(other.proven for other in self._wires):
                await self._prove(wire)
            if not wire.open:
                raise ConnectionError("it hung up")
            self._wires.append(wire)
        except (OSError, UnicodeError) as error:  # a name that is no host name gives the latter
            if self._wires:
                self._set_limit(len(self._wires))
            else:
                self._limited_s = self._limited_s if wire else -math.inf
                self._fail_all("it hung up" if wire else "no connection" + _cause(error))
        finally:
            self._opening = None
            if wire and wire not in self._wires:
                wire.close()
        self._dispatch()

    async def _prove(self, wire: _Wire) -> None:
        """A gateway at its limit may accept a connection and never serve it, so no real request goes first."""
        deadline_s = time.monotonic() + self._deaf_s
        while wire.open and not wire.proven:
            if time.monotonic() > deadline_s or not self._harmless:
                raise TimeoutError
            unit, pdu = next(reversed(self._harmless.items()))
            trial = Request(unit, pdu, 0.0, asyncio.get_running_loop().create_future())
            wire.send(trial)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(self.timeout_s):
                    await trial.answer
            wire.pending.clear()

    def _set_limit(self, count: int) -> None:
        if count == self._limit and time.monotonic() - self._limited_s >= self._limit_holds_s:
            self._limit_holds_s = min(4 * self._limit_holds_s, _LONGEST_LIMIT_HOLDS_S)
        self._limit, self._limited_s = count, time.monotonic()

    def _heard(self, request: Request, pdu: bytes) -> None:
        if timer := self._timers.pop(request, None):
            timer.cancel()
            if pdu[0] in (HOLDING, INPUT):
                self._harmless.pop(request.unit, None)
                self._harmless[request.unit] = request.pdu
            self._answered(request, pdu)
            self._dispatch()
        elif not request.answer.done():
            request.answer.set_result(pdu)

    def _time_out(self, wire: _Wire, number: int, passing: bool) -> None:
        request = wire.pending.pop(number)
        del self._timers[request]
        self._harmless.pop(request.unit, None)
        spare = any(other.proven for other in self._wires if other is not wire)
        # A connection that has never answered, beside one that has, is more than the gateway serves. And some
        # gateways drop a request that comes while they wait for another unit.
        doubtful = (spare and not wire.proven) or (passing and request.unit not in self._silent)
        self._lost(request, TooSlow(), again=doubtful)
        if wire.heard_s < request.sent_s:
            silent_s = time.monotonic() - wire.heard_s
            if (spare and not wire.pending) or silent_s > (3 * self.timeout_s if wire.proven else self._deaf_s):
                if not (wire.proven or spare):
                    self._deaf_s = max(min(2 * self._deaf_s, _LONGEST_DEAF_S), self._deaf_s)
                wire.close()
                self._ended(wire)
        self._dispatch()

    def _ended(self, wire: _Wire) -> None:
        hung_up, wire.open = wire.open, False
        if wire in self._wires:
            self._wires.remove(wire)
            if hung_up and time.monotonic() - self._grown_s < _PUSHED_OUT_S:
                self._set_limit(len(self._wires) + bool(self._opening))
            elif hung_up and not wire.proven and not self._wires:
                self._pause_s = min(max(2 * self._pause_s, _FIRST_PAUSE_S), _LONGEST_PAUSE_S)
        while wire.pending:
            request = wire.pending.popitem()[1]
            if timer := self._timers.pop(request, None):
                timer.cancel()
                self._lost(request, NoAnswer("it hung up"), again=True)
            elif not request.answer.done():
                request.answer.set_result(b"")
        self._dispatch()


def _cause(error: Exception) -> str:
    return ": its name is not known" if isinstance(error, UnicodeError) or (getattr(error, "errno", 0) or 0) < 0 else ""
