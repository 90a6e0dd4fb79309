"""Which setting is in force at a unit, and whose it is. No I/O and no clock: times are real seconds."""

import math
from typing import NamedTuple

from bess_agent.drivers.dialect import TIMER_TICK_S, Held, Setting
from bess_agent.drivers.modbus.registers import Values
from bess_agent.drivers.readback import WriteHistory
from bess_agent.drivers.timing import Timing


class _Lasting(NamedTuple):
    power_kw: float
    until_s: float


class _Countdown:
    """A timer that can be read shows another writer who repeats a setting, unless our own reads restart it."""

    def __init__(self, timing: Timing) -> None:
        self._speed = timing.speed
        self._ignores_reads = False
        self._read_s, self._ends_s = -math.inf, math.inf  # the latest that the last reading lets it end

    def renewed(self, held: Held, began_s: float, now_s: float, ours_ends_s: float) -> bool:
        """Whether it will end later than both its last reading and our own writes can explain."""
        if not held.timer_left_s >= 0:
            return False
        run_s = (held.timer_s - held.timer_left_s - TIMER_TICK_S) / self._speed
        self._ignores_reads |= held.timer_left_s > 0 and run_s > now_s - self._read_s
        earliest_s = began_s + (held.timer_left_s - TIMER_TICK_S) / self._speed
        renewed = self._ignores_reads and held.timer_left_s > 0 and earliest_s > max(self._ends_s, ours_ends_s)
        self._read_s, self._ends_s = began_s, now_s + (held.timer_left_s + TIMER_TICK_S) / self._speed
        return renewed


class InForce:
    """Other threads read `shown_kw`, `foreign_writes` and `worst_kw`.

    `foreign_since_s` is when the setting that the unit holds was found to be another writer's, or infinite if it is
    ours or nobody's. `inherited` says that it was there at the first contact, so that nobody was seen to write it,
    and it is not counted.
    """

    def __init__(self, timing: Timing) -> None:
        self.shown_kw = math.nan
        self.foreign_writes = 0
        self.foreign_since_s = math.inf
        self.inherited = False
        self._timing, self._history, self._countdown = timing, WriteHistory(timing), _Countdown(timing)
        self._our_timer_ends_s = -math.inf  # at the latest
        self._shown = _Lasting(0.0, -math.inf)
        self._written: tuple[_Lasting, ...] = ()  # the last that was acknowledged, and every attempt since

    @property
    def foreign(self) -> bool:
        return self.foreign_since_s < math.inf

    def worst_kw(self, now_s: float) -> float:
        """The largest setting that a unit which no longer answers may still hold."""
        lasting = (each.power_kw for each in (self._shown, *self._written) if now_s < each.until_s)
        return max(lasting, key=abs, default=0.0)

    def attempted(self, setting: Setting, now_s: float, until_s: float, timer_s: int) -> None:
        """A write may arrive although its answer does not."""
        self.fed(now_s, -math.inf, timer_s)
        self._history.wrote(setting, now_s)
        larger = (
            each for each in self._written if abs(each.power_kw) > abs(setting.power_kw) or each.until_s > until_s
        )
        self._written = (*(each for each in larger if now_s < each.until_s), _Lasting(setting.power_kw, until_s))
        self.foreign_since_s = math.inf

    def acknowledged(self, setting: Setting, until_s: float) -> None:
        self._written = (_Lasting(setting.power_kw, until_s),)
        if self._shown.power_kw:  # a unit that dropped the new setting may have restarted the old one's timer
            self._shown = self._shown._replace(until_s=max(until_s, self._shown.until_s))

    def fed(self, now_s: float, until_s: float, timer_s: float) -> None:
        """A request of ours may restart the timer, and may keep what the unit holds in force until `until_s`."""
        self._our_timer_ends_s = now_s + self._timing.write_s + timer_s / self._timing.speed
        self._prolong(until_s)

    def _prolong(self, until_s: float) -> None:
        self._written = tuple(each._replace(until_s=max(until_s, each.until_s)) for each in self._written)

    def read(
        self, held: Held, values: Values, during_s: tuple[float, float], until_s: float, ours_runs: bool, late_s: float
    ) -> bool:
        """Take in what the registers hold, until `until_s` at the latest. Returns whether another has just written it.

        Watchdogs and restarts leave a zero too. So a zero is another's only if the unit is still under remote control
        and `ours_runs`: no watchdog can have ended our setting yet. The registers may be `late_s` behind.
        """
        if math.isnan(held.power_kw):  # nothing tells whether this very read has fed the watchdog
            self._prolong(until_s)
            return False
        now_s, renewed = during_s[1], self._countdown.renewed(held, *during_s, self._our_timer_ends_s + late_s)
        before_kw, self.shown_kw, self._shown = self.shown_kw, held.power_kw, _Lasting(held.power_kw, until_s)
        explained = self._history.explains(values, held.registers)
        renewed &= bool(held.power_kw)
        if held.power_kw == before_kw and not renewed:
            return False
        displaced = ours_runs and held.enabled and held.timer_left_s != 0
        foreign = renewed or (not explained and bool(held.power_kw or displaced))
        self.foreign_writes += foreign and not math.isnan(before_kw)
        self.foreign_since_s, self.inherited = now_s if foreign else math.inf, math.isnan(before_kw)
        return foreign
