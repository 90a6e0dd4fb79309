"""A path that several units share: one host and port, or one serial port. It decides whose request goes next."""

import asyncio
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from bess_agent.drivers.modbus.registers import HOLDING, INPUT

# A request is overdue once it has taken this many times the longest that its unit has taken of late.
USUAL_TIMES = 3
_MEMORY = 1 - 1 / 50  # "of late" is about 50 answers
# An urgent request passes those that have waited less than this, so a stream of them cannot starve the rest. It is the
# time that five setpoints take at 9600 baud.
HEAD_START_S = 0.25
# Retries of units that do not answer may hold up the others for this share of the time, which is under half of what the
# agent waits for an answer in a step. Even so, a unit that has come back is found within a minute.
_SHARE_OF_THE_SILENT = 0.125
_LONGEST_REST_S = 60.0


class NoAnswer(ConnectionError):
    """A unit did not answer, or its gateway said so in its name."""


class TooSlow(NoAnswer):
    """There is a connection, but nothing came over it in time."""

    def __init__(self) -> None:
        super().__init__("too slow")


class Withdrawn(Exception):
    """A request was no longer wanted when its turn came, so it was not sent."""


Wanted = Callable[[], bool] | None


@dataclass(eq=False)
class Request:
    unit: int
    pdu: bytes
    rank_s: float
    answer: asyncio.Future[bytes]
    wanted: Wanted = None
    sent_s: float = 0.0
    tries: int = 0
    is_work: bool = True

    @property
    def withdrawn(self) -> bool:
        return self.wanted is not None and not self.wanted()

    def fail(self, error: NoAnswer | Withdrawn) -> None:
        if not self.answer.done():
            self.answer.set_exception(error)


class Line(ABC):
    """Lives on one event loop. A unit has at most one request under way. Times are real seconds."""

    def __init__(self, timeout_s: float) -> None:
        self.timeout_s = timeout_s
        self.units: set[int] = set()
        self.gaps_s: dict[int, float] = {}  # the least time from a unit's answer to its next request
        self._waiting: list[Request] = []
        self._busy: set[int] = set()
        self._silent: set[int] = set()
        self._answer_s: dict[int, float] = {}  # the longest that each unit took of late
        self._delays: deque[tuple[float, float]] = deque()  # (when, how long with its wait), with falling lengths
        self._working: set[Request] = set()
        self._worked_s = self._working_since_s = 0.0

    async def ask(self, unit: int, pdu: bytes, urgent: bool = False, wanted: Wanted = None) -> bytes:
        """The unit's answer to a request, which may be a Modbus exception. Raises NoAnswer.

        `wanted` is asked each time before the request goes on the wire. If it says no, this raises Withdrawn.
        """
        began_s = time.monotonic()
        future: asyncio.Future[bytes] = asyncio.get_running_loop().create_future()
        request = Request(unit, pdu, began_s - urgent * (HEAD_START_S + 2 * self.gap_s(unit)), future, wanted)
        request.is_work = unit not in self._silent and not (urgent and pdu[0] in (HOLDING, INPUT))
        self._waiting.append(request)
        self._dispatch()
        answer = await request.answer
        if unit not in self._silent and not self.gap_s(unit):
            self._note_delay(began_s)
        return answer

    def gap_s(self, unit: int) -> float:
        return self.gaps_s.get(unit, 0.0)

    def worked_s(self) -> float:
        """For how long a request has been under way, in all. Urgent reads pace themselves, and are left out."""
        return self._worked_s + (time.monotonic() - self._working_since_s if self._working else 0.0)

    def mark(self, unit: int, silent: bool) -> None:
        (self._silent.add if silent else self._silent.discard)(unit)

    def is_silent(self, unit: int) -> bool:
        return unit in self._silent

    def rest_s(self, tried_s: float) -> float:
        """How long after a vain attempt that began at `tried_s` the next may begin, by how it held up the others."""
        held_s = next((delay_s for at_s, delay_s in self._delays if at_s >= tried_s), 0.0)
        return min(held_s * len(self._silent) / _SHARE_OF_THE_SILENT, _LONGEST_REST_S)

    @abstractmethod
    async def close(self) -> None: ...

    @abstractmethod
    def _dispatch(self) -> None:
        """Send what can be sent."""

    def _next(self) -> Request | None:
        while True:
            self._waiting = [request for request in self._waiting if not request.answer.done()]
            ready = (request for request in self._waiting if request.unit not in self._busy)
            first = min(ready, key=lambda request: request.rank_s, default=None)
            if first is None or not first.withdrawn:
                return first
            first.fail(Withdrawn())
            # Its sender gets a moment to use the turn, which may not come again for long.
            self._rest(first.unit, min(self.gap_s(first.unit), HEAD_START_S) / 10)

    def _begin(self, request: Request) -> None:
        self._waiting.remove(request)
        self._busy.add(request.unit)
        request.sent_s, request.tries = time.monotonic(), request.tries + 1
        if request.is_work:
            self._worked_s, self._working_since_s = self.worked_s(), request.sent_s
            self._working.add(request)

    def _end(self, request: Request) -> None:
        self._rest(request.unit, self.gap_s(request.unit))
        self._worked_s, self._working_since_s = self.worked_s(), time.monotonic()
        self._working.discard(request)

    def _rest(self, unit: int, seconds: float) -> None:
        """The unit gets no request for this long."""

        def release() -> None:
            self._busy.discard(unit)
            self._dispatch()

        if seconds:
            self._busy.add(unit)
            asyncio.get_running_loop().call_later(seconds, release)
        else:
            self._busy.discard(unit)

    def _put_back(self, request: Request) -> None:
        """It had its turn, but was not sent."""
        self._end(request)
        request.tries -= 1
        self._waiting.append(request)

    def _answered(self, request: Request, pdu: bytes) -> None:
        self._end(request)
        took_s = time.monotonic() - request.sent_s
        self._answer_s[request.unit] = max(took_s, _MEMORY * self._answer_s.get(request.unit, 0.0))
        if not request.answer.done():
            request.answer.set_result(pdu)

    def _lost(self, request: Request, error: NoAnswer, again: bool) -> None:
        """Every request that we make can be repeated without harm, so one that may merely be lost gets a second try."""
        self._end(request)
        if again and request.tries < 2:
            self._waiting.append(request)
        else:
            request.fail(error)

    def _fail_all(self, why: str) -> None:
        while self._waiting:
            self._waiting.pop().fail(NoAnswer(why))

    def _note_delay(self, began_s: float) -> None:
        now_s, delays = time.monotonic(), self._delays
        while delays and delays[-1][1] <= now_s - began_s:
            delays.pop()
        delays.append((now_s, now_s - began_s))
        if now_s - delays[0][0] > 2 * _LONGEST_REST_S:
            delays.popleft()
