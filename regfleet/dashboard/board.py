"""What the dashboard has heard, and when. It has no I/O and no clock, and its memory is bounded."""

import math
import threading
from collections import deque
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from aggregator.records.cycles import Nameplate, told
from aggregator.sites.plausibility import PlausibilityCheck
from aggregator.status.sites import SiteReport
from aggregator.status.supervisor import Supervisor
from common.bus import wire
from common.bus.link import Incoming
from common.bus.messages import LEARNED_STATE, MAX_SITE_MODULES, MODULE_STATE, FleetTelemetry, Status, Telemetry
from common.bus.reasons import HEALTH_STATES
from common.bus.topics import Topics
from common.numerics.arrays import FloatArray, Records

MAX_SITES = 10_000
MAX_MODULES = 200_000
_LONGEST_NAME = 64
_MOST_POINTS = 600
# Stored energy moves slowly, so it is kept for one step in so many, and for that much longer.
STORE_EVERY_STEPS = 30
_STALE_PERIODS = 3
_USUAL_PERIOD_S, _LONGEST_PERIOD_S = 2.0, 3600.0
# However fast a rehearsal runs, a busy machine may pause for a second or two.
_LEAST_STALE_S = 3.0
_EVICT_EVERY_S = 1.0
_SHOWN_STATE = np.dtype([("power_kw", "f4"), ("soc", "f4"), ("flags", "f4")])
_SHOWN_LEARNED = np.dtype([(name, "f4") for name in LEARNED_STATE.names or ()])


class Point(NamedTuple):
    heard_s: float
    time: str
    due_kw: float | None
    delivered_kw: float
    estimated: bool
    frequency_hz: float | None
    after_gap: bool


class StorePoint(NamedTuple):
    heard_s: float
    stored_kwh: float | None
    low_kwh: float | None
    high_kwh: float | None
    after_gap: bool


@dataclass
class Speaker:
    """The process that speaks for a site or as the aggregator. A rival is heard only once this one falls silent."""

    boot: str = ""
    number: int = -1
    heard_s: float = -math.inf
    offline: bool = False
    finished: bool = False

    def yields_to(self, boot: str, number: int, now_s: float, stale_s: float) -> bool:
        return number > self.number and not self.finished if boot == self.boot else not self.fresh(now_s, stale_s)

    def fresh(self, now_s: float, stale_s: float) -> bool:
        return not self.offline and now_s - self.heard_s <= stale_s

    def age_s(self, now_s: float) -> float | None:
        return now_s - self.heard_s if self.boot else None

    def take(self, status: Status) -> None:
        """A will counts only for its own boot. Only telemetry brings a process that was heard back to life."""
        if not self.boot:
            self.offline, self.finished = not status.online, status.finished
        elif status.boot == self.boot and not status.online:
            self.offline, self.finished = True, status.finished


@dataclass
class SiteState:
    speaker: Speaker = field(default_factory=Speaker)
    telemetry: Telemetry | None = None
    modules: Records = field(default_factory=lambda: np.zeros(0, _SHOWN_STATE))
    module_names: list[str] = field(default_factory=list)
    learned: Records = field(default_factory=lambda: np.zeros(0, _SHOWN_LEARNED))  # a row for each module, or none
    throughput_kwh: FloatArray = field(default_factory=lambda: np.zeros(0))  # of each module
    nameplates: list[Nameplate] = field(default_factory=list)
    certificate_expires_s: float | None = None
    plausibility: PlausibilityCheck = field(default_factory=PlausibilityCheck)

    @property
    def names(self) -> list[str]:
        """A name for each of `modules`. They are numbered until the agent's status has told their names."""
        count = len(self.modules)
        return self.module_names if len(self.module_names) == count else [f"#{i + 1}" for i in range(count)]

    @property
    def healths(self) -> list[str]:
        """Each module's, or none if the agent is too old to tell. A state of a later release is "unknown"."""
        told = self.telemetry.module_health if self.telemetry else b""
        return [HEALTH_STATES[number] if number < len(HEALTH_STATES) else "unknown" for number in told]

    @property
    def report(self) -> SiteReport | None:
        return SiteReport(self.telemetry, self.modules, self.module_names) if self.telemetry else None

    @property
    def size(self) -> int:
        return max(len(self.modules), len(self.module_names))


class Board:
    """Hold `lock` to feed it or to read it. Times are seconds on one monotonic clock.

    A dashboard that is `in_simulation` ends with that simulation.
    """

    def __init__(self, topics: Topics, broker: str, in_simulation: bool = False) -> None:
        self.in_simulation = in_simulation
        self.lock = threading.Lock()
        self.broker = broker
        self.broker_problem = "no answer yet"  # empty while connected
        self.subscriptions = [
            topics.aggregator_telemetry,
            topics.aggregator_status,
            topics.telemetry("+"),
            topics.status("+"),
        ]
        self.aggregator = Speaker()
        self.fleet: FleetTelemetry | None = None
        self.points: deque[Point] = deque(maxlen=_MOST_POINTS)
        self.store_points: deque[StorePoint] = deque(maxlen=_MOST_POINTS // 2)
        self.certificates_expire_s: dict[str, float] = {}  # those that the dashboard itself uses
        self.sites: dict[str, SiteState] = {}
        self.drops = wire.Drops()
        self._topics, self._supervisor = topics, Supervisor()
        self._modules = self._steps = 0
        self._evict_at_s = -math.inf

    @property
    def period_s(self) -> float:
        return min(self.fleet.period_s, _LONGEST_PERIOD_S) if self.fleet else _USUAL_PERIOD_S

    @property
    def stale_s(self) -> float:
        """The age beyond which a message no longer tells of the present."""
        return max(_STALE_PERIODS * self.period_s, _LEAST_STALE_S)

    def fresh(self, speaker: Speaker, now_s: float) -> bool:
        return not self.broker_problem and speaker.fresh(now_s, self.stale_s)

    def hear(self, message: Incoming, now_s: float) -> None:
        try:
            self._route(message, now_s)
        except wire.BadMessage as error:
            self.drops.add(message.topic, error)

    def _route(self, message: Incoming, now_s: float) -> None:
        topic, payload, retained = message
        name, leaf = self._topics.site_of(topic)
        if not payload and topic.endswith("/status"):
            # An empty message clears a retained status, which is how an operator retires a site.
            self._forget(name)
        elif retained and not topic.endswith("/status"):
            raise wire.BadMessage("unexpected", "it was retained, so its age is unknown")
        elif topic == self._topics.aggregator_telemetry:
            self._hear_fleet(wire.decode(FleetTelemetry, payload), now_s)
        elif topic == self._topics.aggregator_status:
            self.aggregator.take(wire.decode(Status, payload))
        elif not 0 < len(name) <= _LONGEST_NAME:
            raise wire.BadMessage("unexpected", f"a site's name has 1 to {_LONGEST_NAME} characters")
        elif leaf == "telemetry":
            self._hear_site(name, wire.decode(Telemetry, payload), now_s)
        else:
            self._hear_status(name, wire.decode(Status, payload), now_s)

    def _hear_fleet(self, fleet: FleetTelemetry, now_s: float) -> None:
        speaker = self.aggregator
        if speaker.yields_to(fleet.aggregator_boot, fleet.step, now_s, self.stale_s):
            if not fleet.status:
                self._supervisor.assess(fleet, self._reports(fleet), fleet.period_s)
            estimated = any(site.estimated and site.power_kw for site in fleet.sites.values())
            after_gap = not speaker.fresh(now_s, self.stale_s)
            powers_kw = fleet.due_kw, fleet.delivered_kw
            self.points.append(Point(now_s, fleet.time, *powers_kw, estimated, fleet.frequency_hz, after_gap))
            self._steps = 0 if after_gap else self._steps + 1
            if self._steps % STORE_EVERY_STEPS == 0:
                band_kwh = fleet.stored_low_kwh, fleet.stored_high_kwh
                self.store_points.append(StorePoint(now_s, fleet.stored_kwh, *band_kwh, after_gap))
            self.fleet, self.aggregator = fleet, Speaker(fleet.aggregator_boot, fleet.step, now_s)

    def _reports(self, fleet: FleetTelemetry) -> dict[str, SiteReport]:
        return {name: report for name, site in self.sites.items() if name in fleet.sites and (report := site.report)}

    def _hear_site(self, name: str, telemetry: Telemetry, now_s: float) -> None:
        rows = np.frombuffer(telemetry.modules, MODULE_STATE)
        if len(rows) > MAX_SITE_MODULES:
            raise wire.BadMessage("oversized", f"more than {MAX_SITE_MODULES} modules")
        if len(telemetry.learned) not in (0, len(rows) * LEARNED_STATE.itemsize):
            raise wire.BadMessage("invalid", "the learned values are not a row for each module")
        site = self.sites.get(name) or SiteState()
        if impossible := site.plausibility.impossible_reading(telemetry):
            raise wire.BadMessage("invalid", f"it states {impossible}")
        if site.speaker.yields_to(telemetry.agent_boot, telemetry.number, now_s, self.stale_s):
            modules = rows[["power_kw", "soc", "flags"]].astype(_SHOWN_STATE)
            learned = np.frombuffer(telemetry.learned, LEARNED_STATE).astype(_SHOWN_LEARNED)
            telemetry.modules = telemetry.charge.offer = telemetry.discharge.offer = b""
            telemetry.learned = telemetry.curve = b""
            if len(telemetry.module_health) != len(rows):
                telemetry.module_health = b""
            if len(telemetry.day_cycles) != 8 * len(rows):
                telemetry.day_cycles = b""
            site = replace(site, throughput_kwh=rows["throughput_kwh"].copy())
            speaker = Speaker(telemetry.agent_boot, telemetry.number, now_s)
            self._keep(
                name, replace(site, speaker=speaker, telemetry=telemetry, modules=modules, learned=learned), now_s
            )

    def _hear_status(self, name: str, status: Status, now_s: float) -> None:
        site = self.sites.get(name) or SiteState()
        site.speaker.take(status)
        # A will names no modules, and may name no certificate.
        expires_s = status.certificate_expires_s or (None if status.online else site.certificate_expires_s)
        names = status.modules or site.module_names
        site = replace(site, nameplates=told(status)) if status.online else site
        self._keep(name, replace(site, module_names=names, certificate_expires_s=expires_s), now_s)

    def _keep(self, name: str, site: SiteState, now_s: float) -> None:
        if not self._fits(name, site) and now_s >= self._evict_at_s:
            self._evict_at_s = now_s + _EVICT_EVERY_S
            members = self.fleet.sites if self.fleet else {}
            for other, state in list(self.sites.items()):
                if other not in members and not state.speaker.fresh(now_s, self.stale_s):
                    self._forget(other)
        if not self._fits(name, site):
            raise wire.BadMessage("oversized", f"the dashboard holds {MAX_SITES} sites and {MAX_MODULES} modules")
        self._forget(name)
        self.sites[name] = site
        self._modules += site.size

    def _fits(self, name: str, site: SiteState) -> bool:
        if held := self.sites.get(name):
            return self._modules - held.size + site.size <= MAX_MODULES
        return len(self.sites) < MAX_SITES and self._modules + site.size <= MAX_MODULES

    def _forget(self, name: str) -> None:
        if held := self.sites.pop(name, None):
            self._modules -= held.size
