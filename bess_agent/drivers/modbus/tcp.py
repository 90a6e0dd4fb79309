"""Modbus TCP over one connection, which several units may share.

pymodbus frames the messages. Its client is not used, because it holds the connection until an answer comes or the
timeout ends, so that one dead unit would stall all the others behind a gateway.
"""

import asyncio
import logging
import time
from collections.abc import Callable

from pymodbus.framer import FramerSocket
from pymodbus.pdu import DecodePDU

from bess_agent.drivers.modbus.line import USUAL_TIMES, Line, NoAnswer, Request, TooSlow

# No request is overdue sooner. It covers the scheduler of a busy computer.
_LEAST_PATIENCE_S = 0.1
# In timeouts. A connection that has fallen silent is made anew after one retry of a unit has also failed. One that has
# never answered is kept longer, since some devices ignore a connection for its first seconds.
_SILENT_TIMEOUTS, _NEW_SILENT_TIMEOUTS = 3, 10
# Others hang up on a client that speaks too soon, so the first request then waits, each time twice as long.
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.25, 4.0
# Modbus TCP lets a device that is no gateway use these for itself.
_ANY_UNIT = (0, 255)
# Transaction ids lie this far apart, so that one which comes back a little off is never the next request's.
_ID_STRIDE = 16
_LONGEST_FRAME = 260  # in Modbus TCP
_FRAMER = FramerSocket(DecodePDU(is_server=False))

log = logging.getLogger(__name__)


class _Connection(asyncio.Protocol):
    """`pending` is by transaction id. It is `proven` once it has carried an answer, and `gave_up` after a timeout."""

    def __init__(self, on_frame: Callable[[int, int, bytes], None], on_end: Callable[["_Connection"], None]) -> None:
        self.pending: dict[int, tuple[Request, asyncio.TimerHandle]] = {}
        self.proven = self.ended = self.gave_up = False
        self.heard_s = time.monotonic()
        self._on_frame, self._on_end = on_frame, on_end
        self._buffer, self._sent = b"", 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self._transport, self.heard_s = transport, time.monotonic()

    def send(self, request: Request) -> int:
        number = (self._sent % (0xFFFF // _ID_STRIDE) + 1) * _ID_STRIDE
        self._sent += 1
        self._transport.write(_FRAMER.encode(request.pdu, request.unit, number))
        return number

    def was_used(self, number: int) -> bool:
        """Whether a reply with this id is merely late, or a double."""
        return number % _ID_STRIDE == 0 and 0 < number // _ID_STRIDE <= self._sent and number not in self.pending

    def data_received(self, data: bytes) -> None:
        self._buffer += data
        while not self.ended and (frame := _FRAMER.decode(self._buffer))[0]:
            used, unit, number, pdu = frame
            self._buffer = self._buffer[used:]
            if pdu:
                self.proven, self.heard_s = True, time.monotonic()
                self._on_frame(number, unit, pdu)
        if len(self._buffer) > _LONGEST_FRAME:
            self._transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self.ended = True
        self._on_end(self)

    def close(self) -> None:
        self.ended = True
        self._transport.abort()


class TcpLine(Line):
    """One request is under way at a time, unless that is overdue: then the next goes past it."""

    def __init__(self, host: str, port: int, timeout_s: float) -> None:
        super().__init__(timeout_s)
        self._host, self._port = host, port
        self._connection: _Connection | None = None
        self._opening: asyncio.Task[None] | None = None
        self._alarm: asyncio.TimerHandle | None = None
        self._pause_s = 0.0
        self._misnumbers = False  # the gateway does not give the transaction id back

    async def close(self) -> None:
        self._fail_all("closed")
        if self._alarm:
            self._alarm.cancel()
        if self._opening:
            self._opening.cancel()
            await asyncio.gather(self._opening, return_exceptions=True)
        self._hang_up()
        self._fail_all("closed")
        await asyncio.sleep(0)  # a transport closes its socket in the loop's next turn

    def _dispatch(self) -> None:
        loop = asyncio.get_running_loop()
        while self._waiting:
            if (connection := self._connection) is None:
                self._opening = self._opening or asyncio.create_task(self._open())
                return
            if not all(self._overdue(request) for request, _ in connection.pending.values()):
                self._alarm = self._alarm or loop.call_later(_LEAST_PATIENCE_S / 4, self._look_again)
                return
            if (request := self._next()) is None:
                return
            # A gateway may finish waiting for the overdue unit before it turns to this one, or may drop this one.
            passing = bool(connection.pending) and connection.proven and request.unit not in self._silent
            self._begin(request)
            number = connection.send(request)
            timer = loop.call_later(self.timeout_s * (2 if passing else 1), self._time_out, connection, number, passing)
            connection.pending[number] = request, timer

    def _look_again(self) -> None:
        self._alarm = None
        self._dispatch()

    def _overdue(self, request: Request) -> bool:
        usual_s = self._answer_s.get(request.unit) or max(self._answer_s.values(), default=0.0)
        patience_s = max(USUAL_TIMES * usual_s, _LEAST_PATIENCE_S) if usual_s else self.timeout_s / 2
        return time.monotonic() - request.sent_s > patience_s

    async def _open(self) -> None:
        connection = None
        try:
            async with asyncio.timeout(self.timeout_s):
                _, connection = await asyncio.get_running_loop().create_connection(
                    lambda: _Connection(self._heard, self._ended), self._host, self._port
                )
            await asyncio.sleep(self._pause_s)
            if connection.ended:
                self._fail_all("it hung up")
            else:
                self._connection = connection
        except (OSError, UnicodeError) as error:  # a name that is no host name gives the latter
            unknown = isinstance(error, UnicodeError) or (error.errno or 0) < 0
            self._fail_all("no connection" + ": its name is not known" * unknown)
        finally:
            self._opening = None
            if connection and connection is not self._connection:
                connection.close()
        self._dispatch()

    def _heard(self, number: int, unit: int, pdu: bytes) -> None:
        connection = self._connection
        if connection and (found := self._request_of(connection, number, unit)) is not None:
            request, timer = connection.pending.pop(found)
            timer.cancel()
            self._answered(request, pdu)
            self._dispatch()

    def _request_of(self, connection: _Connection, number: int, unit: int) -> int | None:
        """The transaction that a reply belongs to. Where its id is wrong, the unit id has to tell."""
        senders = {sent: request.unit for sent, (request, _) in connection.pending.items()}
        anonymous = unit in _ANY_UNIT and unit not in self.units
        own = [
            sent for sent, to in senders.items() if to == unit or (anonymous and (sent == number or len(senders) == 1))
        ]
        if number in own and not self._misnumbers:
            return number
        if len(own) != 1 or (not self._misnumbers and connection.was_used(number)):
            return None
        if not self._misnumbers:
            self._misnumbers = True
            log.warning(
                "The gateway at %s:%d answered transaction id %d with id %d. Its replies will be matched by unit id.",
                *(self._host, self._port, own[0], number),
            )
        if connection.gave_up:  # it may be the late reply to an earlier request
            self._hang_up()
            self._dispatch()
            return None
        return own[0]

    def _time_out(self, connection: _Connection, number: int, passing: bool) -> None:
        request, _ = connection.pending.pop(number)
        connection.gave_up = True
        self._lost(request, TooSlow(), again=passing)
        timeouts = _SILENT_TIMEOUTS if connection.proven else _NEW_SILENT_TIMEOUTS
        # Without ids, only a new connection keeps a late reply from being taken for the next request's.
        if self._misnumbers or time.monotonic() - connection.heard_s > timeouts * self.timeout_s:
            self._hang_up()
        self._dispatch()

    def _ended(self, connection: _Connection) -> None:
        if connection is self._connection:
            if not connection.proven:
                self._pause_s = min(max(2 * self._pause_s, _FIRST_PAUSE_S), _LONGEST_PAUSE_S)
            self._hang_up()
            self._dispatch()

    def _hang_up(self) -> None:
        connection, self._connection = self._connection, None
        if connection:
            connection.close()
            for request, timer in connection.pending.values():
                timer.cancel()
                self._lost(request, NoAnswer("it hung up"), again=True)
