"""The live aggregator: the core, a signal source, the broker and a drift-free clock. It never waits for anyone."""

import functools
import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from aggregator.commands.bid import check_bid
from aggregator.commands.channel import CommandChannel
from aggregator.commands.handler import CommandHandler, FleetState
from aggregator.commands.limit import limit_remarks
from aggregator.commands.replay_guard import ReplayGuard
from aggregator.core import AggregatorCore
from aggregator.headroom import DEFAULT_MINUTES
from aggregator.live_schedule import LiveSchedule
from aggregator.publisher import Publisher, will
from aggregator.records.events import Event
from aggregator.records.journal import Journal
from aggregator.records.recorder import Recorder
from aggregator.row import Row
from aggregator.sites.registry import SiteRegistry
from aggregator.sources import Sample, Source, TopicSignal
from common.bus import wire
from common.bus.certificates import chain_expiry_s, expiry_s
from common.bus.endpoint import Endpoint
from common.bus.link import Incoming, Link
from common.bus.messages import Basepoint, FleetTelemetry, Setpoint, Status, Telemetry
from common.bus.process import Clock
from common.bus.topics import Topics
from common.fleet.fleet import Fleet

# Every agent reports within this many steps, so by then another aggregator's sites have shown themselves.
_LISTEN_STEPS = 1.3
# A standby says that it is there this often, and is missed after two. That is 20 s, as for MQTT's own keepalive.
_GREET_EVERY_STEPS = 5

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ServiceConfig:
    """What the aggregator sells, with which fleet, and where it keeps its log."""

    fleet: Fleet
    source: Source
    schedule: LiveSchedule
    journal: Journal | None = None
    admit_unlisted: bool = False
    hold_minutes: float = DEFAULT_MINUTES


class AggregatorService:
    def __init__(
        self, core: AggregatorCore, config: ServiceConfig, endpoint: Endpoint, topics: Topics, clock: Clock
    ) -> None:
        source, period_s = config.source, core.step_s / clock.speed
        self._core, self._source, self._schedule, self._topics, self._clock = (
            core,
            source,
            config.schedule,
            topics,
            clock,
        )
        # The orders come first, so that they are known before any site can be commanded.
        subscriptions = [topics.orders, topics.basepoint, topics.aggregator_status, topics.command]
        subscriptions += [topics.telemetry("+"), topics.status("+")] + [topics.signal] * isinstance(source, TopicSignal)
        self._link = Link(endpoint, f"aggregator-{core.boot}", subscriptions, will(topics, core.boot), period_s / 4)
        self._publisher = Publisher(
            self._link, topics, core.boot, source, period_s=period_s, hold_minutes=config.hold_minutes
        )
        self._registry = SiteRegistry(core, config.fleet, config.admit_unlisted)
        self._recorder = Recorder(core, source, config.journal, core.modules, self._registry.nameplates)
        bid_check = functools.partial(check_bid, core, config.fleet, config.hold_minutes)
        handler = CommandHandler(bid_check, source.label, functools.partial(limit_remarks, core))
        self._guard = ReplayGuard(period_s, lambda: clock() / clock.speed)
        folder = config.journal.folder if config.journal else None
        self._commands = CommandChannel(handler, self._link, topics, core.boot, self._guard, folder)
        self._expires_s = {"aggregator": chain_expiry_s(endpoint.cert_file), "authority": expiry_s(endpoint.ca_file)}
        self._drops = wire.Drops()
        self._announced = 0
        self._sample: Sample | None = None  # that of the step under way; None while standing by
        self._standing_by = False
        self._inherited: Basepoint | None = self._recorder.booked  # another's word on the baseline, not yet answered
        self._ordered_from: tuple[object, object] = (None, None)
        self._other_until_s = -math.inf
        self._processor_s = time.thread_time()

    def run(self, stop: Callable[[], bool]) -> None:
        """Serve until `stop()` or the end of a replay, and then stop the sites."""
        step_s, tick, crashed, finished = self._core.step_s, 0, True, False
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
                    finished = True
                    break
                if not tick:
                    self._recorder.note(
                        [Event(sample.time_s, "start", "", "", f"Selling {self._schedule.describe()}.")]
                    )
                if sample.clock_step_s:
                    self._recorder.clock_step(sample)
                self._tick(sample, due)
                tick = due + 1
            crashed = False
        finally:
            # Sites that answer frequency go on by themselves until the standby, or our restart, takes over.
            relieved = crashed or self._clock() < self._other_until_s
            self._shut_down(zero=not (relieved and self._core.plan.curve), finished=finished)

    def _listen(self, until_s: float) -> bool:
        messages = self._link.poll(self._clock.real_wait_s(until_s))
        if self._link.connections != self._announced:
            self._announced = self._link.connections
            self._publisher.status(online=True)
            self._commands.reconnected()
            if self._sample:
                self._publisher.basepoint(self._core, self._sample.time_s)
        for message in messages:
            try:
                self._receive(message, self._clock())
            except wire.BadMessage as error:
                self._drops.add(message.topic, error)
        return bool(messages)

    def _receive(self, message: Incoming, now_s: float) -> None:
        topics, topic = self._topics, message.topic
        name, kind = topics.site_of(topic)
        if kind == "telemetry" or topic == topics.signal:
            self._hear_fresh(name, message, now_s)
        elif topic in (topics.command, topics.orders):
            self._commands.receive(message)
        elif not message.payload:  # it clears what was retained
            return
        elif kind == "status":
            self._registry.hear_status(name, message.payload)
        elif topic == topics.aggregator_status:
            self._hear_other(wire.decode(Status, message.payload), message.retained, now_s)
        elif (basepoint := wire.decode(Basepoint, message.payload)).aggregator_boot != self._core.boot:
            self._inherited = basepoint

    def _hear_fresh(self, site: str, message: Incoming, now_s: float) -> None:
        if message.retained:
            raise wire.BadMessage("unexpected", "it was retained, so its age is unknown")
        if site:
            telemetry = wire.decode(Telemetry, message.payload)
            if telemetry.lock_step:
                raise wire.BadMessage("unexpected", "it comes from a simulation")
            if impossible := self._registry.hear_telemetry(site, telemetry, now_s):
                self._recorder.set_aside(site, impossible)
                raise wire.BadMessage("invalid", f"it states {impossible}")
        elif isinstance(self._source, TopicSignal):
            self._source.receive(wire.decode_signal(message.payload), now_s)

    def _hear_other(self, status: Status, retained: bool, now_s: float) -> None:
        if not status.online:
            # Our own late will, or another's goodbye, has replaced our retained status.
            self._publisher.status(online=True)
        if status.boot != self._core.boot and not retained:
            self._other_until_s = now_s + 2 * _GREET_EVERY_STEPS * self._core.step_s if status.online else -math.inf

    def _tick(self, sample: Sample, tick: int) -> None:
        """End one step and begin the next. Setpoints go out first, since everything else can wait."""
        core, now_s = self._core, self._clock()
        ended = self._end_step(now_s)
        events = self._schedule.poll(sample.time_s)
        # With no broker a standby hears no sites, which says nothing of the one in command.
        self._standing_by = bool(core.rival(now_s)) or (self._standing_by and not self._link.connected)
        if self._standing_by:
            self._sample = None
            self._commands.apply(None)
            if tick % _GREET_EVERY_STEPS == 0:
                self._publisher.status(online=True)  # so that the one in command knows of us
        else:
            events += self._take_orders(sample.time_s, now_s)
            self._begin_step(sample, now_s)
        if ended:
            self._record(*ended, now_s)
        if self._standing_by:
            self._recorder.stand_by(sample.time_s)
        self._recorder.note(events)
        self._commands.confirm()

    def _take_orders(self, time_s: float, now_s: float) -> list[Event]:
        core, registry, handler = self._core, self._registry, self._commands.handler
        schedule = self._schedule.schedule(time_s)
        events = self._commands.apply(FleetState(time_s, schedule, core.sites, registry.heard(now_s), core.modules))
        for name in registry.forget(handler.standing.forgotten, now_s):
            self._link.publish(self._topics.status(name), b"", retain=True)
        if self._ordered_from != (handler.standing, schedule):
            self._ordered_from, core.orders = (handler.standing, schedule), handler.orders(schedule)
        return events

    def _begin_step(self, sample: Sample, now_s: float) -> None:
        core, earlier = self._core, self._inherited
        if earlier and self._sample is None:
            if earlier.state:
                core.plan.resume(earlier.state, sample.time_s)
            else:
                core.plan.resume_basepoint(earlier.previous_kw, earlier.basepoint_kw, earlier.time_s, sample.time_s)
        self._sample, self._inherited = sample, None
        self._send(core.begin_step(sample.value, sample.time_s, now_s))
        if (core.announce or earlier) and (announced := self._publisher.basepoint(core, sample.time_s)):
            self._recorder.book(announced, core.plan.booked)

    def _send(self, setpoints: dict[str, Setpoint]) -> None:
        for name, setpoint in setpoints.items():
            self._link.publish(self._topics.setpoint(name), wire.encode(setpoint))

    def _end_step(self, now_s: float) -> tuple[Row, FleetTelemetry] | None:
        if self._sample is None:
            return None
        core, standing = self._core, self._commands.handler.standing
        row = core.end_step()
        row.connections = core.connections(row.estimated)
        holds = {
            "stale_signal": self._sample.stale and not core.plan.curve and row.bid_kw > 0,
            "two_aggregators": now_s < self._other_until_s,
            "results_not_saved": self._recorder.failing or self._commands.failing,
            "schedule_refused": self._schedule.refused,
        }
        busy_s, self._processor_s = time.thread_time() - self._processor_s, time.thread_time()
        reasons = [reason for reason, true in holds.items() if true]
        score = self._recorder.accounts.scorecard.last_hour()
        overview = self._publisher.overview(core, row, now_s, score, reasons, self._drops.total, busy_s)
        overview.bid_by_command = standing.bid_kw is not None
        overview.max_import_kw, overview.max_export_kw = standing.max_import_kw, standing.max_export_kw
        overview.forgotten = [name for name in standing.forgotten if name not in core.sites]
        expires_s = self._expires_s | {"broker": self._link.broker_expires_s} | self._registry.certificates_expire_s()
        overview.certificates_expire_s = {name: at_s for name, at_s in expires_s.items() if at_s is not None}
        return row, overview

    def _record(self, row: Row, overview: FleetTelemetry, now_s: float) -> None:
        self._publisher.publish(overview)
        self._guard.published(overview.step)
        self._recorder.step(row, overview, now_s)

    def _shut_down(self, zero: bool, finished: bool) -> None:
        core, now_s = self._core, self._clock()
        ended = self._end_step(now_s)
        if self._sample and zero:
            self._send(core.stop(now_s))
        if ended:
            # A site that has had no time to answer would stand in the log as an outage.
            if self._registry.heard(now_s).isdisjoint(ended[0].estimated):
                self._record(*ended, now_s)
            self._recorder.note([Event(ended[0].time_s, "stop", "", "", "The aggregator has stopped.")])
        self._publisher.status(online=False, finished=finished)
        self._link.close()
        self._recorder.close()
        self._schedule.close()
        core.close()
