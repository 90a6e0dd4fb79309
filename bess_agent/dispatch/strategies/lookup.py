"""The paper's offline lookup table: how many modules to run at each power, for the least loss."""

from typing import NamedTuple

import numpy as np

from bess_agent.dispatch.solvers import onoff
from bess_agent.dispatch.solvers.curves import CURVE, shape
from bess_agent.dispatch.view import MODULE
from common.battery import physics
from common.fleet.fleet import Site
from common.fleet.settings import Settings
from common.numerics.arrays import FloatArray, Records
from common.numerics.jit import kernel


class EfficiencyTable(NamedTuple):
    """A row per operating point from −1 to 1 of the site's rating. Efficiency is 0 where nothing runs."""

    power_kw: FloatArray
    efficiency: FloatArray
    running: Records


def efficiency_table(site: Site, settings: Settings) -> EfficiencyTable:
    """Solve the on/off problem of loss plus mismatch at each operating point, at SoC 0.5 and without aging."""
    modules = physics.parameters(site.modules, MODULE, settings.model)
    points = 2 * round(1 / settings.table_step) + 1
    power_kw = np.linspace(-1, 1, points) * modules["rated_kw"].sum()
    table = EfficiencyTable(power_kw, np.zeros(points), np.zeros(points, np.int64))
    _fill(*table, modules, np.zeros(len(modules), CURVE), settings.loss_usd_per_kwh, settings.mismatch_usd_per_kwh)
    return table


@kernel
def _fill(
    power_kw: FloatArray,
    efficiency: FloatArray,
    running: Records,
    modules: Records,
    curves: Records,
    loss_price: float,
    mismatch_price: float,
) -> None:
    for row, request_kw in enumerate(power_kw):
        sign = 1.0 if request_kw > 0 else -1.0
        for i, m in enumerate(modules):
            m.kv = physics.voltage_kv(m, 0.5)
            low_kw, high_kw = physics.least_kw(m, sign), physics.power_limit_kw(m, m.kv, sign)
            shape(curves[i], m, sign, low_kw, high_kw if high_kw >= low_kw else 0.0, loss_price, 0.0)
        onoff.solve(curves, abs(request_kw), mismatch_price)
        terminal_kw, cell_kw = 0.0, 0.0
        for c in curves:
            if c.power_kw > 0:
                running[row] += 1
                terminal_kw += c.power_kw
                cell_kw += c.kv * physics.current_a(c, c.kv, sign, c.power_kw)
        efficiency[row] = min(terminal_kw, cell_kw) / max(terminal_kw, cell_kw) if terminal_kw else 0.0
