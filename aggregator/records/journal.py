"""A live aggregator's log (docs/log.md). It outlasts restarts, and a full disk does not stop it.

steps.csv holds the current day, and then moves to that day's folder, beside its events.csv and day.json. A signal that
has no dates has one day, whose folder is the log's own.
"""

import datetime as dt
import itertools
import logging
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from aggregator.records import events, steps_file
from aggregator.records.appending import GrowingFile, drop_torn_line
from aggregator.records.day_file import DayFile
from aggregator.records.events import Event
from aggregator.records.steps_file import StepsFormat
from aggregator.row import Row
from common.errors import InputError
from common.files import writing
from common.markets.energy.rule import Trade

_DATE = re.compile(r"\d{4}-\d\d-\d\d")

log = logging.getLogger(__name__)


class Journal:
    """`about` goes into each day.json. Files that it would have to replace are renamed instead."""

    def __init__(self, folder: Path, lines: StepsFormat, about: Mapping[str, Any] | None = None) -> None:
        self.folder, self.lines, self._about = folder, lines, about or {}
        self._steps = GrowingFile(folder / steps_file.NAME, lines.header)
        self._trades = GrowingFile(folder / steps_file.TRADES, steps_file.TRADES_HEADER)
        self._events = GrowingFile(folder / events.NAME, events.HEADER)
        self._day_files: list[DayFile] = []  # yesterday's may still be writing
        self._day: str | None = None  # of the last row of this run
        self._summary: Mapping[str, Any] = {}
        summary = folder / "summary.json"
        try:
            self._lock = writing.lock(folder / ".lock", "another aggregator")
            self.last_time = drop_torn_line(self._steps.path).partition(",")[0]
            header, self._file_day = self._beginning()
            if header and header != lines.header:
                log.warning("%s has other columns. It is now %s.", self._steps.path, self._put_away())
            if summary.exists():
                writing.set_aside(summary, "earlier")
        except OSError as error:
            raise InputError(f"{folder}: results cannot be written there: {error.strerror}.") from None
        self._summary_writer = writing.BackgroundWriter(summary)

    @property
    def failing(self) -> bool:
        writers = [self._summary_writer, *(file.writer for file in self._day_files[-1:])]
        return any(file.failing for file in self._growing) or any(writer.problem for writer in writers)

    def turns(self, time_s: float) -> bool:
        """Whether a row at this time ends the day, which should then be summarised first."""
        return self._day is not None and _date(self.lines.label(time_s)) != self._day

    def add(self, row: Row) -> None:
        line = self.lines.line(row)
        if (day := _date(line)) != self._day:
            self._begin_day(day)
        if self._file_day not in (day, None):
            try:
                self._put_away()
            except OSError:
                self._steps.add(line)  # readers find the row here too, and the next one tries again
                return
        self._file_day = day
        self._steps.add(line)
        self._events.add()
        self._trades.add()

    def note(self, *happened: Event) -> None:
        for day, of_day in itertools.groupby(happened, lambda event: _date(self.lines.label(event.time_s))):
            if (path := self.folder / day / events.NAME) != self._events.path:
                self._events.close()
                self._events.path = path
            self._events.add(events.lines(of_day, self.lines.label))

    def trade(self, trade: Trade) -> None:
        self._trades.add(steps_file.trade_line(trade, self.lines.label))

    def summarise(self, summary: Mapping[str, Any]) -> None:
        self._summary = summary
        self._summary_writer.write(writing.json_bytes(summary))
        for file in self._day_files[-1:]:
            file.write(summary)

    def close(self) -> None:
        for writer in (self._summary_writer, *(file.writer for file in self._day_files)):
            writer.close()
        for file in self._growing:
            file.add()
            file.close()
        self._lock.close()

    @property
    def _growing(self) -> Sequence[GrowingFile]:
        return self._steps, self._events, self._trades

    def _begin_day(self, day: str) -> None:
        if len(self._day_files) > 1:
            self._day_files.pop(0).writer.close()
        self._day = day
        self._day_files.append(DayFile(self.folder / day, self._about, self._summary))
        self._day_files[-1].write(self._summary)

    def _beginning(self) -> tuple[str, str | None]:
        """The header of steps.csv, and its first row's date."""
        if not self._steps.path.exists():
            return "", None
        with self._steps.path.open(encoding="utf-8", errors="replace", newline="") as file:
            header, first = file.readline(), file.readline()
        return header, _date(first) if first else None

    def _put_away(self) -> Path | None:
        """Move steps.csv to its day's folder. One of many days, as the first release wrote, stays in the log's own."""
        path, first = self._steps.path, self._file_day
        self._steps.close()
        if not path.exists():
            moved = None
        elif first and _days_between(first, _date(drop_torn_line(path))) in (0, 1):
            (self.folder / first).mkdir(exist_ok=True)
            names = itertools.chain([path.name], (f"steps.{number}.csv" for number in itertools.count(2)))
            moved = path.rename(next(free for name in names if not (free := self.folder / first / name).exists()))
        else:
            moved = writing.set_aside(path, "earlier")
        self._file_day = None
        return moved


def _date(line: str) -> str:
    return line[:10] if _DATE.match(line) else ""


def _days_between(first: str, last: str) -> int | None:
    try:
        return (dt.date.fromisoformat(last) - dt.date.fromisoformat(first)).days
    except ValueError:
        return None
