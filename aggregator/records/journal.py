"""A live aggregator's log (docs/log.md). It outlasts restarts, and waits in memory for a disk that takes nothing.

steps.csv holds the current day, and then moves to that day's folder, beside its events.csv and day.json. A signal that
has no dates has one day, whose folder is the log's own.
"""

import contextlib
import datetime as dt
import itertools
import logging
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

from aggregator.records import events, saved, steps_file
from aggregator.records.appending import GrowingFile, last_line
from aggregator.records.day_file import DayFile
from aggregator.records.events import Event
from aggregator.records.steps_file import StepsFormat
from aggregator.row import Row
from common.bus.messages import Basepoint
from common.errors import InputError
from common.files import writing
from common.markets.energy.rule import Trade

BOOKED = "booked.json"
_DATE = re.compile(r"\d{4}-\d\d-\d\d")

log = logging.getLogger(__name__)


class Journal:
    """`about` goes into each day.json. Files that it would have to replace are renamed instead.

    `last_time` is that of an earlier run's last row, and `booked` the last basepoint that it announced.
    """

    def __init__(self, folder: Path, lines: StepsFormat, about: Mapping[str, Any] | None = None) -> None:
        self.folder, self.lines, self._about = folder, lines, about or {}
        self._path = folder / steps_file.NAME
        self._steps = GrowingFile(str(self._path), lines.header, self._steps_path)
        self._events = GrowingFile(events.NAME, events.HEADER, lambda day: folder / day / events.NAME)
        self._trades = GrowingFile(steps_file.TRADES, steps_file.TRADES_HEADER, lambda _: folder / steps_file.TRADES)
        self._growing = (self._steps, self._events, self._trades)
        self._summary_writer = writing.BackgroundWriter(folder / "summary.json")
        self._booked_writer = writing.BackgroundWriter(folder / BOOKED)
        self._day_files: dict[str, DayFile] = {}  # today's, and those that are not yet written
        self._day: str | None = None  # of the last row of this run
        self._file_day: str | None = None  # of the rows in steps.csv
        self._summary: Mapping[str, Any] = {}
        self._lock: IO[bytes] | None = None
        self._claimed = False
        try:
            self._claim()
        except (FileExistsError, NotADirectoryError):
            raise InputError(f"{folder}: --out must be a folder, but this is a file or lies within one.") from None
        except OSError as error:
            log.error("%s cannot be written: %s. Control goes on, and the log waits in memory.", folder, error.strerror)
        self.last_time = ""
        with contextlib.suppress(OSError):
            self.last_time = last_line(self._path).partition(",")[0]
        self.booked = saved.load(Basepoint, folder / BOOKED) if os.access(folder, os.X_OK) else None

    @property
    def failing(self) -> bool:
        """Whether anything of any day still waits for the disk."""
        waiting = any(file.waiting for file in self._growing)
        return waiting or not self._claimed or any(writer.problem for writer in self._writers())

    def turns(self, time_s: float) -> bool:
        """Whether a row at this time ends the day, which should then be summarised first."""
        return self._day is not None and _date(self.lines.label(time_s)) != self._day

    def add(self, row: Row) -> None:
        line = self.lines.line(row)
        if (day := _date(line)) != self._day:
            if day not in self._day_files:
                self._day_files[day] = DayFile(self.folder / day, self._about)
            self._day = day
            self._day_files[day].begin(self._summary)
        self._steps.add(line, day)
        self._flush()
        if not self._steps.waiting and (lost := sum(file.lost for file in self._growing)):
            for file in self._growing:
                file.lost = 0
            text = f"The disk took nothing for so long that the oldest {lost:,} rows were lost."
            log.error("%s", text)
            self.note(Event(row.time_s, "log", "", "", text))

    def note(self, *happened: Event) -> None:
        for event in happened:
            line = events.line(event, self.lines.label)
            self._events.add(line, _date(line))
        self._flush()

    def trade(self, trade: Trade) -> None:
        if line := steps_file.trade_line(trade, self.lines.label):
            self._trades.add(line)
            self._flush()

    def book(self, announced: Basepoint) -> None:
        self._booked_writer.content = saved.content(announced)
        self._flush()

    def summarise(self, summary: Mapping[str, Any]) -> None:
        self._summary = summary
        self._summary_writer.content = writing.json_bytes(summary)
        if self._day is not None:
            self._day_files[self._day].update(summary)
        self._flush()

    def close(self) -> None:
        self._flush()
        for writer in self._writers():
            writer.close()
        for file in self._growing:
            file.close()
        if self.failing:
            waiting = sum(file.waiting + file.lost for file in self._growing)
            log.error("%s still cannot be written, so the latest costs and %d rows are lost.", self.folder, waiting)
        if self._lock:
            self._lock.close()

    def _writers(self) -> list[writing.BackgroundWriter]:
        return [self._summary_writer, self._booked_writer, *(file.writer for file in self._day_files.values())]

    def _claim(self) -> None:
        """Make the folder this run's own. Nothing is written before that has succeeded."""
        self._lock = self._lock or writing.lock(self.folder / ".lock", "another aggregator")
        header, self._file_day = self._beginning()
        if header and header != self.lines.header:
            log.warning("%s has other columns. It is now %s.", self._path, self._put_away())
        if self._summary_writer.path.exists():
            writing.set_aside(self._summary_writer.path, "earlier")
        self._claimed = True

    def _flush(self) -> None:
        if not self._claimed:
            try:
                self._claim()
            except (OSError, InputError):
                return
        for file in self._growing:
            file.flush()
        for writer in self._writers():
            writer.flush()
        for day in [day for day, file in self._day_files.items() if day != self._day and file.writer.done]:
            self._day_files.pop(day).writer.close()

    def _steps_path(self, day: str) -> Path:
        if self._file_day not in (day, None):
            self._put_away()
        self._file_day = day
        return self._path

    def _beginning(self) -> tuple[str, str | None]:
        """The header of steps.csv, and its first row's date."""
        if not self._path.exists():
            return "", None
        with self._path.open(encoding="utf-8", errors="replace", newline="") as file:
            header, first = file.readline(), file.readline()
        return header, _date(first) if first else None

    def _put_away(self) -> Path | None:
        """Move steps.csv to its day's folder. One of many days, as the first release wrote, stays in the log's own."""
        path, first = self._path, self._file_day
        if not path.exists():
            moved = None
        elif first and _days_between(first, _date(last_line(path))) in (0, 1):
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
