"""`marginal`: price every module, then solve the on/off problem itself."""

import math
from collections.abc import Sequence

import numpy as np

from bess_agent import pricing
from bess_agent.solvers import onoff
from bess_agent.solvers.curves import CURVE
from bess_agent.solvers.pyomo_model import PyomoSolver
from common.arrays import FloatArray, Records
from common.fleet import Site
from common.jit import kernel
from common.settings import Settings


class Marginal:
    def __init__(self, site: Site, settings: Settings) -> None:
        self._weights = pricing.weights(settings)
        self._curves = np.zeros(len(site.modules), CURVE)
        self._pyomo = None if settings.solver == "builtin" else PyomoSolver(settings.solver)

    def dispatch(self, modules: Records, request_kw: float, forecast_kw: Sequence[float], out_kw: FloatArray) -> float:
        if self._pyomo is None:
            return _dispatch(self._curves, modules, self._weights, request_kw, out_kw)
        sign = math.copysign(1.0, request_kw)
        pricing.price_all(self._curves, modules, self._weights, sign)
        self._pyomo.on_off(self._curves, abs(request_kw), float(self._weights["mismatch_price"][0]))
        out_kw[:] = sign * self._curves["power_kw"]
        return 0.0


@kernel
def _dispatch(curves: Records, modules: Records, weights: Records, request_kw: float, out_kw: FloatArray) -> float:
    sign = math.copysign(1.0, request_kw)
    pricing.price_all(curves, modules, weights, sign)
    cost, bound = onoff.solve(curves, abs(request_kw), weights[0].mismatch_price)
    for i, c in enumerate(curves):
        out_kw[i] = sign * c.power_kw
    return cost - bound
