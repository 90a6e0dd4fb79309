"""The live aggregator: the core, a signal source, the broker and a drift-free clock. It never waits for anyone."""

import logging
import math
import re
import time
from collections.abc import Callable

from aggregator.announcer import Announcer, will
from aggregator.core import AggregatorCore, Row
from aggregator.records.accounts import Accounts
from aggregator.records.journal import Journal
from aggregator.site_record import SiteRecord
from aggregator.sources import Sample, Source, TopicSignal
from common.bus import wire
from common.bus.endpoint import Endpoint
from common.bus.link import Incoming, Link
from common.bus.messages import Basepoint, FleetTelemetry, Status, Telemetry
from common.bus.process import Clock, ReasonLog
from common.bus.reasons import EXPLANATIONS
from common.bus.topics import Topics

MAX_SITES = 5000
# Every agent reports within this many steps, so by then another aggregator's sites have shown themselves.
_LISTEN_STEPS = 1.3
_SUMMARY_EVERY_S = 300.0
_GREET_EVERY_STEPS = 5

log = logging.getLogger(__name__)


class AggregatorService:
    def __init__(
        self,
        core: AggregatorCore,
        source: Source,
        journal: Journal | None,
        endpoint: Endpoint,
        topics: Topics,
        clock: Clock,
        admit_unlisted: bool = False,
    ) -> None:
        self.accounts = Accounts(core, source.day)
        self._core, self._source, self._journal, self._topics, self._clock = core, source, journal, topics, clock
        self._admit_unlisted = admit_unlisted
        subscriptions = [topics.telemetry("+"), topics.status("+"), topics.aggregator_status]
        subscriptions += [topics.signal] * isinstance(source, TopicSignal)
        subscriptions += [topics.basepoint] * core.settings.basepoint
        period_s = core.step_s / clock.speed
        self._link = Link(endpoint, f"aggregator-{core.boot}", subscriptions, will(topics, core.boot), period_s / 4)
        self._announcer = Announcer(self._link, topics, core.boot, source, core.bid_kw, period_s)
        self._drops = wire.Drops()
        self._fleet_log = ReasonLog(log, "Aggregator")
        self._site_logs: dict[str, ReasonLog] = {}
        self._announced = 0
        self._sample: Sample | None = None  # that of the step under way; None while standing by
        self._inherited: Basepoint | None = None
        self._other_until_s = self._summary_at_s = -math.inf
        self._processor_s = time.thread_time()

    def run(self, stop: Callable[[], bool]) -> None:
        """Serve until `stop()` or the end of a replay. However it ends, the sites are sent to zero."""
        step_s, tick = self._core.step_s, 0
        origin_s = self._clock() + _LISTEN_STEPS * step_s
        try:
            while not stop():
                self._listen(origin_s + tick * step_s)
                if (due := math.floor((self._clock() - origin_s) / step_s)) < tick:
                    continue
                if due > tick:
                    # After a stall, what piled up is read first, and the steps that were missed are not made up.
                    while self._listen(0.0) and self._clock() < origin_s + (due + 0.5) * step_s:
                        pass
                if (sample := self._source.sample(due, self._clock())) is None:
                    log.info("The signal has ended.")
                    break
                self._tick(sample, due)
                tick = due + 1
        finally:
            self._shut_down()

    def _listen(self, until_s: float) -> bool:
        messages = self._link.poll(self._clock.real_wait_s(until_s))
        if self._link.connections != self._announced:
            self._announced = self._link.connections
            self._announcer.status(online=True)
            if self._sample:
                self._announcer.basepoint(self._core, self._sample.time_s)
        for message in messages:
            try:
                if message.payload or not message.topic.endswith("status"):  # an empty one clears what was retained
                    self._receive(message, self._clock())
            except wire.BadMessage as error:
                self._drops.add(message.topic, error)
        return bool(messages)

    def _receive(self, message: Incoming, now_s: float) -> None:
        name, kind = self._topics.site_of(message.topic)
        if kind == "status":
            if name in self._core.sites and not (status := wire.decode(Status, message.payload)).online:
                self._core.sites[name].lose(status.boot)
        elif message.topic == self._topics.aggregator_status:
            self._hear_other(wire.decode(Status, message.payload), message.retained, now_s)
        elif message.topic == self._topics.basepoint:
            if (basepoint := wire.decode(Basepoint, message.payload)).aggregator_boot != self._core.boot:
                self._inherited = basepoint
        elif message.retained:
            raise wire.BadMessage("unexpected", "it was retained, so its age is unknown")
        elif kind == "telemetry":
            telemetry = wire.decode(Telemetry, message.payload)
            if telemetry.lock_step:
                raise wire.BadMessage("unexpected", "it comes from a simulation")
            self._site(name).hear(telemetry, now_s)
        elif isinstance(self._source, TopicSignal):
            self._source.receive(wire.decode_signal(message.payload), now_s)

    def _site(self, name: str) -> SiteRecord:
        if site := self._core.sites.get(name):
            return site
        if not self._admit_unlisted:
            raise wire.BadMessage("unexpected", "the fleet file does not list this site; see --admit-unlisted")
        if not re.fullmatch(r"[\w-]{1,64}", name, re.ASCII) or len(self._core.sites) >= MAX_SITES:
            raise wire.BadMessage("unexpected", f"a bad site name, or more than {MAX_SITES} sites")
        return self._core.admit(name)

    def _hear_other(self, status: Status, retained: bool, now_s: float) -> None:
        if not status.online:
            # Our own late will, or another's goodbye, has replaced our retained status.
            self._announcer.status(online=True)
        if status.boot != self._core.boot and not retained:
            self._other_until_s = now_s + 2 * _GREET_EVERY_STEPS * self._core.step_s if status.online else -math.inf

    def _tick(self, sample: Sample, tick: int) -> None:
        """End one step and begin the next. Setpoints go out first, since everything else can wait."""
        core, now_s = self._core, self._clock()
        ended = self._end_step(now_s)
        if core.rival(now_s):
            self._sample = None
            self._fleet_log.update(["two_aggregators", "standby"])
            if tick % _GREET_EVERY_STEPS == 0:
                self._announcer.status(online=True)  # so that the one in command knows of us
        else:
            if (earlier := self._inherited) and self._sample is None:
                core.basepoint.resume(earlier.previous_kw, earlier.basepoint_kw, earlier.time_s, sample.time_s)
            self._sample, self._inherited = sample, None
            for name, setpoint in core.begin_step(sample.value, sample.time_s, now_s).items():
                self._link.publish(self._topics.setpoint(name), wire.encode(setpoint))
            if core.announce:
                self._announcer.basepoint(core, sample.time_s)
        if ended:
            self._record(*ended)

    def _end_step(self, now_s: float) -> tuple[Row, FleetTelemetry] | None:
        if self._sample is None:
            return None
        row = self._core.end_step()
        holds = {
            "stale_signal": self._sample.stale,
            "two_aggregators": now_s < self._other_until_s,
            "results_not_saved": bool(self._journal and self._journal.failing),
        }
        busy_s, self._processor_s = time.thread_time() - self._processor_s, time.thread_time()
        reasons = [reason for reason, true in holds.items() if true]
        return row, self._announcer.overview(self._core, row, now_s, reasons, self._drops.total, busy_s)

    def _record(self, row: Row, overview: FleetTelemetry) -> None:
        self.accounts.add(row)
        self._announcer.score.add(row.signal, row.delivered_kw - row.basepoint_kw)
        if self._journal:
            self._journal.add(row)
            if self._clock() >= self._summary_at_s:
                self._summarise(self._journal)
        self._announcer.publish(overview)
        self._fleet_log.update(overview.reasons)
        for name, view in overview.sites.items():
            if name not in self._site_logs:
                self._site_logs[name] = ReasonLog(log, f"Site {name}")
            known = [reason for reason in (view.health, *view.reasons) if reason in EXPLANATIONS]
            self._site_logs[name].update(known)

    def _summarise(self, journal: Journal) -> None:
        self._summary_at_s = self._clock() + _SUMMARY_EVERY_S
        signal = {"source": self._source.name, "synthetic": self._source.synthetic}
        journal.summarise(self.accounts.summary() | {"signal": signal})

    def _shut_down(self) -> None:
        core, now_s = self._core, self._clock()
        ended = self._end_step(now_s)
        if self._sample:
            for name, setpoint in core.stop().items():
                self._link.publish(self._topics.setpoint(name), wire.encode(setpoint))
        if ended:
            self._record(*ended)
        self._announcer.status(online=False)
        self._link.close()
        if self._journal:
            self._summarise(self._journal)
            self._journal.close()
        core.close()
