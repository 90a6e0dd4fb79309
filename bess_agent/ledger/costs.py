"""What each module has cost so far: its loss, its wear by cycles and its wear by time."""

import math
from collections.abc import Sequence

from common.battery import physics, rainflow, wear
from common.battery.module import Module
from common.numerics.arrays import Record, Records, float_fields
from common.numerics.jit import kernel_inline

FIELDS = (
    # `leg_depth` is the open range on top of the rainflow stack (positive if SoC fell), and `leg_wear` is |depth|^κ.
    # `closed_wear` and `open_wear` are the plain count, Σ depth^κ. `wear` is what it all comes to under the module's
    # law, in full cycles of its datasheet.
    float_fields("leg_depth", "leg_wear", "closed_wear", "open_wear", "wear")
    # Measured or else estimated, and what follows from it: see `common.battery.wear`.
    + float_fields("temperature_c", "cycle_stress", "resting_usd_per_h")
    + float_fields("usual_soc")  # its mean over the last hours, and 0 before the first reading
    + float_fields("aging_usd", "calendar_usd", "loss_kwh", "throughput_kwh")
)
# The fields that outlast a restart.
KEPT = ("closed_wear", "loss_kwh", "throughput_kwh", "wear", "calendar_usd")

_METER_NOISE = 0.01  # of a module's rating
_USUAL_HOURS = 10.0
# A reading outside these is a faulty sensor.
_COLDEST_C, _HOTTEST_C = -40.0, 80.0


def earlier_wear(module: Module, closed_wear: float, turning_points: Sequence[float]) -> float:
    """`wear` for a saved state that has none: what the paper's model had booked."""
    return closed_wear + rainflow.wear(turning_points, module.aging_exponent)


@kernel_inline
def book(m: Record, site: Record, stacks: Records, row: int, soc: float, temperature_c: float, hours: float) -> None:
    """Book `hours` at `m.power_kw`, which ended at that SoC and temperature. Either is NaN where it is unknown."""
    book_aging(m, stacks, row, _book_energy(m, site, hours), soc, temperature_c, hours)


@kernel_inline
def book_aging(
    m: Record, stacks: Records, row: int, cell_kw: float, soc: float, temperature_c: float, hours: float
) -> None:
    """The wear of `hours` at `m.current_a`. `cell_kw` is a magnitude."""
    c_rate = cell_kw / m.energy_kwh
    if _COLDEST_C <= temperature_c <= _HOTTEST_C:
        m.temperature_c = temperature_c
    else:
        conduction_kw = m.square_kw_per_a2 * m.current_a * m.current_a
        m.temperature_c = min(wear.heated_c(m, m.temperature_c, conduction_kw, hours), _HOTTEST_C)
    if not math.isnan(soc):
        m.usual_soc += (soc - m.usual_soc) * (hours / (hours + _USUAL_HOURS) if m.usual_soc else 1.0)
    counted = 0.0
    if m.gated and m.stack_size and (soc - stacks[row, m.stack_size - 1].soc) * m.current_a >= 0:
        m.soc = soc  # a meter's noise, or the drain of standby, would hide the depth of the open range
    elif not math.isnan(soc):
        counted = book_wear(m, stacks, row, soc)
    m.cycle_stress = wear.cycle_stress(m, m.temperature_c)
    cycles = m.shallow_wear * 0.5 * c_rate * hours + (1 - m.shallow_wear) * counted
    m.wear += cycles * m.cycle_stress * wear.rate_stress(m, c_rate)
    m.aging_usd = m.cycle_usd * m.wear
    m.resting_usd_per_h = wear.calendar_usd_per_h(m, m.soc, m.temperature_c)
    m.calendar_usd += m.resting_usd_per_h * hours


@kernel_inline
def add_up(modules: Records, site: Record) -> None:
    site.loss_kwh = site.aging_usd = site.calendar_usd = 0.0
    for m in modules:
        site.loss_kwh += m.loss_kwh
        site.aging_usd += m.aging_usd
        site.calendar_usd += m.calendar_usd


@kernel_inline
def _book_energy(m: Record, site: Record, hours: float) -> float:
    """Loss follows from measured power through the model, at the voltage with which the interval began.

    Returns the cells' power, as a magnitude.
    """
    m.current_a = 0.0
    power_kw = abs(m.power_kw)
    if power_kw <= (0.0 if m.running else _METER_NOISE * m.rated_kw):
        m.loss_kwh += m.standby_kw * hours
        return 0.0
    sign = math.copysign(1.0, m.power_kw)
    kv = physics.voltage_kv(m, m.soc)
    current_a = physics.current_a(m, kv, sign, power_kw)
    cell_kw = kv * current_a
    m.current_a = sign * current_a
    m.loss_kwh += physics.loss_kw(m, current_a) * hours  # the cells make up a charge that is less than this
    m.throughput_kwh += power_kw * hours
    site.module_kwh += power_kw * hours
    site.efficient_kwh += min(cell_kw, power_kw) / max(cell_kw, power_kw) * power_kw * hours
    return float(cell_kw)


@kernel_inline
def book_wear(m: Record, stacks: Records, row: int, soc: float) -> float:
    """Add a sample to the rainflow count. Returns what the count grew by, which is not yet in `m.wear`."""
    m.soc = soc
    m.stack_size, closed = rainflow.push(stacks, row, m.stack_size, soc, m.aging_exponent)
    top = stacks[row, m.stack_size - 1]
    counted = closed + (top.open_wear - m.open_wear)
    m.closed_wear, m.open_wear = m.closed_wear + closed, top.open_wear
    m.leg_depth = stacks[row, max(m.stack_size - 2, 0)].soc - soc
    m.leg_wear = top.leg_wear
    return float(max(counted, 0.0))
