"""A CSV file that only grows. It outlasts a kill -9, a power cut and a full disk."""

import logging
import os
from collections import deque
from io import FileIO
from pathlib import Path

# What waits in memory for a disk to have room again: an hour of 2 s steps.
_MOST_WAITING = 1800
_TAIL_BYTES = 1 << 20

log = logging.getLogger(__name__)


class GrowingFile:
    """The file is made with its first line. `path` may be changed after `close`."""

    def __init__(self, path: Path, header: str) -> None:
        self.path, self._header = path, header.encode()
        self._waiting: deque[bytes] = deque(maxlen=_MOST_WAITING)
        self._file: FileIO | None = None

    @property
    def failing(self) -> bool:
        return bool(self._waiting)

    def add(self, lines: str = "") -> None:
        """Hand the lines to the system at once, after any that are still waiting."""
        was_failing = self.failing
        if lines:
            self._waiting.append(lines.encode())
        try:
            if self._waiting:
                self._write()
        except OSError as error:
            if not was_failing:
                log.error("%s cannot be written: %s. Control goes on.", self.path, error.strerror)

    def close(self) -> None:
        if self._file:
            self._file.close()
        self._file = None

    def _write(self) -> None:
        if self._file is None:
            self.path.parent.mkdir(exist_ok=True)
            drop_torn_line(self.path)
            self._file = self.path.open("ab", buffering=0)
        size = self._file.seek(0, os.SEEK_END)
        text = self._header * (not size) + b"".join(self._waiting)
        if self._file.write(text) == len(text):
            self._waiting.clear()
        else:
            self._file.truncate(size)


def drop_torn_line(path: Path) -> str:
    """Cut off a line that a power cut left unfinished. Returns the last whole one."""
    if not path.exists():
        return ""
    with path.open("r+b", buffering=0) as file:
        start = file.seek(max(file.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
        tail = file.readall()
        whole = tail[: tail.rfind(b"\n") + 1]
        if len(whole) < len(tail):
            file.truncate(start + len(whole))
    return whole[:-1].rpartition(b"\n")[2].decode(errors="replace")
