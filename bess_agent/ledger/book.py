"""Books each measurement, and derives the limits for the next dispatch."""

import math
from collections.abc import Sequence

import numpy as np

from bess_agent.devices.device import Fault
from bess_agent.ledger import costs
from bess_agent.ledger.record import TOTALS, new_modules
from common.battery import physics, rainflow
from common.bus import reasons
from common.fleet.fleet import Site
from common.fleet.settings import Settings
from common.numerics.arrays import FloatArray, Record, Records
from common.numerics.jit import kernel, kernel_inline

_FAULTY = reasons.UNREACHABLE | reasons.NOT_APPLIED | reasons.ALARM | reasons.SOC_UNREADABLE | reasons.NO_CAPACITY
# A module that hit an SoC bound stays off in that direction until it has run the other way or its SoC reads this far
# from the bound, so that a noisy reading cannot switch it on and off.
_RELEASE_SOC = 0.01
# Shares of a module's rating. The first is wider than a meter's error; the second applies once it is known to taper.
_TAPER_TOLERANCE, _TAPER_TRACKING = 0.03, 0.005
# A tapering module is offered this share of its rating times steps² more, which finds out cheaply if it recovered.
_TAPER_PROBE = 0.002


class Ledger:
    """`hold_s` is how long a dispatch must be able to last without carrying SoC past a bound."""

    def __init__(self, site: Site, hold_s: float, settings: Settings | None = None) -> None:
        self.modules = new_modules(site, settings or Settings(model="paper"))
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


@kernel
def _restore(modules: Records, stacks: Records, row: int, soc: float) -> None:
    costs.book_wear(modules[row], stacks, row, soc)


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
    power_kw, stray_kw, flags, deepest = 0.0, 0.0, 0, 0
    for i, m in enumerate(modules):
        reading = measured[i]
        running = command_kw[i] != 0
        site.starts += 1.0 if running and not m.running and site.seconds > 0 else 0.0
        m.running = running
        m.flags = _flags(m, reading)
        m.power_kw = reading.power_kw if abs(reading.power_kw) < 1e9 else 0.0
        soc = reading.soc if 0 <= reading.soc <= 1 else math.nan
        costs.book(m, site, stacks, i, soc, reading.temperature_c, hours)
        m.kv = physics.voltage_kv(m, m.soc)
        m.discharge_power_limit_kw, m.discharge_kw = _limits_kw(m, 1.0, reading.discharge_limit_kw, hold_hours)
        m.charge_power_limit_kw, m.charge_kw = _limits_kw(m, -1.0, reading.charge_limit_kw, hold_hours)
        power_kw += m.power_kw
        stray_kw += m.power_kw if reading.fault else 0.0
        flags |= m.flags
        deepest = max(deepest, m.stack_size)
    costs.add_up(modules, site)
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
