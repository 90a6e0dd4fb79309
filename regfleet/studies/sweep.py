"""Run one task on many variants of a fleet, across the cores."""

import contextlib
import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator, Sequence
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any, Generic, TypeVar

from common.errors import RegfleetError, RunError
from common.fleet.fleet import Fleet

Outcome = TypeVar("Outcome")
# Is given the number of steps finished so far.
Progress = Callable[[int], None]


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Sweep(Generic[Outcome]):
    """Up to `jobs` worker processes, which all end with the `with` block. With one job the task runs right here.

    The standard pools will not do: on Python 3.11 one cannot stop a running task, and the other waits for ever for a
    worker that was killed. These workers also end if this process is killed, at their next progress report.
    """

    def __init__(
        self, task: Callable[[Fleet, Progress], Outcome], jobs: int | None = None, progress: Progress | None = None
    ) -> None:
        self._task, self._jobs, self._progress = task, jobs or usable_cores(), progress
        self._workers: dict[Connection, BaseProcess] = {}
        self._steps: list[int] = []

    def __enter__(self) -> "Sweep[Outcome]":
        return self

    def __exit__(self, *_: object) -> None:
        for process in self._workers.values():
            process.kill()
        for connection, process in self._workers.items():
            process.join()
            connection.close()

    def run(self, fleets: Sequence[Fleet]) -> list[Outcome]:
        """Each fleet's outcome, in order. Progress counts on from earlier calls."""
        first = len(self._steps)
        self._steps += [0] * len(fleets)
        waiting = list(enumerate(fleets, first))
        if not self._workers and min(self._jobs, len(fleets)) <= 1:
            return [self._run_here(number, fleet) for number, fleet in waiting]
        try:
            self._start(min(self._jobs, len(fleets)) - len(self._workers))
            outcomes = self._share_out(waiting)
        except (EOFError, ConnectionError):
            raise RunError("A worker process died. If memory is short, run fewer at once with --jobs.") from None
        return [outcomes[number] for number in sorted(outcomes)]

    def _run_here(self, number: int, fleet: Fleet) -> Outcome:
        return self._task(fleet, lambda steps: self._report(number, steps))

    def _report(self, number: int, steps: int) -> None:
        self._steps[number] = steps
        if self._progress:
            self._progress(sum(self._steps))

    def _start(self, count: int) -> None:
        # A fork would copy the locks of the progress bar's thread.
        context = multiprocessing.get_context("spawn")
        started = []
        with _interrupts_blocked():
            for _ in range(count):
                ours, theirs = context.Pipe()
                process = context.Process(target=_serve, args=(theirs,), daemon=True)
                with theirs:
                    process.start()
                self._workers[ours] = process
                started.append(ours)
        for connection in started:
            connection.send(self._task)

    def _share_out(self, waiting: list[tuple[int, Fleet]]) -> dict[int, Outcome]:
        busy: dict[Connection, int] = {}
        outcomes: dict[int, Outcome] = {}
        while waiting or busy:
            for connection in self._workers:
                if waiting and connection not in busy:
                    busy[connection], fleet = waiting.pop(0)
                    connection.send(fleet)
            ready = wait(list(busy))
            for connection in [each for each in busy if each in ready]:
                kind, content = connection.recv()
                if kind == "error":
                    raise content
                if kind == "progress":
                    self._report(busy[connection], content)
                else:
                    outcomes[busy.pop(connection)] = content
        return outcomes


@contextlib.contextmanager
def _interrupts_blocked() -> Iterator[None]:
    """Children inherit the block, so Ctrl-C is the parent's to handle even while they are still importing."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    # Starting this helper of multiprocessing lifts any block, so it has to come first.
    resource_tracker.ensure_running()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


class _ParentGone(BaseException):
    """No OSError, which a simulation would take for a failing disk."""


def _serve(connection: Connection) -> None:
    def send(kind: str, content: object) -> None:
        try:
            connection.send((kind, content))
        except OSError:
            raise _ParentGone from None

    def receive() -> Any:
        try:
            return connection.recv()
        except (EOFError, OSError):
            raise _ParentGone from None

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with contextlib.suppress(_ParentGone):
        task = receive()
        while True:
            try:
                send("outcome", task(receive(), lambda steps: send("progress", steps)))
            except RegfleetError as error:
                send("error", error)
