"""Read and write one unit's registers, in as few requests as it accepts."""

import asyncio
import itertools
import math
import struct
import time
from collections.abc import Iterable, Mapping, Sequence

from bess_agent.drivers.modbus.line import Line, NoAnswer, Wanted
from bess_agent.drivers.modbus.registers import HOLDING, WRITE_MANY, WRITE_ONE, Register, Values

# The most registers that Modbus allows in a read, and those of the longest type.
MOST_READ, _SHORTEST_READ = 125, 4
_BAD_FUNCTION, _FAILURE = 1, 4
_BUSY_CODES = (5, 6)
_GATEWAY_CODES = (10, 11)  # a gateway gives them in the name of a unit that it cannot reach
# The pause doubles from here, so the value only sets how many tries a long wait takes.
_FIRST_BUSY_PAUSE_S = 0.005
# On a serial line a request of its own takes as long as ten more registers, and a unit needs time to turn round.
WIDEST_GAP = 12
_MEANINGS = {1: "illegal function", 2: "illegal address", 3: "illegal value", 4: "device failure"}

_Span = list[tuple[str, Register]]
_Raw = dict[str, tuple[float, float]]  # each count, and when it came


class Refused(Exception):
    """The unit answered a request with a Modbus exception."""

    def __init__(self, code: int) -> None:
        super().__init__(f"Modbus exception {code}" + (f" ({_MEANINGS[code]})" if code in _MEANINGS else ""))
        self.code = code


class Client:
    """`values` holds each register's latest reading, and `read_s` when it came. Every method may raise NoAnswer."""

    def __init__(self, line: Line, unit: int, longest_read: int = MOST_READ) -> None:
        self.values = Values()
        self.read_s: dict[str, float] = {}
        self.registers: Mapping[str, Register] = {}
        self.longest_read, self.widest_gap = longest_read, WIDEST_GAP
        self._unanswered = 0  # the length of a read of several values that got no answer
        self._answered = False
        self.joins_writes = self.splits_writes = True
        self.single_write = WRITE_MANY  # the function for one register
        self._line, self._unit = line, unit
        self._breaks: set[tuple[object, int]] = set()  # a device and an address that no read may reach from below
        self._plans: dict[tuple[str, ...], list[_Span]] = {}
        self._moving: set[str] = set()  # scale factors that have been seen to change

    def renewed(self, was_in_service: bool) -> "Client":
        """One for a fresh start. Some units meet a long read with silence, and so never get into service."""
        halved = self._unanswered // 2 if self._answered and not was_in_service else 0
        return Client(self._line, self._unit, max(halved, _SHORTEST_READ) if halved else self.longest_read)

    async def read(self, names: Iterable[str], urgent: bool = False, rescale: bool = True) -> None:
        """Update these values. Those that the unit refuses become NaN, and names that it lacks are passed over.

        Some devices move their scale factors, so those are read along: always with `rescale`, and otherwise if they lie
        next to the value or have moved before. After a move the value may belong to either, and is read again.
        """
        registers, values = self.registers, self.values
        names = [name for name in names if name in registers]
        exponents = sorted({registers[name].exponent for name in names if self._rescales(registers[name], rescale)})
        wanted = tuple(dict.fromkeys(names + exponents))
        for _ in range(3):
            raw: _Raw = {}
            for span in self._plan(wanted):
                await self._read_span(span, raw, urgent)
            moved = {name for name in exponents if abs(raw[name][0] - values[name]) > 0}
            values.update({name: raw[name][0] for name in exponents})
            self._moving |= moved
            if not moved:
                break
        for name in names:
            number, read_s = raw[name]
            if read_s >= self.read_s.get(name, 0.0):  # a quicker read may have overtaken this one
                values[name], self.read_s[name] = number * registers[name].step(values), read_s

    async def write(
        self, values: Sequence[tuple[str, float]], scales: Mapping[str, float], wanted: Wanted = None
    ) -> None:
        """Write in the order given. Neighbours share a request, which goes in the place of its last.

        Raises Refused, or Withdrawn once `wanted` says no.
        """
        items = [(self.registers[name], self.registers[name].words(value, scales)) for name, value in values]
        runs: list[list[int]] = []
        for i in sorted(range(len(items)), key=lambda i: (items[i][0].device, items[i][0].address)):
            before, register = items[runs[-1][-1]][0] if runs else None, items[i][0]
            if not (
                self.joins_writes and before and (before.device, before.end) == (register.device, register.address)
            ):
                runs.append([])
            runs[-1].append(i)
        for run in sorted(runs, key=max):
            try:
                await self._write_words(items[run[0]][0], [word for i in run for word in items[i][1]], wanted)
            except Refused:  # some devices take only one value at a time
                if len(run) == 1 or not self.splits_writes:
                    raise
                for i in sorted(run):
                    await self._write_words(*items[i], wanted)
                self.joins_writes = False

    def _rescales(self, register: Register, always: bool) -> bool:
        name = register.exponent
        if name not in self.registers:
            return False
        return always or name in self._moving or abs(self.registers[name].address - register.address) <= register.size

    async def read_words(
        self, address: int, count: int, table: int = HOLDING, urgent: bool = False, unit: int | None = None
    ) -> list[int]:
        """Raises Refused, also for an answer that was cut short."""
        answer = await self._ask(unit, struct.pack(">BHH", table, address, count), urgent)
        if len(answer) != 2 + 2 * count:
            raise Refused(3)
        return list(struct.unpack_from(f">{count}H", answer, 2))

    async def _write_words(self, first: Register, words: Sequence[int], wanted: Wanted) -> None:
        count = len(words)
        one = struct.pack(">BHH", WRITE_ONE, first.address, words[0])
        many = struct.pack(f">BHHB{count}H", WRITE_MANY, first.address, count, 2 * count, *words)
        pdu = one if self.single_write == WRITE_ONE and count == 1 else many
        try:
            await self._ask(first.unit, pdu, True, wanted)
        except Refused as refusal:
            if refusal.code != _BAD_FUNCTION or count > 1 or pdu is one:
                raise
            await self._ask(first.unit, one, True, wanted)
            self.single_write = WRITE_ONE

    def _plan(self, names: tuple[str, ...]) -> list[_Span]:
        if names not in self._plans:
            spans: list[_Span] = []
            named = [(name, self.registers[name]) for name in names]
            for name, register in sorted(named, key=lambda item: (item[1].device, item[1].address)):
                if not spans or not self._joins(spans[-1], register):
                    spans.append([])
                spans[-1].append((name, register))
            self._plans[names] = spans
        return self._plans[names]

    def _joins(self, span: _Span, register: Register) -> bool:
        first, last = span[0][1], span[-1][1]
        return (
            register.device == first.device
            and register.address - last.end <= self.widest_gap
            and register.end - first.address <= self.longest_read
            and not any(of == first.device and last.address < at <= register.address for of, at in self._breaks)
        )

    async def _read_span(self, span: _Span, raw: _Raw, urgent: bool) -> None:
        """A unit refuses a read that is too long for it, or that crosses a hole in its map. Halving cures both."""
        first = span[0][1]
        count = max(register.end for _, register in span) - first.address
        try:
            words = await self.read_words(first.address, count, first.table, urgent, first.unit)
        except NoAnswer:
            self._unanswered = count if len(span) > 1 else 0
            raise
        except Refused:
            if len(span) == 1:
                raw[span[0][0]] = math.nan, time.monotonic()
                return
            cut = _best_cut(span)
            self._breaks.add((first.device, span[cut][1].address))
            self._plans.clear()
            await self._read_span(span[:cut], raw, urgent)
            await self._read_span(span[cut:], raw, urgent)
        else:
            now_s = time.monotonic()
            for name, register in span:
                start = register.address - first.address
                raw[name] = register.raw(words[start : start + register.size]), now_s

    async def _ask(self, unit: int | None, pdu: bytes, urgent: bool, wanted: Wanted = None) -> bytes:
        unit = self._unit if unit is None else unit
        deadline_s = time.monotonic() + self._line.timeout_s + 2 * self._line.gap_s(unit)
        for attempt in itertools.count():
            answer = await self._line.ask(unit, pdu, urgent, wanted)
            if answer[0] == pdu[0]:
                if pdu[0] in (WRITE_ONE, WRITE_MANY) and answer[1:3] != pdu[1:3]:
                    raise NoAnswer("it acknowledges a write to another register")
                self._answered = True
                break
            if answer[0] != pdu[0] | 0x80 or len(answer) < 2:
                raise NoAnswer("its answer is not Modbus")
            code = answer[1]
            # A failure may pass, but some devices also give it for an address that they lack.
            if code not in _BUSY_CODES + _GATEWAY_CODES and (code != _FAILURE or attempt > 0):
                raise Refused(code)
            # A gateway's word may stand for one garbled frame. From a unit known to be silent it is final.
            final = code in _GATEWAY_CODES and (attempt > 0 or self._line.is_silent(unit))
            pause_s = _FIRST_BUSY_PAUSE_S * 2 ** min(attempt, 6)
            if final or time.monotonic() + pause_s > deadline_s:
                raise NoAnswer("it stays busy" if code in _BUSY_CODES else f"its gateway gives Modbus exception {code}")
            await asyncio.sleep(pause_s)
        return answer


def _best_cut(span: _Span) -> int:
    """At the widest gap, where a hole is likeliest. Among equals, near the middle."""
    return max(range(1, len(span)), key=lambda i: (span[i][1].address - span[i - 1][1].end, -abs(2 * i - len(span))))
