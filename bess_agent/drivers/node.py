"""One address on a line, a module's or a meter's: it is found, watched for frequency, and found again when lost."""

import asyncio
import logging
import math
import threading
import time
from collections.abc import Coroutine
from typing import Any, NamedTuple

from bess_agent.drivers.address import Address
from bess_agent.drivers.dialect import Source, Unfit
from bess_agent.drivers.modbus.client import Client
from bess_agent.drivers.modbus.line import HEAD_START_S, Line
from bess_agent.drivers.timing import Timing, wait_for

# A unit that is lost is tried again within the same step. One that is unfit gets pauses that double from there, up to
# the pace of its ratings.
_RETRY_STEPS, _UNFIT_RETRY_STEPS = 0.5, 5
# However fast a rehearsal runs, frequency is read no more often than the scheduler of a small computer can bear.
_LEAST_WATCH_EVERY_S = 0.005

log = logging.getLogger(__name__)


class Hertz(NamedTuple):
    hz: float = math.nan
    read_s: float = -math.inf


class Node:
    """As it stands, a meter. `run` lives on the driver's event loop, and other threads read the public attributes."""

    kind = "Meter"
    polls_per_step = 2  # so that every step finds a new reading

    def __init__(self, name: str, address: Address, line: Line, source: Source, timing: Timing) -> None:
        self.line = line
        self.online = self.unfit = False
        self.tried = threading.Event()  # set once the first attempt to read it has ended, well or badly
        self.frequency = Hertz()
        self.frequency_asked_s = math.inf  # since when a watched reading has been under way
        self.watch_until_s, self.watch_every_s = -math.inf, 0.0
        self.watch = asyncio.Event()
        line.gaps_s[address.unit] = max(line.gap_s(address.unit), source.least_gap_s / timing.speed)
        self._name, self._address, self._source = name, address, source
        self._timing = timing._replace(gap_s=line.gap_s(address.unit))
        self.problem = self._reported = ""  # in words that follow its name
        line.units.add(address.unit)

    @property
    def timing(self) -> Timing:
        return self._timing

    async def run(self) -> None:
        client, failures = Client(self.line, self._address.unit), 0
        while True:
            tried_s = time.monotonic()
            try:
                await self._serve(client)
            except Unfit as error:
                self._report(f"cannot be used: {error}")
            # Whatever a device sends, the cure is to start again.
            except Exception as error:
                self.line.mark(self._address.unit, silent=True)
                self.unfit = False
                self._report("does not answer", f" ({str(error) or type(error).__name__})")
            finally:
                client, failures = client.renewed(was_in_service=self.online), 0 if self.online else failures
                self.online, self.frequency, self.frequency_asked_s = False, Hertz(), math.inf
            self._ended()
            self.tried.set()
            await asyncio.sleep(retry_s := _RETRY_STEPS * self._timing.step_s)
            # Only now is it known how long the others were held up. One that has just been lost is soon tried again.
            longest_s = _UNFIT_RETRY_STEPS * self._timing.step_s if self.unfit else self.line.rest_s(tried_s)
            await asyncio.sleep(min(longest_s, retry_s * 2.0 ** min(failures, 20)) - retry_s)
            failures += 1

    async def _serve(self, client: Client) -> None:
        try:
            await self._source.discover(client)
            self.line.mark(self._address.unit, silent=False)
            await self._begin(client)
            self.online, self.unfit = True, False
            self.tried.set()
            await _until_one_fails(self._watch(client), *self._tasks(client))
        except Unfit:
            self.unfit = True
            await self._make_safe(client)
            raise

    async def _begin(self, client: Client) -> None:
        await self._read(client)
        self._report("")

    async def _read(self, client: Client) -> None:
        """One poll. Raises Unfit."""
        await self._read_frequency(client, urgent=False)
        if math.isnan(self.frequency.hz) and not self.online:
            raise Unfit("it reports no frequency")

    def _tasks(self, client: Client) -> list[Coroutine[Any, Any, None]]:
        return [self._keep_polling(client)]

    async def _make_safe(self, client: Client) -> None:
        """It answers, but has turned out to be unfit."""

    def _ended(self) -> None:
        """The connection is lost, or could not be made."""

    async def _keep_polling(self, client: Client) -> None:
        while True:
            began_s = time.monotonic()
            await self._read(client)
            # On a slow line it leaves as much time to the setpoints as it takes.
            took_s = time.monotonic() - began_s
            await asyncio.sleep(max(self._timing.step_s / self.polls_per_step - took_s, took_s))

    async def _watch(self, client: Client) -> None:
        while True:
            began_s = time.monotonic()
            if began_s >= self.watch_until_s or self._source.polls.frequency not in client.registers:
                await wait_for(self.watch)
                continue
            self.frequency_asked_s = began_s
            await self._read_frequency(client, urgent=True)
            self.frequency_asked_s, every_s = math.inf, max(self.watch_every_s, _LEAST_WATCH_EVERY_S)
            # On a slow line it leaves as much time to the setpoints as it takes.
            took_s = time.monotonic() - began_s
            await asyncio.sleep(max(every_s - took_s, min(took_s - every_s, HEAD_START_S)))

    async def _read_frequency(self, client: Client, urgent: bool) -> None:
        await client.read([self._source.polls.frequency], urgent=urgent, rescale=not urgent)
        self._note_frequency(client)

    def _note_frequency(self, client: Client) -> None:
        if (name := self._source.polls.frequency) in client.read_s:
            self.frequency = Hertz(self._source.frequency_hz(client.values), client.read_s[name])

    def _report(self, problem: str, detail: str = "") -> None:
        self.problem = problem + detail
        if problem != self._reported:
            self._reported = problem
            level, words = (logging.WARNING, problem) if problem else (logging.INFO, "is back in service")
            log.log(level, "%s %r at %s, %s%s.", self.kind, self._name, self._address, words, detail)


async def _until_one_fails(*coroutines: Coroutine[Any, Any, None]) -> None:
    try:
        async with asyncio.TaskGroup() as group:
            for coroutine in coroutines:
                group.create_task(coroutine)
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None
