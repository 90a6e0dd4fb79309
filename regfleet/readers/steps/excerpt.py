"""Find a stretch of time in a log's file without reading the rest. The first release kept years in one."""

import csv
import datetime as dt
import io
import itertools
import math
from typing import IO, NamedTuple

from common.files.tables import Table
from common.markets.clock import Zone, local_day

# Enough to notice a clock that was set back for long, and few enough to cost nothing.
_PROBES = 128
_LEAST_BYTES = 4096


class Unsearchable(ValueError):
    """The times are not as we wrote them, or have no dates, so the file must be read whole."""


class _Probe(NamedTuple):
    at: int
    instant_s: float


class LogFile:
    """`zone` is that of times which have no offset. Raises Unsearchable."""

    def __init__(self, file: IO[bytes], place: str, zone: Zone | None) -> None:
        self._file, self._place, self._zone = file, place, zone
        self._header = file.readline(1 << 20)
        self._size = file.seek(0, io.SEEK_END)
        if not self._header.startswith((b"time,", b"start,")) or self._header.endswith(b"\r\n"):
            raise Unsearchable

    @property
    def first_s(self) -> float:
        first = self._probe(len(self._header))
        return first.instant_s if first else 0.0

    def days(self, zone: Zone | None, thorough: bool) -> set[dt.date]:
        """Those that have rows. Unless `thorough`, the rows are trusted to be in order."""
        probes = self._probes(len(self._header), self._size, _PROBES if thorough else 1)
        days = {local_day(probe.instant_s, zone) for probe in probes}
        spans = list(itertools.pairwise(probes))
        while spans:
            early, late = spans.pop()
            if (local_day(late.instant_s, zone) - local_day(early.instant_s, zone)).days not in (0, 1):
                middle = self._probe((early.at + late.at) // 2)
                middle = middle if middle and middle.at < late.at else self._probe(early.at + 1)
                if middle and middle.at < late.at:
                    days.add(local_day(middle.instant_s, zone))
                    spans += [(early, middle), (middle, late)]
        return days

    def between(self, first_s: float, last_s: float) -> Table:
        """The header, every row between those instants, and a few around them."""
        spans = [(len(self._header), self._size)]
        for _ in range(2):
            spans = [found for span in spans for found in self._narrowed(*span, first_s, last_s)]
        chunks = [self._header]
        for begin, end in spans:
            self._file.seek(begin)
            chunks.append(self._file.read(end - begin))
        text = b"".join(chunks).decode(errors="replace").replace("\0", "")
        place = self._place
        if spans and spans[0][0] > len(self._header):
            place += f", taking the row of {chunks[1].partition(b',')[0].decode(errors='replace')} as row 2"
        return Table(place, place, lambda _: csv.reader(io.StringIO(text)), ",")

    def _narrowed(self, begin: int, end: int, first_s: float, last_s: float) -> list[tuple[int, int]]:
        probes = self._probes(begin, end, _PROBES)
        spans: list[tuple[int, int]] = []
        for early, late in itertools.pairwise([*probes, *(probe._replace(at=end) for probe in probes[-1:])]):
            # Where the time went back, anything may lie between.
            if late.instant_s < early.instant_s or (early.instant_s <= last_s and late.instant_s >= first_s):
                spans.append((spans.pop()[0] if spans and spans[-1][1] == early.at else early.at, late.at))
        return spans

    def _probes(self, begin: int, end: int, count: int) -> list[_Probe]:
        """The first row, the last, and rows evenly between."""
        stride = max((end - begin) // count, _LEAST_BYTES)
        found = (self._probe(at) for at in (*range(begin, end, stride), self._last_row(begin, end)))
        return sorted({probe for probe in found if probe and probe.at < end})

    def _last_row(self, begin: int, end: int) -> int:
        for reach in (_LEAST_BYTES, 1 << 21):
            start = self._file.seek(max(end - reach, begin))
            tail = self._file.read(end - start)
            if (before := tail.rfind(b"\n", 0, max(tail.rfind(b"\n"), 0))) >= 0:
                return start + before + 1
        return begin

    def _probe(self, at: int) -> _Probe | None:
        """The first whole row that begins at or after a byte."""
        self._file.seek(at - 1)
        self._file.readline()
        at, line = self._file.tell(), self._file.readline()
        if not line.endswith(b"\n"):
            return None
        if math.isnan(instant_s := logged_instant_s(line.partition(b",")[0].decode(errors="replace"), self._zone)):
            raise Unsearchable
        return _Probe(at, instant_s)


def logged_instant_s(text: str, zone: Zone | None) -> float:
    """A time as a log writes it, or NaN."""
    try:
        moment = dt.datetime.fromisoformat(text)
    except ValueError:
        return math.nan
    return moment.replace(tzinfo=moment.tzinfo or zone or dt.UTC).timestamp()
