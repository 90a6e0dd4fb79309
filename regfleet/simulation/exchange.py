"""How setpoints reach the sites of a simulation."""

from typing import Protocol

from aggregator.core import AggregatorCore, Row
from bess_agent.devices.plants import PlantChoice
from bess_agent.lock_step import LockStepAgent
from common.bus.messages import Setpoint, Telemetry, new_boot
from common.fleet.fleet import Fleet


class Exchange(Protocol):
    boot: str  # the aggregator's

    def greet(self) -> dict[str, Telemetry]:
        """Every site's telemetry before the first step."""
        ...

    def answer(self, setpoints: dict[str, Setpoint]) -> dict[str, Telemetry]:
        """Every site's answer to its setpoint."""
        ...

    def publish(self, core: AggregatorCore, row: Row) -> None:
        """Show a finished step to whoever may be watching."""
        ...


class InProcess:
    """Calls the agents directly."""

    def __init__(self, fleet: Fleet, step_s: float, plant: PlantChoice = "ideal") -> None:
        self.boot = new_boot()
        self._agents = {
            site.name: LockStepAgent(site, fleet.settings, step_s, new_boot(), plant) for site in fleet.sites
        }

    def greet(self) -> dict[str, Telemetry]:
        return {name: agent.latest for name, agent in self._agents.items()}

    def answer(self, setpoints: dict[str, Setpoint]) -> dict[str, Telemetry]:
        return {name: agent.answer(setpoints[name]) for name, agent in self._agents.items()}

    def publish(self, core: AggregatorCore, row: Row) -> None:
        """Nobody can watch a run without a broker."""
