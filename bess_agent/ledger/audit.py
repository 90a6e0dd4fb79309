"""A second set of books, kept from the realistic plant's true state and never shown to the controller."""

import numpy as np

from bess_agent.ledger import costs
from bess_agent.ledger.record import TOTALS, new_modules
from bess_agent.plants.realistic import RealisticPlant
from common.battery import rainflow
from common.bus.messages import Truth
from common.fleet.fleet import Site
from common.fleet.settings import Settings
from common.numerics.arrays import FloatArray, Records
from common.numerics.jit import kernel


class Audit:
    """Power and loss are the plant's own. Wear is the fleet's law, applied to the true SoC and temperature."""

    def __init__(self, site: Site, settings: Settings, plant: RealisticPlant) -> None:
        self._units = plant.units
        self._modules, self._totals = new_modules(site, settings), np.zeros(1, TOTALS)
        self._stacks = np.zeros((len(site.modules), 8), rainflow.TURN)
        self._delivered_kwh = plant.units["delivered_kwh"].copy()
        self.take(0.0)

    def take(self, seconds: float) -> Truth:
        """Book the `seconds` since the last call."""
        power_kw, loss_kwh, deepest = _book(
            self._modules, self._stacks, self._totals, self._units, self._delivered_kwh, seconds / 3600
        )
        if deepest == self._stacks.shape[1]:
            self._stacks = rainflow.grown(self._stacks)
        return Truth(power_kw, loss_kwh, *self._totals[["aging_usd", "calendar_usd"]].item())


@kernel
def _book(
    modules: Records, stacks: Records, totals: Records, units: Records, delivered_kwh: FloatArray, hours: float
) -> tuple[float, float, int]:
    power_kw, loss_kwh, deepest = 0.0, 0.0, 0
    for i, m in enumerate(modules):
        u = units[i]
        m.power_kw = (u.delivered_kwh - delivered_kwh[i]) / hours if hours else 0.0
        m.running, delivered_kwh[i] = m.power_kw != 0, u.delivered_kwh
        costs.book(m, totals[0], stacks, i, u.soc, u.temperature_c, hours)
        power_kw, loss_kwh, deepest = power_kw + m.power_kw, loss_kwh + u.loss_kwh, max(deepest, m.stack_size)
    costs.add_up(modules, totals[0])
    return power_kw, loss_kwh, deepest
