"""Books each measurement and each command, and derives the limits for the next dispatch."""

import math
from collections.abc import Collection, Sequence

import numpy as np

from bess_agent.drivers.device import MEASUREMENT, Fault
from bess_agent.ledger import commands, costs, judgement, limits, soc
from bess_agent.ledger.record import TOTALS, new_modules, new_site, state_response
from bess_agent.response import handover, model
from bess_agent.response.log import new_logs
from common.battery import physics, rainflow
from common.bus import reasons
from common.fleet.fleet import Site
from common.fleet.settings import Settings
from common.numerics.arrays import FloatArray, Record, Records
from common.numerics.jit import borrowed, compiled_for, kernel, kernel_inline

_UNUSABLE = reasons.SOC_UNREADABLE | reasons.NO_CAPACITY
# A fit takes up to a millisecond, and a step must not wait for thousands.
_MOST_FITS = 100


class Ledger:
    """`hold_s` is how long a dispatch must be able to last without carrying SoC past a bound.

    Its clock, `now_s`, is the sum of the seconds that it has booked.
    """

    def __init__(
        self, site: Site, hold_s: float, settings: Settings | None = None, step_s: float | None = None
    ) -> None:
        self.modules = new_modules(site, settings or Settings(model="paper"))
        self.stacks = np.zeros((len(site.modules), 8), rainflow.TURN)
        self.totals = np.zeros(1, TOTALS)
        self.now_s = self.power_kw = 0.0
        self.stray_kw = 0.0  # power that no command reaches
        self.added_kw = 0.0  # the last commands' total less their plan's
        self.response_s = 0.0  # the longest that a module may take to settle
        self.flags = 0
        self._plain = False  # we are in command, and every module showed just what it was told
        self._stated = site.modules
        self._site = new_site(site, hold_s, step_s or hold_s)
        self._logs = new_logs(len(site.modules) + 1)  # the last is that of the plans' totals
        arrays = (self.modules, self._logs, self._site, self.stacks, self.totals, np.zeros(1, MEASUREMENT), np.zeros(1))
        self._book = compiled_for(_book, *arrays, 0.0, 0.0, 0.0, 0.0)
        # These two may first be needed in mid-service, which is no time to compile.
        self._issue = compiled_for(commands.issue, *arrays[:3], self.totals, 0.0, 0.0, np.zeros(1))
        self._recount = compiled_for(limits.recount, self.modules)

    def book(
        self, measured: Records, command_kw: FloatArray, setpoint_kw: float, gap_usd_per_h: float, seconds: float
    ) -> None:
        """Book the last `seconds`, at whose end `command_kw` was in force. If it was not issued, it held throughout."""
        self.now_s += seconds
        self.power_kw, self.stray_kw, self.response_s, self.flags, self._plain, deepest = self._book(
            self.modules,
            self._logs,
            self._site,
            self.stacks,
            self.totals,
            np.ascontiguousarray(measured, MEASUREMENT),
            np.ascontiguousarray(command_kw, np.float64),
            setpoint_kw,
            gap_usd_per_h,
            self.now_s,
            seconds,
        )
        if deepest == self.stacks.shape[1]:
            self.stacks = rainflow.grown(self.stacks)

    def issue(self, plan_kw: FloatArray, request_kw: float, after_s: float) -> None:
        """Change a plan into the commands that go out `after_s` after the last booking.

        `request_kw` is what was planned for, or NaN if no setpoint is in force.
        """
        if self._plain and not after_s and not math.isnan(request_kw):
            self.added_kw = 0.0
            return  # the plan needs no change, and the next booking logs it
        self._plain, now_s = False, self.now_s + after_s if after_s > 0 else self.now_s
        self.added_kw = self._issue(self.modules, self._logs, self._site, self.totals, request_kw, now_s, plan_kw)

    def take_out(self, names: Collection[str]) -> None:
        """These modules and no others are out for maintenance."""
        self.modules["out"] = [module.name in names for module in self._stated]
        self._recount(self.modules)

    def restore(self, row: int, turning_points: Sequence[float]) -> None:
        """Finish a module whose KEPT fields have been filled in, with the SoC at each of its turning points."""
        state_response(self.modules[row], self._stated[row])
        for point in turning_points:
            if self.modules["stack_size"][row] + 1 >= self.stacks.shape[1]:
                self.stacks = rainflow.grown(self.stacks)
            _restore(self.modules, self.stacks, row, point)


@kernel
def _restore(modules: Records, stacks: Records, row: int, point: float) -> None:
    costs.book_wear(modules[row], stacks, row, point)


@kernel
def _book(
    modules: Records,
    logs: Records,
    sites: Records,
    stacks: Records,
    totals: Records,
    measured: Records,
    commands_kw: FloatArray,
    setpoint_kw: float,
    gap_usd_per_h: float,
    now_s: float,
    seconds: float,
) -> tuple[float, float, float, int, bool, int]:
    modules, logs, stacks = borrowed(modules), borrowed(logs), borrowed(stacks)
    site, total, hours = sites[0], totals[0], seconds / 3600
    site.fits_left, site.inexact, site.delayed = _MOST_FITS, 0, 0
    power_kw, stray_kw, response_s, flags, deepest = 0.0, 0.0, 0.0, 0, 0
    for i, m in enumerate(modules):
        reading, log = measured[i], logs[i]
        commands.note(m, log, total, commands_kw[i], now_s - seconds)
        m.lost, read_s, found = reading.fault != 0, now_s - reading.age_s, 0
        if m.lost or not judgement.is_exact(m, log, reading.power_kw, read_s):
            judgement.judge(m, log, site, reading, read_s)
            m.lost, site.inexact = m.lost or now_s < m.contrary_s, 1
            found = judgement.flags(m, now_s, site.step_s)
            stray_kw += m.power_kw if m.lost else m.excess_kw
            if not m.lost:
                site.delayed |= not model.is_instant(m)
                response_s = max(response_s, model.settling_s(m) if m.response_known or m.running else 0.0)
        reported = reading.soc if 0 <= reading.soc <= 1 else math.nan
        costs.book(m, total, stacks, i, soc.estimate(m, stacks, i, reported, hours), reading.temperature_c, hours)
        m.kv = physics.voltage_kv(m, m.soc)
        m.flags = _flags(reading, found | soc.flags(m))
        limits.derive(m, reading, not (m.lost or m.flags & _UNUSABLE), site.hold_s)
        if m.out:
            m.flags = reasons.OUT
        power_kw, flags, deepest = power_kw + m.power_kw, flags | m.flags, max(deepest, m.stack_size)
    if site.reshaped:
        site.reshaped = 0
        handover.learn_typical(modules, logs, site)
    costs.add_up(modules, total)
    total.seconds += seconds
    total.throughput_kwh += abs(power_kw) * hours
    total.mismatch_kwh += abs(setpoint_kw - power_kw) * hours
    total.gap_usd += gap_usd_per_h * hours
    return power_kw, stray_kw, response_s, flags, site.in_command and not site.inexact, deepest


@kernel_inline
def _flags(reading: Record, flags: int) -> int:
    """Add what the device itself says to what was found."""
    if reading.fault == Fault.UNREACHABLE:
        return reasons.UNREACHABLE
    if reading.fault:
        flags |= reasons.NOT_APPLIED if reading.fault == Fault.NOT_APPLIED else reasons.ALARM
    if not 0 <= reading.soc <= 1:
        flags |= reasons.SOC_UNREADABLE
    if reading.energy_kwh <= 0 or not (reading.discharge_limit_kw > 0 or reading.charge_limit_kw > 0):
        flags |= reasons.NO_CAPACITY
    return flags
