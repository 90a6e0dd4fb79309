"""A second set of books, kept from the realistic plant's true state and never shown to the controller."""

import numpy as np

from bess_agent.estimation import accounts, power
from bess_agent.plants.realistic import RealisticPlant
from common.battery import physics
from common.bus.messages import Truth
from common.fleet.fleet import Site
from common.fleet.settings import Settings
from common.numerics.arrays import FloatArray, Records
from common.numerics.jit import kernel


class Audit:
    """Power and loss are the plant's own. Wear is the fleet's law, applied to the true SoC and temperature."""

    def __init__(self, site: Site, settings: Settings, plant: RealisticPlant) -> None:
        self._units, self._delivered_kwh = plant.units, plant.units["delivered_kwh"].copy()
        self._parameters = physics.parameters(site.modules, model=settings.model)
        self._powers = np.zeros(len(site.modules), power.POWER)
        self._books = accounts.Accounts(self._parameters, [module.soc for module in site.modules])
        self.take(0.0)

    def take(self, seconds: float) -> Truth:
        """Book the `seconds` since the last call."""
        books, truth = self._books, (self._units, self._delivered_kwh, seconds / 3600)
        power_kw, loss_kwh, deepest = _book(
            books.modules, books.stacks, books.totals, self._parameters, self._powers, *truth
        )
        books.make_room(deepest)
        return Truth(power_kw, loss_kwh, *books.totals[["aging_usd", "calendar_usd"]].item())


@kernel
def _book(
    modules: Records,
    stacks: Records,
    totals: Records,
    parameters: Records,
    powers: Records,
    units: Records,
    delivered_kwh: FloatArray,
    hours: float,
) -> tuple[float, float, int]:
    power_kw, loss_kwh = 0.0, 0.0
    for i, a in enumerate(modules):
        u, e = units[i], powers[i]
        e.command_kw = e.power_kw = (u.delivered_kwh - delivered_kwh[i]) / hours if hours else 0.0
        delivered_kwh[i] = u.delivered_kwh
        power.convert(e, parameters[i], a.soc, 0.0)
        accounts.book_aging(a, parameters[i], stacks, i, e.current_a, u.soc, u.temperature_c, hours)
        power_kw, loss_kwh = power_kw + e.power_kw, loss_kwh + u.loss_kwh
    return power_kw, loss_kwh, accounts.add_up(modules, totals[0])
