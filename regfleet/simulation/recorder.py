"""Keeps a simulation's steps as arrays, and writes them to steps.csv and modules.csv as they come."""

import contextlib
import csv
import math
import tempfile
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from aggregator.core import Row
from aggregator.records import steps_file
from common.bus.messages import MODULE_STATE, Telemetry
from common.files.spreadsheet import as_text
from common.fleet.fleet import Fleet
from common.markets.signal import Signal, format_time
from common.numerics.arrays import FloatArray
from regfleet.simulation.result import History, Result

_MOST_SNAPSHOTS = 1800
_MOST_SNAPSHOT_RECORDS = 220_000
_LARGEST_IN_MEMORY_BYTES = 256 << 20


def _table(rows: int, columns: int) -> FloatArray:
    """A table of zeros. A large one lives in a temporary file, so that a long run cannot exhaust the memory."""
    if rows * columns * 8 <= _LARGEST_IN_MEMORY_BYTES:
        return np.zeros((rows, columns))
    with tempfile.TemporaryFile() as file:
        return np.asarray(np.memmap(file, np.float64, "w+", shape=(rows, columns)))


class Recorder(contextlib.ExitStack):
    """Closes its files on leaving the block, so an interrupted run keeps the rows that it finished."""

    def __init__(self, fleet: Fleet, signal: Signal, folder: Path | None, trace: bool) -> None:
        super().__init__()
        self._fleet, self._signal = fleet, signal
        self._names = [site.name for site in fleet.sites]
        modules = [f"{site.name}/{module.name}" for site in fleet.sites for module in site.modules]
        steps = len(signal)
        self._powers_kw = _table(steps, 3 + len(fleet.sites))
        self._module_kw = _table(steps, len(modules)) if trace else None
        self._stride = math.ceil(steps / max(min(_MOST_SNAPSHOTS, _MOST_SNAPSHOT_RECORDS // len(modules)), 2))
        snapshots = np.arange((steps - 1) % self._stride, steps, self._stride)
        self._history = History(snapshots, np.zeros((len(snapshots), len(modules)), MODULE_STATE))
        self._history_bytes = self._history.modules.view(np.uint8).reshape(-1).data
        self._format = steps_file.StepsFormat(self._names, signal.day)
        self._steps = self._open(folder / steps_file.NAME) if folder else None
        self._modules = self._open(folder / "modules.csv") if folder and trace else None
        self._module_line = "%s" + ",%.4f" * len(modules) + "\n"
        if self._steps:
            self._steps.write(self._format.header)
        if self._modules:
            csv.writer(self._modules, lineterminator="\n").writerow(["time", *map(as_text, modules)])

    def add(self, step: int, row: Row, answers: dict[str, Telemetry]) -> None:
        self._powers_kw[step] = (row.basepoint_kw, row.target_kw, row.delivered_kw, *row.site_kw)
        if self._steps:
            self._steps.write(self._format.line(row))
        snapshot = (len(self._powers_kw) - 1 - step) % self._stride == 0
        if not snapshot and self._module_kw is None:
            return
        states = b"".join([answers[name].modules for name in self._names])
        if snapshot:
            start = step // self._stride * len(states)
            self._history_bytes[start : start + len(states)] = states
        if self._module_kw is not None:
            self._module_kw[step] = np.frombuffer(states, MODULE_STATE)["power_kw"]
            if self._modules:
                time = format_time(row.time_s, self._signal.day)
                self._modules.write(self._module_line % (time, *self._module_kw[step].tolist()))

    def flush(self) -> None:
        for file in (self._steps, self._modules):
            if file:
                file.flush()

    def result(self, summary: dict[str, Any]) -> Result:
        basepoint_kw, target_kw, delivered_kw = self._powers_kw[:, :3].T
        return Result(
            self._fleet,
            self._signal,
            summary,
            basepoint_kw,
            target_kw,
            delivered_kw,
            self._powers_kw[:, 3:],
            self._module_kw,
            self._history,
        )

    def _open(self, path: Path) -> TextIO:
        return self.enter_context(path.open("x", encoding="utf-8", newline=""))
