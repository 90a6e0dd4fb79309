"""What each module has cost so far: its loss, its wear by cycles and its wear by time. `p` is its PARAMETERS record."""

import math
from collections.abc import Sequence
from dataclasses import fields

import numpy as np

from common.battery import physics, rainflow, wear
from common.battery.module import Module
from common.bus.messages import Totals
from common.numerics.arrays import Record, Records, float_fields, int_fields, record_type
from common.numerics.jit import kernel, kernel_inline

ACCOUNT = record_type(
    float_fields("soc", "usual_soc")  # as last booked, and its mean over the last hours: 0 before the first booking
    # `leg_depth` is the open range on top of the rainflow stack (positive if SoC fell), and `leg_wear` is |depth|^κ.
    # `closed_wear` and `open_wear` are the plain count, Σ depth^κ. `wear` is what it all comes to under the module's
    # law, in full cycles of its datasheet.
    + float_fields("leg_depth", "leg_wear", "closed_wear", "open_wear", "wear")
    # Measured or else estimated, and what follows from it: see `common.battery.wear`.
    + float_fields("temperature_c", "cycle_stress", "resting_usd_per_h")
    + float_fields("aging_usd", "calendar_usd", "loss_kwh", "throughput_kwh")
    + int_fields("stack_size")
)
TOTALS = record_type(float_fields(*(field.name for field in fields(Totals))))
# The fields that outlast a restart.
KEPT = ("closed_wear", "loss_kwh", "throughput_kwh", "wear", "calendar_usd")

_USUAL_HOURS = 10.0  # tuned with the price of drift, on the independent plant
_COLDEST_C, _HOTTEST_C = -40.0, 80.0  # the range of industrial sensors. A reading outside it is a fault


class Accounts:
    """An ACCOUNT record and a rainflow stack for each module, and one TOTALS record for them all."""

    def __init__(self, parameters: Records, soc: Sequence[float]) -> None:
        self.modules = np.zeros(len(parameters), ACCOUNT)
        self.modules["soc"], self.modules["temperature_c"] = soc, parameters["ambient_c"]
        self._depth = 8
        self.stacks = np.zeros((len(parameters), self._depth), rainflow.TURN)
        self.totals = np.zeros(1, TOTALS)
        self._exponents = parameters["aging_exponent"].tolist()

    def make_room(self, deepest: int) -> None:
        """Call it after each booking, with the size of the largest stack."""
        if deepest >= self._depth:
            self.stacks, self._depth = rainflow.grown(self.stacks), 2 * self._depth

    def turning_points(self, row: int) -> list[float]:
        """A correction of SoC shifts the whole stack, perhaps past 0 or 1. Only its depths matter, so shift it back."""
        socs = self.stacks["soc"][row, : self.modules["stack_size"][row]]
        points: list[float] = (socs - socs.min(initial=0.0) - (socs.max(initial=1.0) - 1)).clip(0, 1).tolist()
        return points

    def restore(self, row: int, turning_points: Sequence[float]) -> None:
        for point in turning_points:
            self.make_room(_restore(self.modules, self._exponents[row], self.stacks, row, point))


def earlier_wear(module: Module, closed_wear: float, turning_points: Sequence[float]) -> float:
    """`wear` for a saved state that has none: what the paper's model had booked."""
    return closed_wear + rainflow.wear(turning_points, module.aging_exponent)


@kernel
def _restore(modules: Records, exponent: float, stacks: Records, row: int, point: float) -> int:
    _count(modules[row], exponent, stacks, row, point)
    return int(modules[row].stack_size)


@kernel_inline
def book_energy(a: Record, p: Record, totals: Record, e: Record, hours: float) -> None:
    """Book `hours` at the POWER record `e`."""
    if not e.flow_kw:
        a.loss_kwh += p.standby_kw * hours
        return
    power_kw, cell_kw = abs(e.flow_kw), abs(e.cell_kw)
    a.loss_kwh += physics.loss_kw(p, abs(e.current_a)) * hours  # the cells make up a charge that is less than this
    a.throughput_kwh += power_kw * hours
    totals.module_kwh += power_kw * hours
    totals.efficient_kwh += min(cell_kw, power_kw) / max(cell_kw, power_kw) * power_kw * hours


@kernel_inline
def book_aging(
    a: Record, p: Record, stacks: Records, row: int, current_a: float, soc: float, temperature_c: float, hours: float
) -> None:
    """The wear of `hours` at a signed current, which ended at that SoC and temperature. Either is NaN if unknown."""
    c_rate = abs(current_a) * physics.voltage_kv(p, a.soc) / p.energy_kwh
    if _COLDEST_C <= temperature_c <= _HOTTEST_C:
        a.temperature_c = temperature_c
    else:
        conduction_kw = p.square_kw_per_a2 * current_a * current_a
        a.temperature_c = min(wear.heated_c(p, a.temperature_c, conduction_kw, hours), _HOTTEST_C)
    if not math.isnan(soc):
        a.usual_soc += (soc - a.usual_soc) * (hours / (hours + _USUAL_HOURS) if a.usual_soc else 1.0)
    counted = 0.0
    if p.gated and a.stack_size and (soc - stacks[row, a.stack_size - 1].soc) * current_a >= 0:
        a.soc = soc  # a meter's noise, or the drain of standby, would hide the depth of the open range
    elif not math.isnan(soc):
        counted = _count(a, p.aging_exponent, stacks, row, soc)
    a.cycle_stress = wear.cycle_stress(p, a.temperature_c)
    cycles = p.shallow_wear * 0.5 * c_rate * hours + (1 - p.shallow_wear) * counted
    a.wear += cycles * a.cycle_stress * wear.rate_stress(p, c_rate)
    a.aging_usd = p.cycle_usd * a.wear
    a.resting_usd_per_h = wear.calendar_usd_per_h(p, a.soc, a.temperature_c)
    a.calendar_usd += a.resting_usd_per_h * hours


@kernel_inline
def shift(a: Record, stacks: Records, row: int, change: float) -> None:
    """Move the SoC and its open cycles together, which is no wear."""
    a.soc += change
    for k in range(a.stack_size):
        stacks[row, k].soc += change


@kernel_inline
def add_up(modules: Records, totals: Record) -> int:
    """Returns the size of the largest stack."""
    deepest, totals.loss_kwh, totals.aging_usd, totals.calendar_usd = 0, 0.0, 0.0, 0.0
    for a in modules:
        totals.loss_kwh += a.loss_kwh
        totals.aging_usd += a.aging_usd
        totals.calendar_usd += a.calendar_usd
        deepest = max(deepest, a.stack_size)
    return deepest


@kernel_inline
def _count(a: Record, exponent: float, stacks: Records, row: int, soc: float) -> float:
    """Add a sample to the rainflow count. Returns what the count grew by, which is not yet in `a.wear`."""
    a.soc = soc
    a.stack_size, closed = rainflow.push(stacks, row, a.stack_size, soc, exponent)
    top = stacks[row, a.stack_size - 1]
    counted = closed + (top.open_wear - a.open_wear)
    a.closed_wear, a.open_wear = a.closed_wear + closed, top.open_wear
    a.leg_depth = stacks[row, max(a.stack_size - 2, 0)].soc - soc
    a.leg_wear = top.leg_wear
    return float(max(counted, 0.0))
