"""What the agent knows of its modules: it books each measurement, and derives the limits for the next dispatch."""

import math
from collections.abc import Sequence
from dataclasses import fields

import numpy as np

from bess_agent.devices.device import Fault
from common.battery import physics, rainflow
from common.bus import reasons
from common.bus.messages import Totals
from common.fleet.fleet import Site
from common.numerics.arrays import FloatArray, Record, Records, float_fields
from common.numerics.jit import kernel, kernel_inline

MODULE = np.dtype(
    # The latest measurement. Power and current are signed.
    float_fields("soc", "kv", "power_kw", "current_a")
    # Terminal limits for the next dispatch, and what they would be if SoC were no obstacle.
    + float_fields("discharge_kw", "charge_kw", "discharge_power_limit_kw", "charge_power_limit_kw")
    # The open range on top of the rainflow stack: its depth (positive if SoC fell) and |depth|^κ.
    + float_fields("leg_depth", "leg_wear", "closed_wear", "aging_usd", "loss_kwh", "throughput_kwh")
    # The direction in which the module hit its SoC bound, and the signed power at which it tapered.
    + float_fields("blocked_sign", "taper_sign", "taper_kw", "taper_steps")
    + [("running", "<i8"), ("flags", "<i8"), ("stack_size", "<i8")]
    # Last, or numba would take this record for a subtype of PARAMETERS and warn.
    + physics.PARAMETERS.descr
)
TOTALS = np.dtype(float_fields(*(field.name for field in fields(Totals))))

_FAULTY = reasons.UNREACHABLE | reasons.NOT_APPLIED | reasons.ALARM | reasons.SOC_UNREADABLE | reasons.NO_CAPACITY
# A module that hit an SoC bound stays off in that direction until it has run the other way or its SoC reads this far
# from the bound, so that a noisy reading cannot switch it on and off.
_RELEASE_SOC = 0.01
# Shares of a module's rating. The first is wider than a meter's error; the second applies once it is known to taper.
_TAPER_TOLERANCE, _TAPER_TRACKING = 0.03, 0.005
# A tapering module is offered this share of its rating times steps² more, which finds out cheaply if it recovered.
_TAPER_PROBE = 0.002
_METER_NOISE = 0.01


class Ledger:
    """`hold_s` is how long a dispatch must be able to last without carrying SoC past a bound."""

    def __init__(self, site: Site, hold_s: float) -> None:
        self.modules = physics.parameters(site.modules, MODULE)
        self.modules["soc"] = [module.soc for module in site.modules]
        self.stacks = np.zeros((len(site.modules), 8), rainflow.TURN)
        self.totals = np.zeros(1, TOTALS)
        self.power_kw = 0.0
        self.stray_kw = 0.0  # power of faulty modules, which no command reaches
        self.flags = 0
        self._hold_hours = hold_s / 3600

    def book(
        self, measured: Records, command_kw: FloatArray, setpoint_kw: float, gap_usd_per_h: float, seconds: float
    ) -> None:
        """Book the last `seconds`, during which `command_kw` was in force."""
        self.power_kw, self.stray_kw, self.flags, deepest = _book(
            self.modules,
            self.stacks,
            self.totals,
            measured,
            command_kw,
            setpoint_kw,
            gap_usd_per_h,
            seconds / 3600,
            self._hold_hours,
        )
        if deepest == self.stacks.shape[1]:
            self.stacks = rainflow.grown(self.stacks)

    def restore(self, row: int, turning_points: Sequence[float]) -> None:
        """Rebuild one module's rainflow stack from the SoC at each of its turning points."""
        for soc in turning_points:
            if self.modules["stack_size"][row] + 1 >= self.stacks.shape[1]:
                self.stacks = rainflow.grown(self.stacks)
            _restore(self.modules, self.stacks, row, soc)

    def judge(self, measured: Records, command_kw: FloatArray) -> None:
        """Cap the modules that fell short of a command that they had time to follow. Call it before `book`."""
        _judge(self.modules, measured, command_kw)


@kernel_inline
def limit_kw(m: Record, sign: float) -> float:
    return float(m.discharge_kw if sign > 0 else m.charge_kw)


@kernel
def _restore(modules: Records, stacks: Records, row: int, soc: float) -> None:
    _book_wear(modules[row], stacks, row, soc)


@kernel
def _judge(modules: Records, measured: Records, command_kw: FloatArray) -> None:
    for i, m in enumerate(modules):
        sign = math.copysign(1.0, command_kw[i])
        delivered_kw = sign * measured[i].power_kw
        tolerance = _TAPER_TRACKING if m.taper_sign == sign else _TAPER_TOLERANCE
        if command_kw[i] and not measured[i].fault and abs(command_kw[i]) - delivered_kw > tolerance * m.rated_kw:
            m.taper_sign, m.taper_kw, m.taper_steps = sign, max(delivered_kw, 0.0), 0.0
        elif m.taper_sign:
            m.taper_steps += 1
            if _TAPER_PROBE * m.taper_steps**2 > 1:
                m.taper_sign = 0.0


@kernel
def _book(
    modules: Records,
    stacks: Records,
    totals: Records,
    measured: Records,
    command_kw: FloatArray,
    setpoint_kw: float,
    gap_usd_per_h: float,
    hours: float,
    hold_hours: float,
) -> tuple[float, float, int, int]:
    site = totals[0]
    site.loss_kwh = site.aging_usd = 0.0
    power_kw, stray_kw, flags, deepest = 0.0, 0.0, 0, 0
    for i, m in enumerate(modules):
        reading = measured[i]
        running = command_kw[i] != 0
        site.starts += 1.0 if running and not m.running and site.seconds > 0 else 0.0
        m.running = running
        m.flags = _flags(m, reading)
        m.power_kw = reading.power_kw if abs(reading.power_kw) < 1e9 else 0.0
        _book_energy(m, site, hours)
        if not m.flags & reasons.SOC_UNREADABLE and 0 <= reading.soc <= 1:
            _book_wear(m, stacks, i, reading.soc)
        m.kv = physics.voltage_kv(m, m.soc)
        m.discharge_power_limit_kw, m.discharge_kw = _limits_kw(m, 1.0, reading.discharge_limit_kw, hold_hours)
        m.charge_power_limit_kw, m.charge_kw = _limits_kw(m, -1.0, reading.charge_limit_kw, hold_hours)
        site.loss_kwh += m.loss_kwh
        site.aging_usd += m.aging_usd
        power_kw += m.power_kw
        stray_kw += m.power_kw if reading.fault else 0.0
        flags |= m.flags
        deepest = max(deepest, m.stack_size)
    site.seconds += hours * 3600
    site.throughput_kwh += abs(power_kw) * hours
    site.mismatch_kwh += abs(setpoint_kw - power_kw) * hours
    site.gap_usd += gap_usd_per_h * hours
    return power_kw, stray_kw, flags, deepest


@kernel_inline
def _flags(m: Record, reading: Record) -> int:
    if reading.fault == Fault.UNREACHABLE:
        return reasons.UNREACHABLE
    flags = reasons.TAPERING if m.taper_sign else 0
    if reading.fault:
        flags |= reasons.NOT_APPLIED if reading.fault == Fault.NOT_APPLIED else reasons.ALARM
    if not 0 <= reading.soc <= 1:
        flags |= reasons.SOC_UNREADABLE
    if reading.energy_kwh <= 0 or not (reading.discharge_limit_kw > 0 or reading.charge_limit_kw > 0):
        flags |= reasons.NO_CAPACITY
    return flags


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
def _book_wear(m: Record, stacks: Records, row: int, soc: float) -> None:
    m.soc = soc
    m.stack_size, closed = rainflow.push(stacks, row, m.stack_size, soc, m.aging_exponent)
    top = stacks[row, m.stack_size - 1]
    m.closed_wear += closed
    m.leg_depth = stacks[row, max(m.stack_size - 2, 0)].soc - soc
    m.leg_wear = top.leg_wear
    m.aging_usd = m.cycle_usd * (m.closed_wear + top.open_wear)


@kernel_inline
def _limits_kw(m: Record, sign: float, live_limit_kw: float, hours: float) -> tuple[float, float]:
    """The terminal limit without regard to SoC, and with it. Each is 0 if the module cannot run."""
    if m.flags & _FAULTY or not live_limit_kw > 0:
        return 0.0, 0.0
    least_kw = physics.least_kw(m, sign)
    power_kw = min(physics.power_limit_kw(m, m.kv, sign), live_limit_kw)
    if m.taper_sign == sign:
        power_kw = min(power_kw, m.taper_kw + _TAPER_PROBE * m.rated_kw * m.taper_steps**2)
    if power_kw < least_kw:
        return 0.0, 0.0
    ran_the_other_way = m.running and sign * m.power_kw < 0
    if m.blocked_sign == sign and (ran_the_other_way or physics.room(m, m.soc, sign) > _RELEASE_SOC):
        m.blocked_sign = 0.0
    soc_kw = physics.soc_limit_kw(m, m.kv, m.soc, sign, hours)
    if soc_kw <= least_kw:
        m.blocked_sign = sign
    return power_kw, 0.0 if m.blocked_sign == sign else min(power_kw, soc_kw)
