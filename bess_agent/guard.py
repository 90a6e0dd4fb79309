"""The only code that hands a power to a device. It learns nothing, and trusts no stage before it.

These hold after every call:

1. A stop is zero. Under a stop or a take-out, with no setpoint in force, and on the way out, modules get exactly 0.
2. The site stays within its limit even if every command that may still be acting does act.
3. Nothing starts on old authority. After a stall longer than the devices hold a command, a curve is dropped.
4. One agent writes. One that has no fresh setpoint, and finds that another is writing, stops.
5. Every power is finite, and within the module's limits and SoC bounds.
"""

import math
from collections.abc import Callable

import numpy as np

from bess_agent import envelope
from bess_agent.dispatch.dispatcher import Room
from bess_agent.drivers.device import Device
from bess_agent.follower import Follower
from common.battery import physics
from common.battery.response import SLOWEST, stated_shape
from common.fleet.fleet import Site
from common.numerics.arrays import FloatArray, Record, Records, float_fields, record_type
from common.numerics.jit import kernel, kernel_inline

# A datasheet, with the last SoC that counts, when that was read, and how long a command may last.
_MODULE = record_type(float_fields("soc", "soc_s", "lasts_s") + physics.PARAMETERS.descr)
# Many devices show an SoC of exactly 0 or 100% for a few seconds when they do not know it.
_BLINK_S = 10.0
# Shares of the rating. A reading this far beyond our command is no noise, and counts unless it is beyond the
# short-time overload of usual converters.
_STRAY, _OVERLOAD = 0.05, 1.25


class Guard:
    """The device holds a command for `hold_s`. In the worst case one stays in force for `outlasts_s`."""

    def __init__(
        self,
        site: Site,
        model: str,
        device: Device,
        follower: Follower,
        clock: Callable[[], float],
        hold_s: float,
        outlasts_s: float,
    ) -> None:
        count = len(site.modules)
        self.command_kw = np.zeros(count)  # as last written
        self.out = np.zeros(count, bool)
        self.room = Room(np.full(2, site.max_power_kw or math.inf), np.zeros((2, count)), np.zeros((2, count)))
        self._device, self._follower, self._clock, self._hold_s = device, follower, clock, hold_s
        self._names, self._modules_out = [module.name for module in site.modules], follower.modules_out
        self._modules = physics.parameters(site.modules, _MODULE, model)
        self._modules["soc_s"] = -math.inf
        self._modules["lasts_s"] = [outlasts_s + (stated_shape(module) or SLOWEST).dead_s for module in site.modules]
        self._envelopes = envelope.new_envelopes(site.modules, 0.0 if device.simulated else hold_s)
        self._seen_kw = np.zeros((2, count))
        self._foreign_writes = 0
        self.held_until_s = -math.inf  # when the device drops the last command by itself
        # An earlier agent may have left a setting behind. It is zeroed once we have listened for another in command.
        self._zero_from_s = clock() + hold_s

    def observe(self, measured: Records, now_s: float) -> None:
        """Take in the device's own reading."""
        arrays = self._modules, self._envelopes, self.room.site_kw, self.room.allowed_kw, self.room.acting_kw
        foreign_writes = _observe(*arrays, self._seen_kw, self.command_kw, measured, now_s)
        if foreign_writes > self._foreign_writes and now_s >= self._follower.fresh_until_s:
            self._follower.drop()
        self._foreign_writes = foreign_writes
        self.review(now_s)

    def review(self, now_s: float) -> bool:
        """Drop authority that has lapsed. Returns whether other modules are out than before."""
        follower = self._follower
        follower.expire(now_s)
        if now_s >= follower.fresh_until_s and now_s > self.held_until_s:
            follower.drop()
        if follower.modules_out == self._modules_out:
            return False
        self._modules_out = follower.modules_out
        self.out[:] = [name in self._modules_out for name in self._names]
        return True

    def write(self, plan_kw: FloatArray, wait: bool = True) -> None:
        """Write as much of a plan as is safe. With `wait`, the device waits a little for the modules' answer."""
        follower, now_s = self._follower, self._clock()
        self.review(now_s)
        if follower.setpoint is None:
            if now_s >= self._zero_from_s:
                self._let_go(now_s, False)
            return
        arrays = self._modules, self._envelopes, self.room.site_kw, self.room.allowed_kw, self.room.acting_kw
        _limit(*arrays, self._seen_kw, self.command_kw, plan_kw, self.out, follower.stopped, now_s)
        hold_s = min(follower.expires_s - now_s, self._hold_s)
        self._zero_from_s, self.held_until_s = now_s, now_s + hold_s
        write = self._device.apply if wait else self._device.send
        write(self.command_kw, hold_s, now_s >= follower.fresh_until_s)

    def stop(self) -> None:
        """On the way out. It needs nothing that the other stages have made, nor any kernel."""
        now_s = self._clock()
        fresh = now_s < self._follower.fresh_until_s
        self._follower.drop()
        if fresh or self._zero_from_s < math.inf:
            self._let_go(now_s, fresh)

    def _let_go(self, now_s: float, fresh: bool) -> None:
        """Write zero once, and so as not to fight an agent that has taken over the same hardware."""
        drove = self.held_until_s > -math.inf
        if fresh or drove or now_s >= self._follower.rival_agent_s:
            self.command_kw[:] = 0.0
            self._device.apply(self.command_kw, self._hold_s, not fresh and (drove or self._foreign_writes > 0))
            self._zero_from_s = math.inf


@kernel
def _observe(
    modules: Records,
    envelopes: Records,
    site_kw: FloatArray,
    allowed_kw: FloatArray,
    acting_kw: FloatArray,
    seen_kw: FloatArray,
    command_kw: FloatArray,
    measured: Records,
    now_s: float,
) -> int:
    """Returns the number of foreign writes so far."""
    foreign_writes = 0
    for i, m in enumerate(modules):
        reading, v = measured[i], envelopes[i]
        foreign_writes += reading.foreign_writes
        if 0 < reading.soc < 1 or now_s >= m.soc_s + _BLINK_S:
            m.soc, m.soc_s = reading.soc, now_s if 0 < reading.soc < 1 else m.soc_s
        usable = not reading.fault and 0 <= reading.soc <= 1 and 0 <= m.soc <= 1
        allowed_kw[0, i] = _allowed_kw(m, 1.0, reading.discharge_limit_kw) if usable else 0.0
        allowed_kw[1, i] = _allowed_kw(m, -1.0, reading.charge_limit_kw) if usable else 0.0
        if min(site_kw[0], site_kw[1]) == math.inf:
            continue
        for way, sign in enumerate((1.0, -1.0)):
            seen_kw[way, i] = _seen_kw(m, reading, sign, max(sign * command_kw[i], 0.0))
        _update_acting(v, acting_kw[:, i], seen_kw[:, i], command_kw[i], now_s)
    return foreign_writes


@kernel_inline
def _allowed_kw(m: Record, sign: float, live_limit_kw: float) -> float:
    kv = physics.voltage_kv(m, m.soc)
    limit_kw = min(physics.power_limit_kw(m, kv, sign), physics.soc_limit_kw(m, kv, m.soc, sign, m.lasts_s / 3600))
    return min(limit_kw, live_limit_kw) if live_limit_kw > 0 else 0.0


@kernel_inline
def _seen_kw(m: Record, reading: Record, sign: float, command_kw: float) -> float:
    """The setting that a module holds, or the power that it shows beyond our command: whoever may have caused it."""
    held_kw = sign * reading.setpoint_kw if sign * reading.setpoint_kw > 0 else 0.0
    strays = command_kw + _STRAY * m.rated_kw < sign * reading.power_kw <= _OVERLOAD * m.rated_kw
    return float(max(held_kw, sign * reading.power_kw) if strays else held_kw)


@kernel_inline
def _update_acting(v: Record, acting_kw: FloatArray, seen_kw: FloatArray, command_kw: float, now_s: float) -> None:
    envelope.advance(v, max(command_kw, seen_kw[0]), max(-command_kw, seen_kw[1]), now_s)
    acting_kw[0], acting_kw[1] = max(v.acting_kw[0], seen_kw[0]), max(v.acting_kw[1], seen_kw[1])


@kernel
def _limit(
    modules: Records,
    envelopes: Records,
    site_kw: FloatArray,
    allowed_kw: FloatArray,
    acting_kw: FloatArray,
    seen_kw: FloatArray,
    command_kw: FloatArray,
    plan_kw: FloatArray,
    out: Records,
    stopped: bool,
    now_s: float,
) -> None:
    """Replace the commands in force with what is safe of the plan."""
    limited = min(site_kw[0], site_kw[1]) < math.inf
    for i, v in enumerate(envelopes):
        if limited:
            _update_acting(v, acting_kw[:, i], seen_kw[:, i], command_kw[i], now_s)
        runs = not stopped and not out[i] and math.isfinite(plan_kw[i])
        command_kw[i] = min(max(plan_kw[i], -allowed_kw[1, i]), allowed_kw[0, i]) if runs else 0.0
    for way, sign in enumerate((1.0, -1.0)):
        if site_kw[way] < math.inf:
            _cut(command_kw, sign, acting_kw[way], site_kw[way])  # nothing rises beyond the limit
            _cut(command_kw, sign, seen_kw[way], site_kw[way])  # and all give way to what is not in our hands
    for i, m in enumerate(modules):
        if abs(command_kw[i]) < m.min_power_kw * (1 - 1e-9):
            command_kw[i] = 0.0


@kernel_inline
def _cut(command_kw: FloatArray, sign: float, floor_kw: FloatArray, limit_kw: float) -> None:
    """Scale what the commands have above each module's floor, so that those parts and the floors fit the limit."""
    above_kw = 0.0
    for i in range(len(command_kw)):
        above_kw, limit_kw = above_kw + max(sign * command_kw[i] - floor_kw[i], 0.0), limit_kw - floor_kw[i]
    if above_kw > max(limit_kw, 0.0):
        for i in range(len(command_kw)):
            if sign * command_kw[i] > floor_kw[i]:
                command_kw[i] = sign * (
                    floor_kw[i] + (sign * command_kw[i] - floor_kw[i]) * max(limit_kw, 0.0) / above_kw
                )
