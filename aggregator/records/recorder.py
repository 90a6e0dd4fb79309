"""What a live aggregator keeps of its steps: the accounts, the log's files if it has a folder, and its own log."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from aggregator.core import AggregatorCore
from aggregator.records import events
from aggregator.records.accounts import Accounts
from aggregator.records.cycles import CycleCount, Nameplate
from aggregator.records.events import Changes, Event, standing
from aggregator.records.journal import Journal
from aggregator.records.learned import learned
from aggregator.row import Row
from aggregator.sources import Sample, Source
from common.bus.messages import Basepoint, FleetTelemetry
from common.bus.process import ReasonLog
from common.bus.reasons import EXPLANATIONS
from common.markets.energy.rule import Trade

_SUMMARY_EVERY_S, _SUMMARY_AT_MOST_EVERY_STEPS = 300.0, 150

log = logging.getLogger(__name__)


class Recorder:
    """`booked` is the last basepoint that an earlier run announced. Its trades still bind."""

    def __init__(
        self,
        core: AggregatorCore,
        source: Source,
        journal: Journal | None,
        modules: Mapping[str, Sequence[str]],
        nameplates: Mapping[str, Sequence[Nameplate]],
    ) -> None:
        self.accounts = Accounts(core, source.label)
        self.booked = journal.booked if journal else None
        self._core, self._source, self._journal, self._modules = core, source, journal, modules
        self._cycles = CycleCount(nameplates)
        self._changes, self._in_command = Changes(), False
        self._status = events.StatusChanges()
        self._logs = {"": ReasonLog(log, "Aggregator")}
        self._summary_at_s = -math.inf
        self._set_aside = events.SetAside()

    @property
    def failing(self) -> bool:
        return bool(self._journal and self._journal.failing)

    def step(self, row: Row, overview: FleetTelemetry, now_s: float) -> None:
        if journal := self._journal:
            if turns := journal.turns(row.time_s):
                self._summarise(journal, now_s)
            if turns or not self._in_command:
                journal.note(*standing(row.time_s, overview))
                self._status.forget()
            self._cycles.begin(self._core.sites)
            journal.add(_in_columns(row, list(overview.sites), journal.lines.names))
            journal.note(*self._changes.since_last(row.time_s, overview.reasons, overview.sites))
            journal.note(*self._status.since_last(row.time_s, overview), *self._set_aside.due(row.time_s))
        self._in_command = True
        self.accounts.add(row)
        if journal and now_s >= self._summary_at_s:
            self._summarise(journal, now_s)
        self._logs[""].update(overview.reasons)
        for name, view in overview.sites.items():
            if name not in self._logs:
                self._logs[name] = ReasonLog(log, f"Site {name}")
            self._logs[name].update(reason for reason in (view.health, *view.reasons) if reason in EXPLANATIONS)

    def stand_by(self, time_s: float) -> None:
        reasons, self._in_command = ["two_aggregators", "standby"], False
        self._logs[""].update(reasons)
        self.note(self._changes.since_last(time_s, reasons, {}))

    def note(self, happened: Sequence[Event]) -> None:
        if self._journal:
            self._journal.note(*happened)

    def set_aside(self, site: str, what: str) -> None:
        self._set_aside.add(site, what)

    def clock_step(self, sample: Sample) -> None:
        told = events.clock_step(sample.time_s - sample.clock_step_s, sample.time_s, self._source.label)
        log.warning("%s", told[0].text)
        self.note(told)

    def book(self, announced: Basepoint, trade: Trade | None) -> None:
        if self._journal:
            self._journal.book(announced)
            if trade:
                self._journal.trade(trade)

    def close(self) -> None:
        if self._journal:
            self._summarise(self._journal, math.inf)
            self._journal.close()

    def _summarise(self, journal: Journal, now_s: float) -> None:
        self._summary_at_s = now_s + max(_SUMMARY_EVERY_S, _SUMMARY_AT_MOST_EVERY_STEPS * self._core.step_s)
        signal = {"source": self._source.name, "synthetic": self._source.synthetic}
        self._cycles.take(self._core.sites)
        summary = self.accounts.summary() | {"signal": signal, "learned": learned(self._core.sites, self._modules)}
        self._cycles.enter(summary)
        journal.summarise(summary)


def _in_columns(row: Row, sites: list[str], columns: list[str]) -> Row:
    """A site that was forgotten keeps its column, and one that was admitted has none."""
    if sites[: len(columns)] == columns:
        return row
    powers_kw = dict(zip(sites, row.site_kw, strict=False))
    return replace(row, site_kw=[powers_kw.get(name, 0.0) for name in columns])
