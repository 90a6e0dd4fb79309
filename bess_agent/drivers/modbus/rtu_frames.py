"""Which request an RTU frame answers. No I/O and no clock: times are real seconds.

A frame carries no number, so a late or doubled one looks like the answer to any later request of the same shape. But a
unit answers in order. So a request is sent only while no frame of its shape can still come, and otherwise a read of
another shape goes first: once that is answered, all older frames are past.
"""

import struct
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from pymodbus.framer import FramerRTU
from pymodbus.pdu import DecodePDU

from bess_agent.drivers.modbus.registers import HOLDING, INPUT, WRITE_ONE

# A frame that has not come after this long is lost. It is thirty times the longest that an answer is waited for.
LOST_AFTER_S = 30.0
_FRAMER = FramerRTU(DecodePDU(is_server=False))


class Shape(NamedTuple):
    """How a frame begins, with its unit id, and its whole size."""

    start: bytes
    size: int


class _Open(NamedTuple):
    """A request that has been sent, and the frames that it may yet bring."""

    shapes: tuple[Shape, Shape]
    sent_s: float


def encode(unit: int, pdu: bytes) -> bytes:
    return _FRAMER.encode(pdu, unit, 0)


def shapes_of(unit: int, pdu: bytes) -> tuple[Shape, Shape]:
    """Those of a request's answer, and of its refusal."""
    refusal = Shape(bytes([unit, pdu[0] | 0x80]), 5)
    if pdu[0] in (HOLDING, INPUT):
        size = 2 * int.from_bytes(pdu[3:5])
        return Shape(bytes([unit, pdu[0], size]), 5 + size), refusal
    # A unit may answer function 6 with the value that it has clamped, so only the address is sure.
    return Shape(bytes([unit]) + pdu[: 3 if pdu[0] == WRITE_ONE else 5], 8), refusal


class Pairing:
    """Of one serial port. `double_s` is how long after a frame its double may come."""

    def __init__(self, double_s: float) -> None:
        self._double_s = double_s
        self._open: dict[int, list[_Open]] = defaultdict(list)  # by unit, the oldest first
        self._last, self._last_s = Shape(b"", 0), 0.0
        self._good_reads: dict[int, dict[Shape, bytes]] = defaultdict(dict)
        self._echoes: bool | None = None  # whether the adapter hears itself. It takes an answered read to tell

    def separator(self, unit: int, pdu: bytes, now_s: float, misses: int) -> bytes:
        """The read that must be answered before this request may be sent, or nothing. `misses` varies the choice."""
        opened = self._open[unit] = [each for each in self._open[unit] if now_s - each.sent_s < LOST_AFTER_S]
        shape = shapes_of(unit, pdu)[0]
        alike = [i for i, each in enumerate(opened) if each.shapes[0] == shape]
        if not (alike or self._may_double(shape, now_s) or (pdu[0] == WRITE_ONE and self._echoes is None)):
            return b""
        useless = {shape, *(each.shapes[0] for each in opened[: max(alike, default=0)])}
        reads = [read for read in self._reads(unit, pdu) if shapes_of(unit, read)[0] not in useless]
        return reads[misses % len(reads)] if reads else next(self._reads(unit, pdu))

    def forget_adapter(self) -> None:
        """Another may be plugged in."""
        self._echoes = None

    def sent(self, unit: int, pdu: bytes, now_s: float) -> None:
        self._open[unit].append(_Open(shapes_of(unit, pdu), now_s))

    def answer(self, unit: int, pdu: bytes, heard: bytes, now_s: float, last_chance: bool) -> bytes:
        """The answer to the request that was sent last, among all that has been heard since, or nothing.

        A refusal that may be an earlier request's counts only at the `last_chance`, when nothing better has come.
        """
        request, opened = encode(unit, pdu), self._open[unit]
        if pdu[0] == WRITE_ONE:  # its answer is the same as its echo
            heard = heard.partition(request)[2] if self._echoes else heard
        elif request in heard:
            heard, self._echoes = heard.replace(request, b""), True
        elif self._echoes is not False and not last_chance and _ends_within(heard, request):
            return b""
        for shape in opened[-1].shapes:
            if frame := _find(heard, shape):
                earliest = next(i for i, each in enumerate(opened) if shape in each.shapes)
                doubled = self._may_double(shape, opened[-1].sent_s)
                sure = earliest == len(opened) - 1 and not doubled
                if sure or last_chance or shape == opened[-1].shapes[0]:
                    del opened[: len(opened) if sure else 0 if doubled else earliest]
                    self._note(unit, pdu, shape, now_s)
                    return frame[1:-2]
        return b""

    def _note(self, unit: int, pdu: bytes, shape: Shape, now_s: float) -> None:
        self._last, self._last_s = shape, now_s
        if pdu[0] != WRITE_ONE:
            self._echoes = bool(self._echoes)
        if shape.start[1] in (HOLDING, INPUT):
            self._good_reads[unit][shape] = pdu

    def _may_double(self, shape: Shape, now_s: float) -> bool:
        return shape == self._last and now_s - self._last_s < self._double_s

    def _reads(self, unit: int, pdu: bytes) -> Iterator[bytes]:
        """Those that the unit has answered, the shortest first, and then some that it will answer or refuse."""
        yield from sorted(self._good_reads[unit].values(), key=lambda read: read[3:5])
        for table in (INPUT, HOLDING) if pdu[0] == INPUT else (HOLDING, INPUT):
            yield from (bytes([table]) + pdu[1:3] + struct.pack(">H", count) for count in (1, 2))


def _ends_within(heard: bytes, request: bytes) -> bool:
    """Whether an echo may be half-way here, which could pass for a short answer."""
    return any(heard.endswith(request[:size]) for size in range(5, len(request)))


def _find(heard: bytes, shape: Shape) -> bytes:
    """Pass over what may come first: noise, or a late frame of another shape."""
    at = -1
    while 0 <= (at := heard.find(shape.start, at + 1)) <= len(heard) - shape.size:
        frame = heard[at : at + shape.size]
        if _FRAMER.check_CRC(frame[:-2], int.from_bytes(frame[-2:])):
            return frame
    return b""
