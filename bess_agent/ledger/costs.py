"""What each module has cost so far: its loss and its wear."""

import math

from common.battery import physics, rainflow
from common.numerics.arrays import Record, Records, float_fields
from common.numerics.jit import kernel_inline

# `leg_depth` is the open range on top of the rainflow stack (positive if SoC fell), and `leg_wear` is |depth|^κ.
FIELDS = float_fields("leg_depth", "leg_wear", "closed_wear", "aging_usd", "loss_kwh", "throughput_kwh")
# The fields that outlast a restart.
KEPT = ("closed_wear", "loss_kwh", "throughput_kwh")

_METER_NOISE = 0.01  # of a module's rating


@kernel_inline
def book(m: Record, site: Record, stacks: Records, row: int, soc: float, temperature_c: float, hours: float) -> None:
    """Book `hours` at `m.power_kw`, which ended at that SoC and temperature. Either is NaN where it is unknown."""
    _book_energy(m, site, hours)
    if not math.isnan(soc):
        book_wear(m, stacks, row, soc)


@kernel_inline
def add_up(modules: Records, site: Record) -> None:
    site.loss_kwh = site.aging_usd = 0.0
    for m in modules:
        site.loss_kwh += m.loss_kwh
        site.aging_usd += m.aging_usd


@kernel_inline
def _book_energy(m: Record, site: Record, hours: float) -> None:
    """Loss follows from measured power through the model, at the voltage with which the interval began."""
    m.current_a = 0.0
    power_kw = abs(m.power_kw)
    if power_kw <= (0.0 if m.running else _METER_NOISE * m.rated_kw):
        return
    sign = math.copysign(1.0, m.power_kw)
    kv = physics.voltage_kv(m, m.soc)
    current_a = physics.current_a(m, kv, sign, power_kw)
    cell_kw = kv * current_a
    m.current_a = sign * current_a
    m.loss_kwh += abs(cell_kw - power_kw) * hours
    m.throughput_kwh += power_kw * hours
    site.module_kwh += power_kw * hours
    site.efficient_kwh += min(cell_kw, power_kw) / max(cell_kw, power_kw) * power_kw * hours


@kernel_inline
def book_wear(m: Record, stacks: Records, row: int, soc: float) -> None:
    m.soc = soc
    m.stack_size, closed = rainflow.push(stacks, row, m.stack_size, soc, m.aging_exponent)
    top = stacks[row, m.stack_size - 1]
    m.closed_wear += closed
    m.leg_depth = stacks[row, max(m.stack_size - 2, 0)].soc - soc
    m.leg_wear = top.leg_wear
    m.aging_usd = m.cycle_usd * (m.closed_wear + top.open_wear)
