"""`staged`: what practical controllers do. Add modules in order of SoC until they run at a comfortable load."""

import math
from collections.abc import Sequence

import numpy as np

from bess_agent.dispatch.view import limit_kw
from common.battery import physics
from common.fleet.fleet import Site
from common.numerics.arrays import FloatArray, Records
from common.numerics.jit import kernel
from common.numerics.sharing import PARTY, fill, ranking, top_up

# These two define the baseline, after the practice of controllers such as OpenEMS. They are not tuned.
_RUNNING_BONUS_SOC = 0.05
_LOAD = 0.7


class Staged:
    def __init__(self, site: Site) -> None:
        self._parties = np.zeros(len(site.modules), PARTY)

    def dispatch(self, modules: Records, request_kw: float, forecast_kw: Sequence[float], out_kw: FloatArray) -> float:
        _dispatch(self._parties, modules, request_kw, out_kw)
        return 0.0


@kernel
def _dispatch(parties: Records, modules: Records, request_kw: float, out_kw: FloatArray) -> None:
    sign, wanted_kw = math.copysign(1.0, request_kw), abs(request_kw)
    keys = np.empty(len(modules))
    for i, m in enumerate(modules):
        keys[i] = sign * m.soc + (_RUNNING_BONUS_SOC if m.running else 0.0)
    low_kw, high_kw = 0.0, 0.0
    for i in ranking(keys):
        p = parties[i]
        p.low_kw, p.high_kw = physics.least_kw(modules[i], sign), limit_kw(modules[i], sign)
        p.weight = p.high_kw
        p.on = p.high_kw > 0 and _LOAD * high_kw < wanted_kw and low_kw + p.low_kw <= wanted_kw
        if p.on:
            low_kw, high_kw = low_kw + p.low_kw, high_kw + p.high_kw
    top_up(parties, wanted_kw)
    fill(parties, wanted_kw)
    for i, p in enumerate(parties):
        out_kw[i] = sign * p.power_kw
