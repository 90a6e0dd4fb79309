"""Keeps a simulation's samples as arrays, and writes them to steps.csv, modules.csv and trades.csv as they come."""

import contextlib
import csv
import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

import numpy as np

from aggregator.records import connection, steps_file
from aggregator.row import Row
from common.bus.messages import MODULE_STATE, Telemetry
from common.files.spreadsheet import as_text
from common.markets.energy.rule import Trade
from common.markets.frequency import Frequency
from common.markets.scorecard import Scorecard
from regfleet.simulation.columns import Columns
from regfleet.simulation.result import History, Result

if TYPE_CHECKING:
    from regfleet.simulation.job import Job

_MOST_SNAPSHOTS = 1800
_MOST_SNAPSHOT_RECORDS = 220_000
_ALWAYS = ("basepoint_kw", "target_kw", "delivered_kw", "bid_kw", "soc")
_ON_FREQUENCY = ("signal", "stored_kwh", "stored_low_kwh", "stored_high_kwh")


class Recorder(contextlib.ExitStack):
    """Closes its files on leaving the block, so an interrupted run keeps the rows that it finished."""

    def __init__(self, job: "Job", folder: Path | None) -> None:
        super().__init__()
        self._job, self._folder, self._label = job, folder, job.signal.label
        self._names = [site.name for site in job.fleet.sites]
        modules = [f"{site.name}/{module.name}" for site in job.fleet.sites for module in site.modules]
        self._local = isinstance(job.signal, Frequency)
        self._kept = _ALWAYS + _ON_FREQUENCY * self._local
        self._connected = list(job.loads.by_site)
        self._connections = [self.enter_context(Columns(0, len(connection.COLUMNS))) for _ in self._connected]
        self._columns = self.enter_context(Columns(len(self._kept), len(self._names)))
        self._module_kw = self.enter_context(Columns(0, len(modules))) if job.trace else None
        samples = len(job.signal)
        stride = math.ceil(samples / max(min(_MOST_SNAPSHOTS, _MOST_SNAPSHOT_RECORDS // len(modules)), 2))
        snapshots = np.arange((samples - 1) % stride, samples, stride)
        self._snapshot_steps, self._due = snapshots, [math.inf, *reversed(snapshots.tolist())]
        self._snapshots: list[bytes] = []
        self._format = steps_file.StepsFormat(self._names, self._label, connected=self._connected)
        self._steps = self._open(steps_file.NAME, self._format.header)
        self._modules = self._open("modules.csv", "") if job.trace else None
        self._module_line = "%s" + ",%.4f" * len(modules) + "\n"
        if self._modules:
            csv.writer(self._modules, lineterminator="\n").writerow(["time", *map(as_text, modules)])
        self._trades: list[Trade] = []
        self._trades_file = self._open(steps_file.TRADES, steps_file.TRADES_HEADER) if self._local else None

    def add(self, row: Row) -> None:
        numbers = [row.basepoint_kw, row.target_kw, row.delivered_kw, row.bid_kw, row.soc]
        if self._local:
            numbers += row.signal, row.stored_kwh, row.stored_low_kwh, row.stored_high_kwh
        self._columns.add(numbers + row.site_kw)
        if row.connections:
            for name, columns in zip(self._connected, self._connections, strict=True):
                columns.add(row.connections[name])
        if self._steps:
            self._steps.write(self._format.line(row))

    def add_modules(self, time_s: float, module_kw: list[float]) -> None:
        assert self._module_kw is not None
        self._module_kw.add(module_kw)
        if self._modules:
            self._modules.write(self._module_line % (self._label(time_s), *module_kw))

    def add_trade(self, trade: Trade) -> None:
        if trade.power_kw:
            self._trades.append(trade)
            self._trades_file = self._trades_file or self._open(steps_file.TRADES, steps_file.TRADES_HEADER)
            if self._trades_file:
                self._trades_file.write(steps_file.trade_line(trade, self._label))

    def end_step(self, samples: int, answers: Mapping[str, Telemetry]) -> None:
        """Take the snapshots that are due once this many samples are done."""
        while self._due[-1] < samples:
            self._due.pop()
            self._snapshots += [answers[name].modules for name in self._names]

    def flush(self) -> None:
        for file in (self._steps, self._modules, self._trades_file):
            if file:
                file.flush()

    def result(self, summary: dict[str, Any], scorecard: Scorecard) -> Result:
        singles, site_kw = self._columns.arrays()
        columns, given = dict(zip(self._kept, singles, strict=True)), self._job.signal
        states = np.frombuffer(bytearray().join(self._snapshots), MODULE_STATE)
        return Result(
            fleet=self._job.fleet,
            signal=given.as_signal(columns.pop("signal")) if isinstance(given, Frequency) else given,
            summary=summary,
            site_kw=site_kw,
            module_kw=None if self._module_kw is None else self._module_kw.arrays()[1],
            history=History(self._snapshot_steps, states.reshape(len(self._snapshot_steps), -1)),
            frequency_hz=given.hz if isinstance(given, Frequency) else None,
            trades=self._trades,
            schedule=self._job.sold,
            scorecard=scorecard,
            connections={
                name: connection.ConnectionCourse(*own.arrays()[1].T)
                for name, own in zip(self._connected, self._connections, strict=True)
            },
            **columns,
        )

    def _open(self, name: str, header: str) -> TextIO | None:
        if self._folder is None:
            return None
        file = self.enter_context((self._folder / name).open("x", encoding="utf-8", newline=""))
        file.write(header)
        return file
