"""A simulation through a broker: this process is the aggregator, and each site is a process of its own."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterator

from aggregator.core import AggregatorCore
from aggregator.publisher import Publisher, will
from aggregator.row import Row
from aggregator.sources import Replay
from bess_agent.lock_step import Answer, Trail
from common.bus import wire
from common.bus.endpoint import Endpoint
from common.bus.link import Link
from common.bus.messages import Setpoint, Status, Telemetry, new_boot
from common.bus.topics import Topics
from common.errors import InputError, RunError
from common.markets.scorecard import Scorecard
from regfleet.hosting.broker import Kind, running_broker
from regfleet.simulation.children import Children
from regfleet.simulation.job import Job
from regfleet.simulation.site_process import Orders

MAX_SITES = 64
_CONNECT_TIMEOUT_S = 5.0
_RESEND_S = 1.0
_START_TIMEOUT_S = 300.0
_ANSWER_TIMEOUT_S = 30.0
_SOLVER_TIMEOUT_S = 1800.0
_UNPACED_OVERVIEW_S = 0.5

log = logging.getLogger(__name__)


class OverBroker:
    """An Exchange over MQTT. It waits for every site, matches on the step and resends what goes unanswered."""

    def __init__(self, job: Job, endpoint: Endpoint, topics: Topics, speed: float | None) -> None:
        self.boot, self.endpoint, self.topics = new_boot(), endpoint, topics
        self.agent_boots = {site.name: new_boot() for site in job.fleet.sites}
        self.checks: list[Callable[[], None]] = []
        self._link = Link(endpoint, f"aggregator-{self.boot}", [topics.telemetry("+")], will(topics, self.boot))
        self._names = {topics.telemetry(name): name for name in self.agent_boots}
        self._drops = wire.Drops()
        self._timeout_s = _ANSWER_TIMEOUT_S if job.fleet.settings.solver == "builtin" else _SOLVER_TIMEOUT_S
        self._pace_s = job.pace.step_s / speed if speed else 0.0
        period_s = self._pace_s or _UNPACED_OVERVIEW_S
        self._publisher = Publisher(self._link, topics, self.boot, Replay(job.signal), period_s=period_s)
        self._due_s, self._last_step, self._finished = 0.0, len(job.pace.firsts) - 2, False
        self._trails: dict[str, Trail] = {}

    def greet(self) -> dict[str, Telemetry]:
        greetings = self._collect(-1, {}, _START_TIMEOUT_S)
        self._publisher.status(online=True)
        self._due_s = time.monotonic()
        return greetings

    def answer(self, setpoints: dict[str, Setpoint], step: int) -> dict[str, Telemetry]:
        return self._collect(step, setpoints, self._timeout_s)

    def trails(self) -> list[Trail]:
        return [self._trails[name] for name in self.agent_boots]

    def publish(self, core: AggregatorCore, row: Row, scorecard: Scorecard) -> None:
        publisher = self._publisher
        if core.announce:
            publisher.basepoint(core, row.time_s)
        if self._pace_s or time.monotonic() >= self._due_s:
            now_s = (core.step + 1) * core.step_s
            publisher.publish(publisher.overview(core, row, now_s, scorecard.last_hour(), dropped=self._drops.total))
            self._due_s = self._due_s + self._pace_s if self._pace_s else time.monotonic() + _UNPACED_OVERVIEW_S
        if core.step == self._last_step:  # at once, or viewers would take the writing of the report for a silence
            self._finished = True
            publisher.status(online=False, finished=True)
        while self._pace_s and (wait_s := self._due_s - time.monotonic()) > 0:
            self._link.poll(wait_s)

    def close(self) -> None:
        self._publisher.status(online=False, finished=self._finished)
        self._link.close()

    def _collect(self, step: int, setpoints: dict[str, Setpoint], timeout_s: float) -> dict[str, Telemetry]:
        answers: dict[str, Telemetry] = {}
        began_s = resend_at_s = connected_s = time.monotonic()
        while len(answers) < len(self._names):
            if (now_s := time.monotonic()) >= resend_at_s:
                resend_at_s = now_s + _RESEND_S
                unanswered = (name for name in setpoints if name not in answers)
                self._link.publish_all(
                    (self.topics.setpoint(name), wire.encode(setpoints[name])) for name in unanswered
                )
            for message in self._link.poll(0.1, most=len(self._names) - len(answers)):
                try:
                    telemetry, name = wire.decode(Answer, message.payload), self._names.get(message.topic, "")
                except wire.BadMessage as error:
                    self._drops.add(message.topic, error)
                    continue
                if telemetry.step == step and telemetry.agent_boot == self.agent_boots.get(name):
                    answers[name] = telemetry
                    if telemetry.trail:
                        self._trails[name] = telemetry.trail
            connected_s = now_s if self._link.connected else connected_s
            if now_s - began_s > 0.05:
                self._check(now_s - connected_s, now_s - began_s > timeout_s, answers)
        return answers

    def _check(self, disconnected_s: float, overdue: bool, answers: dict[str, Telemetry]) -> None:
        for check in self.checks:
            check()
        if disconnected_s > _CONNECT_TIMEOUT_S:
            raise RunError(f"The connection to {self.endpoint} is lost ({self._link.problem}), so the run has stopped.")
        if overdue:
            missing = ", ".join(name for name in self.agent_boots if name not in answers)
            raise RunError(f"No answer from {missing}, so the run has stopped. Does the broker allow their topics?")


def _free_topics(endpoint: Endpoint, topics: Topics) -> Topics:
    """Reach someone else's broker, and keep clear of a fleet that is already online under our prefix."""
    link = Link(endpoint, f"probe-{new_boot()}", [topics.aggregator_status, topics.status("+")], quiet=True)
    deadline_s, statuses = time.monotonic() + _CONNECT_TIMEOUT_S, []
    with contextlib.closing(link):
        while not link.connected:
            statuses += link.poll(0.05)
            if time.monotonic() > deadline_s:
                raise InputError(f"{endpoint}: no broker can be reached there: {link.problem}.")
        while messages := link.poll(0.1):
            statuses += messages
            if time.monotonic() > deadline_s:
                break
    for message in statuses:
        with contextlib.suppress(wire.BadMessage):
            if wire.decode(Status, message.payload).online:
                own = Topics(f"{topics.prefix[:100]}-{new_boot()[:8]}")
                log.warning("A fleet is online under %s, so this run uses --prefix %s.", topics.prefix, own.prefix)
                return own
    return topics


def require_fit(job: Job) -> None:
    if len(job.fleet.sites) > MAX_SITES:
        raise InputError(
            f"{job.fleet.name}: it has {len(job.fleet.sites)} sites, but a simulation starts at most {MAX_SITES} "
            "processes. Add --in-process, which gives the same figures."
        )
    for site in job.fleet.sites:
        wire.require_fit(site)


@contextlib.contextmanager
def over_broker(
    job: Job, endpoint: Endpoint | None, topics: Topics, kind: Kind = "auto", speed: float | None = None
) -> Iterator[OverBroker]:
    """Start the sites of a prepared job, and a broker unless one is given. All are gone when the block ends."""
    with contextlib.ExitStack() as stack:
        checks = []
        if endpoint is None:
            broker = stack.enter_context(running_broker(kind))
            endpoint, checks = broker.endpoint, [broker.check]
            log.info("Started the %s broker at %s.", broker.kind, endpoint)
        else:
            topics = _free_topics(endpoint, topics)
        exchange = stack.enter_context(contextlib.closing(OverBroker(job, endpoint, topics, speed)))
        children = stack.enter_context(Children())
        exchange.checks = [*checks, children.check]
        settings, boots, loads = job.fleet.settings, exchange.agent_boots, job.loads.by_site
        shared = exchange.boot, endpoint, topics, job.plant
        children.start(
            [
                Orders(site, settings, job.pace, job.grid, boots[site.name], *shared, loads.get(site.name))
                for site in job.fleet.sites
            ]
        )
        yield exchange
