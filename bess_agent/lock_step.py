"""An agent and its simulated battery on a clock that counts steps."""

from bess_agent.core import AgentCore
from bess_agent.devices.plant import PlantDevice
from bess_agent.devices.plants import PlantChoice, make_device
from bess_agent.devices.realistic import RealisticPlant
from bess_agent.ledger.audit import Audit
from common.bus.messages import Setpoint, Telemetry
from common.fleet.fleet import Site
from common.fleet.settings import Settings


class LockStepAgent:
    def __init__(self, site: Site, settings: Settings, step_s: float, boot: str, plant: PlantChoice = "ideal") -> None:
        self.core = AgentCore(site, settings, step_s, boot, lock_step=True)
        self._step_s, self._now_s = step_s, 0.0
        self._battery = make_device(plant, site, lambda: self._now_s)
        made = self._battery.plant if isinstance(self._battery, PlantDevice) else None
        self._audit = Audit(site, settings, made) if isinstance(made, RealisticPlant) else None
        self.core.observe(self._battery.read(), 0.0)
        self.latest = self.core.telemetry(0.0)

    def answer(self, setpoint: Setpoint) -> Telemetry:
        """Run one step. A repeated or stray setpoint gets the latest answer again, and is not applied."""
        core = self.core
        if core.follower.accept(setpoint, self._now_s):
            self._battery.apply(core.dispatch(self._now_s), setpoint.lifetime_s)
            self._now_s += self._step_s
            core.observe(self._battery.read(), self._now_s)
            self.latest = core.telemetry(self._now_s)
            if self._audit:
                self.latest.truth = self._audit.take(self._step_s)
        return self.latest


def warm_up(site: Site, settings: Settings, step_s: float, plant: PlantChoice = "ideal") -> None:
    """Compile or load every kernel that this site will need, and find out early if its solver is unusable."""
    # Kernels do not depend on the number of modules, but a solver's licence does.
    sample = Site(site.name, site.modules[:2]) if settings.solver == "builtin" else site
    agent = LockStepAgent(sample, settings, step_s, "warm-up", "ideal" if callable(plant) else plant)
    power_kw = agent.latest.rated_kw
    agent.answer(Setpoint("warm-up", "warm-up", 0, power_kw, [], 2 * step_s, agent.latest.number))
    agent.core.ledger.restore(0, [0.5])
