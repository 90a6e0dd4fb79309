"""How setpoints reach the sites of a simulation."""

from typing import Protocol

from aggregator.core import AggregatorCore
from aggregator.row import Row
from bess_agent.lock_step import LockStepAgent, Trail
from common.bus.messages import Setpoint, Telemetry, new_boot
from common.markets.scorecard import Scorecard
from regfleet.simulation.job import Job


class Exchange(Protocol):
    boot: str  # the aggregator's

    def greet(self) -> dict[str, Telemetry]:
        """Every site's telemetry before the first step."""
        ...

    def answer(self, setpoints: dict[str, Setpoint], step: int) -> dict[str, Telemetry]:
        """Every site's answer to its setpoint."""
        ...

    def trails(self) -> list[Trail]:
        """What each site did within that step, in the fleet's order."""
        ...

    def publish(self, core: AggregatorCore, row: Row, scorecard: Scorecard) -> None:
        """Show a finished step to whoever may be watching."""
        ...


class InProcess:
    """Calls the agents directly."""

    def __init__(self, job: Job) -> None:
        self.boot, self._pace = new_boot(), job.pace
        settings, step_s, loads = job.fleet.settings, job.pace.step_s, job.loads.by_site
        self._agents = {
            site.name: LockStepAgent(site, settings, step_s, new_boot(), job.plant, job.grid, loads.get(site.name))
            for site in job.fleet.sites
        }

    def greet(self) -> dict[str, Telemetry]:
        return {name: agent.latest for name, agent in self._agents.items()}

    def answer(self, setpoints: dict[str, Setpoint], step: int) -> dict[str, Telemetry]:
        frequencies_hz = self._pace.frequencies_hz(step)
        return {name: agent.answer(setpoints[name], frequencies_hz) for name, agent in self._agents.items()}

    def trails(self) -> list[Trail]:
        return [agent.trail for agent in self._agents.values()]

    def publish(self, core: AggregatorCore, row: Row, scorecard: Scorecard) -> None:
        """Nobody can watch a run without a broker."""
