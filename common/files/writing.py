"""Write files so that a crash never leaves half of one, and move files aside without losing any."""

import contextlib
import itertools
import json
import logging
import os
import queue
import sys
import threading
from pathlib import Path
from typing import IO, Any

from common.errors import InputError

log = logging.getLogger(__name__)


def replace_file(path: Path, content: bytes) -> None:
    """Replace a file atomically and durably: after a crash or a power cut it holds the old content or the new."""
    draft = path.with_name(path.name + ".new")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    if sys.platform != "win32":
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def json_bytes(content: Any) -> bytes:
    return json.dumps(content, indent=2, allow_nan=False).encode() + b"\n"


def write_json(path: Path, content: Any) -> None:
    replace_file(path, json_bytes(content))


def set_aside(path: Path, label: str) -> Path:
    """Rename `a.b` to the first free `a.<label>-<n>.b`."""
    names = (path.with_name(f"{path.stem}.{label}-{number}{path.suffix}") for number in itertools.count(1))
    return path.rename(next(name for name in names if not name.exists()))


def lock(path: Path, holder: str) -> IO[bytes]:
    """Hold a lock until the returned file is closed or the process ends. A disk's fault raises OSError."""
    path.parent.mkdir(parents=True, exist_ok=True)
    file = path.open("ab")
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        file.close()
        raise InputError(f"{path.parent}: {holder} is already running with this folder. Stop it first.") from None
    return file


class BackgroundWriter:
    """Replaces one file on a thread, so that a slow or full disk cannot hold up control. The latest content wins.

    `content` is what the file should hold. It is kept if a write fails, and `flush` then tries again.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.content: bytes | None = None
        self.problem = ""  # why the last write failed
        self._queued: bytes | None = None
        self._written: bytes | None = None
        self._queue: queue.Queue[bytes | None] = queue.Queue(maxsize=1)
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    @property
    def done(self) -> bool:
        return self._written is self.content

    def write(self, content: bytes) -> None:
        self.content = content
        self.flush()

    def flush(self) -> None:
        """Start to write `content`, unless that is done or under way."""
        if self.content is not self._queued:
            self._queued = self.content
            with contextlib.suppress(queue.Empty):
                self._queue.get_nowait()
            self._queue.put_nowait(self.content)

    def close(self) -> None:
        """Wait a few seconds for the last write."""
        with contextlib.suppress(queue.Full):
            self._queue.put(None, timeout=5)
        self._thread.join(5)

    def _work(self) -> None:
        while (content := self._queue.get()) is not None:
            try:
                self.path.parent.mkdir(parents=True, exist_ok=True)
                replace_file(self.path, content)
                self.problem, self._written = "", content
            except OSError as error:
                if not self.problem:
                    log.error("%s cannot be written: %s. Control goes on.", self.path, error.strerror)
                self._queued, self.problem = None, error.strerror or "failed"
