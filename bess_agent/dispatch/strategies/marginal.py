"""`marginal`: price every module, then solve the on/off problem itself."""

import math
from collections.abc import Sequence

from bess_agent.dispatch.solvers import onoff
from bess_agent.dispatch.solvers.pyomo_model import PyomoSolver
from bess_agent.dispatch.strategies import pricing
from common.fleet.settings import Settings
from common.numerics.arrays import FloatArray, Records
from common.numerics.jit import kernel


class Marginal:
    def __init__(self, settings: Settings, prices: pricing.Prices) -> None:
        self._weights, self._curves = prices.weights, prices.curves
        self._pyomo = None if settings.solver == "builtin" else PyomoSolver(settings.solver)

    def dispatch(self, modules: Records, request_kw: float, forecast_kw: Sequence[float], out_kw: FloatArray) -> float:
        if self._pyomo is None:
            return _dispatch(self._curves, modules, self._weights, request_kw, out_kw)
        sign = math.copysign(1.0, request_kw)
        curves = self._curves[int(sign < 0)]
        pricing.price_all(curves, modules, self._weights, sign, abs(request_kw))
        cost, bound = self._pyomo.on_off(curves, abs(request_kw), float(self._weights["mismatch_price"][0]))
        out_kw[:] = sign * curves["power_kw"]
        return cost - bound


@kernel
def _dispatch(both: Records, modules: Records, weights: Records, request_kw: float, out_kw: FloatArray) -> float:
    sign = math.copysign(1.0, request_kw)
    curves = both[0 if sign > 0 else 1]
    pricing.price_all(curves, modules, weights, sign, abs(request_kw))
    cost, bound = onoff.solve(curves, abs(request_kw), weights[0].mismatch_price)
    for i, c in enumerate(curves):
        out_kw[i] = sign * c.power_kw
    return cost - bound
