"""Strategies split a site's power among its modules."""

from collections.abc import Sequence
from typing import Protocol

from bess_agent.dispatch.strategies.marginal import Marginal
from bess_agent.dispatch.strategies.own import Own
from bess_agent.dispatch.strategies.pricing import Prices
from bess_agent.dispatch.strategies.priority import Priority
from bess_agent.dispatch.strategies.proportional import Proportional
from bess_agent.dispatch.strategies.staged import Staged
from common.fleet.fleet import Site
from common.fleet.settings import Settings
from common.numerics.arrays import FloatArray, Records


class Planner(Protocol):
    """A strategy as the dispatcher runs it. A user's own has a simpler seam: see `own`."""

    def dispatch(self, modules: Records, request_kw: float, forecast_kw: Sequence[float], out_kw: FloatArray) -> float:
        """Write each module's signed power into `out_kw`, for a request that is not 0.

        `modules` holds MODULE records. Returns the duality gap in $ per hour, or 0 if there is none.
        """
        ...


def make_planner(site: Site, settings: Settings, step_s: float, prices: Prices | None = None) -> Planner:
    match settings.strategy:
        case "marginal":
            return Marginal(settings, prices or Prices(site, settings))
        case "priority":
            return Priority(site, settings, step_s)
        case "priority-efficiency":
            return Priority(site, settings.changed(aging_weight=0.0), step_s)
        case "staged":
            return Staged(site)
        case "power-share" | "capacity-share":
            return Proportional(site, settings.strategy == "capacity-share", settings.reshare)
        case _:
            return Own(site, settings)
