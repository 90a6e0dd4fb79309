"""`power-share` and `capacity-share`: every module runs, in proportion to its rating or to the energy it has left."""

import math
from collections.abc import Sequence

import numpy as np

from bess_agent.dispatch.view import limit_kw
from common.battery import physics
from common.fleet.fleet import Site
from common.numerics.arrays import FloatArray, Records
from common.numerics.jit import kernel
from common.numerics.sharing import PARTY, share


class Proportional:
    def __init__(self, site: Site, by_room: bool, reshare: bool) -> None:
        self._parties = np.zeros(len(site.modules), PARTY)
        self._by_room, self._reshare = by_room, reshare

    def dispatch(self, modules: Records, request_kw: float, forecast_kw: Sequence[float], out_kw: FloatArray) -> float:
        _dispatch(self._parties, modules, request_kw, self._by_room, self._reshare, out_kw)
        return 0.0


@kernel
def _dispatch(
    parties: Records, modules: Records, request_kw: float, by_room: bool, reshare: bool, out_kw: FloatArray
) -> None:
    sign = math.copysign(1.0, request_kw)
    for i, m in enumerate(modules):
        p = parties[i]
        p.weight = physics.room(m, m.soc, sign) * m.energy_kwh if by_room else m.rated_kw
        p.low_kw, p.high_kw = physics.least_kw(m, sign), limit_kw(m, sign)
    share(parties, abs(request_kw), reshare)
    for i, p in enumerate(parties):
        out_kw[i] = sign * p.power_kw
