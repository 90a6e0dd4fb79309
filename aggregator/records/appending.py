"""A CSV file that only grows. It outlasts a kill -9, a power cut and a full disk."""

import errno
import logging
import os
from collections import deque
from collections.abc import Callable
from io import FileIO
from pathlib import Path

# What may wait in memory for a disk to have room again: ten days of five sites, or three hours of a thousand.
MOST_WAITING_BYTES = 64 << 20
_CHUNK_BYTES = 1 << 16
_TAIL_BYTES = 1 << 20

log = logging.getLogger(__name__)


class GrowingFile:
    """Lines wait in order until they are written, each to the file of its own day. A file is made with its first line.

    `path_of` gives a day's file, and is called only when that day's lines are next. It may raise OSError.
    `lost` counts the lines that were pushed out of memory.
    """

    def __init__(self, name: str, header: str, path_of: Callable[[str], Path]) -> None:
        self.name, self._header, self._path_of = name, header.encode(), path_of
        self.lost = 0
        self._waiting: deque[tuple[str, bytes]] = deque()
        self._waiting_bytes = 0
        self._file: FileIO | None = None
        self._day = ""  # of the open file
        self._complained = False

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    def add(self, line: str, day: str = "") -> None:
        self._waiting.append((day, encoded := line.encode()))
        self._waiting_bytes += len(encoded)
        while self._waiting_bytes > MOST_WAITING_BYTES:
            self._waiting_bytes -= len(self._waiting.popleft()[1])
            self.lost += 1

    def flush(self) -> None:
        """Hand the system all that it takes."""
        try:
            while self._waiting:
                self._write_some()
            self._complained = False
        except OSError as error:
            if not self._complained:
                log.error("%s cannot be written: %s. Control goes on.", self.name, error.strerror)
            self._complained = True
            self.close()

    def close(self) -> None:
        file, self._file = self._file, None
        if file:
            file.close()

    def _write_some(self) -> None:
        day, lines, length = self._waiting[0][0], [], 0
        for own_day, line in self._waiting:
            if own_day != day or length > _CHUNK_BYTES:
                break
            lines.append(line)
            length += len(line)
        file = self._file if self._file and day == self._day else self._open(day)
        size = file.seek(0, os.SEEK_END)
        text = self._header * (not size) + b"".join(lines)
        if file.write(text) != len(text):
            file.truncate(size)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        self._waiting_bytes -= length
        for _ in lines:
            self._waiting.popleft()

    def _open(self, day: str) -> FileIO:
        self.close()
        path = self._path_of(day)
        path.parent.mkdir(exist_ok=True)
        whole_bytes = _whole_lines(path)[0]
        self._file, self._day = path.open("ab", buffering=0), day
        if self._file.seek(0, os.SEEK_END) > whole_bytes:  # a power cut left a line unfinished
            self._file.truncate(whole_bytes)
        return self._file


def last_line(path: Path) -> str:
    """The last whole one, or "" if there is none."""
    return _whole_lines(path)[1][:-1].rpartition(b"\n")[2].decode(errors="replace")


def _whole_lines(path: Path) -> tuple[int, bytes]:
    """Where the last whole line ends, and the bytes just before that."""
    if not path.exists():
        return 0, b""
    with path.open("rb", buffering=0) as file:
        start = file.seek(max(file.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
        tail = file.readall()
    whole = tail[: tail.rfind(b"\n") + 1]
    return start + len(whole), whole
