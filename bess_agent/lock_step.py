"""An agent and its simulated battery on a clock that counts steps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from bess_agent.agent import WATCH_S, Agent
from bess_agent.audit import Audit
from bess_agent.core import AgentCore
from bess_agent.local_response import LocalResponse
from bess_agent.plants.choice import PLANTS, PlantChoice, make_device
from bess_agent.plants.connection import Load, Metered
from bess_agent.plants.ideal import instant
from bess_agent.plants.plant import PlantDevice
from bess_agent.plants.realistic import RealisticPlant
from common.bus.messages import Setpoint, Telemetry, Truth
from common.fleet.fleet import Site
from common.fleet.settings import STRATEGIES, Settings

# More units than this would not change the vote.
_MOST_VOTERS = 3


class Grid(NamedTuple):
    """How a site is shown frequency: a value every `tick_s`, of which every `ticks`-th ends a sample."""

    first_hz: float
    tick_s: float
    ticks: int = 1
    trace: bool = False  # keep every module's power


@dataclass
class Trail:
    """What happened within a step on frequency. The power is that of each tick, and the rest is of each sample."""

    power_kw: list[float] = field(default_factory=list)
    truths: list[Truth] = field(default_factory=list)
    module_kw: list[list[float]] = field(default_factory=list)


@dataclass
class Answer(Telemetry):
    """Both as one message."""

    trail: Trail | None = None


class LockStepAgent:
    def __init__(
        self,
        site: Site,
        settings: Settings,
        step_s: float,
        boot: str,
        plant: PlantChoice = "ideal",
        grid: Grid | None = None,
        load: Load | None = None,
    ) -> None:
        self.core = AgentCore(instant(site) if plant == "ideal" else site, settings, step_s, boot, outlasts_s=step_s)
        self.trail = Trail()
        self._step_s, self._now_s, self._observed_s = step_s, 0.0, 0.0
        self._grid, self._voters = grid or Grid(math.nan, step_s), min(len(site.modules), _MOST_VOTERS)
        self._response = LocalResponse(self.core.follower)
        battery = make_device(plant, site, lambda: self._now_s, settings.model)
        made = battery.plant if isinstance(battery, PlantDevice) else None
        if load or site.connection_meter or (site.max_import_kw, site.max_export_kw) != (None, None):
            battery = Metered(battery, load, lambda: self._now_s)
        self._metered = isinstance(battery, Metered)
        self.agent = Agent(self.core, battery, lambda: self._now_s)
        self._audit = Audit(site, settings, made) if isinstance(made, RealisticPlant) else None
        self.agent.observe()
        self._response.request_kw([self._grid.first_hz] * self._voters, 0.0)
        self.latest = self._report(None)

    def answer(self, setpoint: Setpoint, frequencies_hz: Sequence[float] = ()) -> Telemetry:
        """Run one step, with a tick for each frequency if there are any.

        A repeated or stray setpoint gets the latest answer again, and is not applied.
        """
        return self.run(frequencies_hz) if self.core.follower.accept(setpoint, self._now_s) else self.latest

    def run(self, frequencies_hz: Sequence[float] = ()) -> Telemetry:
        """Run one step on whatever is in force."""
        if frequencies_hz:
            truth = self._run_ticks(frequencies_hz)
        else:
            self.agent.dispatch()
            self._now_s = self._observed_s = self._wait(self._step_s) if self._metered else self._now_s + self._step_s
            self.agent.observe()
            truth = self._audit.take(self._step_s) if self._audit else None
        self.latest = self._report(truth)
        return self.latest

    def _report(self, truth: Truth | None) -> Telemetry:
        telemetry = self._response.report(self.agent.telemetry())
        telemetry.lock_step, telemetry.truth = True, truth
        return telemetry

    def _run_ticks(self, frequencies_hz: Sequence[float]) -> Truth | None:
        trail, estimator, (_, tick_s, ticks, trace) = Trail([], [], []), self.core.estimator, self._grid
        asked_kw = 0.0
        for tick, hz in enumerate(frequencies_hz, 1):
            if (request_kw := self._response.due_kw([hz] * self._voters, self._now_s, tick == 1)) is not None:
                self._observe()
                self.agent.dispatch(asked_kw := request_kw)
            self._now_s = self._wait(tick_s) if self._metered else self._now_s + tick_s
            # As live, a site at rest is not booked more than once a step.
            if asked_kw or estimator.power_kw or self._audit or tick == len(frequencies_hz):
                self._observe()
            trail.power_kw.append(estimator.power_kw)
            if tick % ticks == 0:
                if self._audit:
                    trail.truths.append(self._audit.take(ticks * tick_s))
                if trace:
                    trail.module_kw.append(estimator.powers["power_kw"].tolist())
        self.trail = trail
        return trail.truths[-1] if trail.truths else None

    def _wait(self, seconds: float) -> float:
        """Watch the connection for that long. Returns the time at which that ends."""
        start_s = self._now_s
        if self.agent.watches_connection:
            looks = math.ceil(seconds / WATCH_S)
            for look in range(looks):
                self._now_s = start_s + look * seconds / looks
                self.agent.give_way()
        return start_s + seconds

    def _observe(self) -> None:
        if self._now_s > self._observed_s:
            self._observed_s = self._now_s
            self.agent.observe()


def warm_up(site: Site, settings: Settings, step_s: float, plant: PlantChoice = "ideal") -> None:
    """Compile or load every kernel that this site will need, and find out early if its solver is unusable."""
    # Kernels do not depend on the number of modules, but a solver's licence does.
    sample = Site(site.name, site.modules[:2]) if settings.solver == "builtin" else site
    # A user's own strategy or plant needs no compiling, and is made only for the real run.
    settings = settings if settings.strategy in STRATEGIES else settings.changed(strategy="power-share")
    agent = LockStepAgent(sample, settings, step_s, "warm-up", plant if plant in PLANTS else "ideal")
    power_kw = agent.latest.rated_kw
    agent.answer(Setpoint("warm-up", "warm-up", 0, power_kw, [], 2 * step_s, agent.latest.number))
    agent.core.estimator.note_lapse(step_s)
    agent.core.estimator.accounts.restore(0, [0.5])
