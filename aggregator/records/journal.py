"""A live aggregator's result files. They outlast its restarts, and a full disk does not stop it."""

import logging
import os
from collections import deque
from pathlib import Path
from typing import Any

from aggregator.core import Row
from aggregator.records import steps_file
from aggregator.records.steps_file import StepsFormat
from common.errors import InputError
from common.files import writing

# Rows that wait in memory for a disk to have room again: an hour of 2 s steps.
_MOST_WAITING = 1800
_TAIL_BYTES = 1 << 20

log = logging.getLogger(__name__)


class Journal:
    """Appends to steps.csv. Files that it would have to replace are renamed instead."""

    def __init__(self, folder: Path, lines: StepsFormat) -> None:
        self._lines = lines
        self._waiting: deque[bytes] = deque(maxlen=_MOST_WAITING)
        path, summary = folder / steps_file.NAME, folder / "summary.json"
        try:
            self._lock = writing.lock(folder / ".lock", "another aggregator")
            if path.exists() and not self._has_our_columns(path):
                log.warning("%s has other columns. It is now %s.", path, writing.set_aside(path, "earlier").name)
            if summary.exists():
                writing.set_aside(summary, "earlier")
            self._file = path.open("a+b", buffering=0)
            self.last_time = self._drop_torn_line()
        except OSError as error:
            raise InputError(f"{folder}: results cannot be written there: {error.strerror}.") from None
        self._summary = writing.BackgroundWriter(summary)

    @property
    def failing(self) -> bool:
        return bool(self._waiting or self._summary.problem)

    def add(self, row: Row) -> None:
        """Hand the row to the system at once, so that a kill -9 cannot lose it."""
        self._waiting.append(self._lines.line(row).encode())
        size = self._file.seek(0, os.SEEK_END)
        text = b"".join(self._waiting) if size else self._lines.header.encode() + b"".join(self._waiting)
        try:
            if self._file.write(text) == len(text):
                self._waiting.clear()
            else:
                self._file.truncate(size)
        except OSError as error:
            if len(self._waiting) == 1:
                log.error("%s cannot be written: %s. Control goes on.", self._file.name, error.strerror)

    def summarise(self, summary: dict[str, Any]) -> None:
        self._summary.write(writing.json_bytes(summary))

    def close(self) -> None:
        self._summary.close()
        self._file.close()
        self._lock.close()

    def _has_our_columns(self, path: Path) -> bool:
        header = self._lines.header.encode()
        with path.open("rb") as file:
            return header.startswith(file.read(len(header)))

    def _drop_torn_line(self) -> str:
        """Cut off a line that a power cut left unfinished. Returns the time of the last whole row."""
        start = self._file.seek(max(self._file.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
        tail = self._file.readall()
        whole = tail[: tail.rfind(b"\n") + 1]
        if len(whole) < len(tail):
            self._file.truncate(start + len(whole))
        return whole[:-1].rpartition(b"\n")[2].partition(b",")[0].decode(errors="replace")
