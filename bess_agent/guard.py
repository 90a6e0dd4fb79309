"""The only code that hands a power to a device. It learns nothing, and trusts no stage before it.

These hold after every call:

1. A stop is zero. Under a stop or a take-out, with no setpoint in force, and on the way out, modules get exactly 0.
2. The site stays within its limits even if every command that may still be acting does act.
3. Nothing starts on old authority. After a stall longer than the devices hold a command, a curve is dropped.
4. One agent writes. One that has no fresh setpoint, and finds that another is writing, stops.
5. Every power is finite, and within the module's limits and SoC bounds.
"""

import math
from collections.abc import Callable

import numpy as np

from bess_agent import envelope
from bess_agent.connection import ConnectionWatch
from bess_agent.dispatch.dispatcher import Room
from bess_agent.drivers.device import Device
from bess_agent.follower import Follower
from common.battery import physics
from common.battery.response import SLOWEST, stated_shape
from common.fleet.fleet import Site
from common.numerics.arrays import FloatArray, Record, Records, float_fields, int_fields, paired_fields, record_type
from common.numerics.jit import kernel, kernel_inline

_MODULE = record_type(
    [
        # What is allowed of it, what it may still do, what it is seen to do, and what of that is not our command.
        *paired_fields("allowed_kw", "acting_kw", "seen_kw", "stray_kw"),
        *float_fields("soc", "soc_s", "lasts_s"),  # the last SoC that counts and its time; how long a command may last
        *int_fields("out"),
        ("envelope", envelope.ENVELOPE),
        *physics.PARAMETERS.descr,
    ]
)
# Many devices show an SoC of exactly 0 or 100% for a few seconds when they do not know it.
_BLINK_S = 10.0
# Shares of the rating. A reading this far beyond our command is no noise, and counts unless it is beyond the
# short-time overload of usual converters.
_STRAY, _OVERLOAD = 0.05, 1.25
_WORTH_A_WRITE = 0.002  # the resolution of a coarse setpoint register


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
        modules = physics.parameters(site.modules, _MODULE, model)
        modules["soc_s"] = -math.inf
        modules["lasts_s"] = [outlasts_s + (stated_shape(module) or SLOWEST).dead_s for module in site.modules]
        modules["envelope"] = envelope.new_envelopes(site.modules, 0.0 if device.simulated else hold_s)
        self._cap_kw, self._rated_kw = site.max_power_kw or math.inf, float(modules["rated_kw"].sum())
        self.room = Room(modules, self._cap_kw, self._cap_kw)
        self.command_kw = np.zeros(len(modules))  # as last written
        self.held_until_s = -math.inf  # when the device drops the last command by itself
        self.connection: ConnectionWatch | None = None  # once there is a limit or a meter
        self._site, self._device, self._follower, self._clock, self._hold_s = site, device, follower, clock, hold_s
        self._orders: object = None
        self._foreign_writes = 0
        # An earlier agent may have left a setting behind. It is zeroed once we have listened for another in command.
        self._zero_from_s = clock() + hold_s

    def observe(self, measured: Records, now_s: float) -> None:
        """Take in the device's own reading."""
        self.review(now_s)
        room, watch = self.room, self.connection
        limited = watch is not None or self._cap_kw < math.inf
        foreign_writes, shown_kw = _observe(room.modules, self.command_kw, measured, limited, now_s)
        if foreign_writes > self._foreign_writes and now_s >= self._follower.fresh_until_s:
            self._follower.drop()
        self._foreign_writes = foreign_writes
        if watch:
            watch.observe(self._device.connection()[0], shown_kw, float(self.command_kw.sum()), now_s)
            room.discharge_kw, room.charge_kw = (min(room_kw, self._cap_kw) for room_kw in watch.room_kw)

    def review(self, now_s: float) -> bool:
        """Drop authority that has lapsed, and take in standing orders. Returns whether those have changed."""
        follower = self._follower
        if now_s >= follower.expires_s or (now_s >= follower.fresh_until_s and now_s > self.held_until_s):
            follower.drop()
        if follower.orders == self._orders:
            return False
        site, self._orders, out = self._site, follower.orders, set(follower.orders[0])
        self.room.modules["out"] = [module.name in out for module in site.modules]
        limits_kw = zip((site.max_export_kw, site.max_import_kw), follower.orders[1:], strict=True)
        export_kw, import_kw = (min(math.inf if kw is None else kw for kw in pair) for pair in limits_kw)
        if self.connection or site.connection_meter or site.load or min(export_kw, import_kw) < math.inf:
            self.connection = self.connection or ConnectionWatch(self._rated_kw)
            self.connection.limits_kw = export_kw, import_kw
        return True

    def is_overtaken(self) -> bool:
        """Whether the connection now leaves clearly less than the commands in force."""
        total_kw, slack_kw = float(self.command_kw.sum()), _WORTH_A_WRITE * self._rated_kw
        return not -self.room.charge_kw - slack_kw <= total_kw <= self.room.discharge_kw + slack_kw

    def write(self, plan_kw: FloatArray, wait: bool = True) -> None:
        """Write as much of a plan as is safe. With `wait`, the device waits a little for the modules' answer."""
        follower, now_s = self._follower, self._clock()
        self.review(now_s)
        if follower.setpoint is None:
            if now_s >= self._zero_from_s:
                self._let_go(now_s, False)
            return
        room, stopped = self.room, follower.stopped
        _limit(room.modules, self.command_kw, plan_kw, self._cap_kw, room.discharge_kw, room.charge_kw, stopped, now_s)
        hold_s = self._hold_s if follower.expires_s > now_s + self._hold_s else follower.expires_s - now_s
        self._zero_from_s, self.held_until_s = now_s, now_s + hold_s
        if wait:
            self._device.apply(self.command_kw, hold_s, now_s >= follower.fresh_until_s)
        else:
            self._device.send(self.command_kw, hold_s, now_s >= follower.fresh_until_s)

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
    modules: Records, command_kw: FloatArray, measured: Records, limited: bool, now_s: float
) -> tuple[int, float]:
    """Returns the number of foreign writes so far, and the power that the modules show."""
    foreign_writes, total_kw = 0, 0.0
    for i, m in enumerate(modules):
        reading = measured[i]
        if 0 < reading.soc < 1 or now_s >= m.soc_s + _BLINK_S:
            m.soc, m.soc_s = reading.soc, now_s if 0 < reading.soc < 1 else m.soc_s
        usable = not reading.fault and 0 <= reading.soc <= 1 and 0 <= m.soc <= 1
        m.allowed_kw[0] = _allowed_kw(m, 1.0, reading.discharge_limit_kw) if usable else 0.0
        m.allowed_kw[1] = _allowed_kw(m, -1.0, reading.charge_limit_kw) if usable else 0.0
        shown_kw = reading.power_kw if abs(reading.power_kw) <= _OVERLOAD * m.rated_kw else command_kw[i]
        foreign_writes, total_kw = foreign_writes + reading.foreign_writes, total_kw + shown_kw
        if limited:
            _see(m, 1.0, command_kw[i], shown_kw, reading)
            _see(m, -1.0, command_kw[i], shown_kw, reading)
            _update_acting(m, command_kw[i], now_s)
    return foreign_writes, total_kw


@kernel_inline
def _allowed_kw(m: Record, sign: float, live_limit_kw: float) -> float:
    kv = physics.voltage_kv(m, m.soc)
    limit_kw = min(physics.power_limit_kw(m, kv, sign), physics.soc_limit_kw(m, kv, m.soc, sign, m.lasts_s / 3600))
    return min(limit_kw, live_limit_kw) if live_limit_kw > 0 else 0.0


@kernel_inline
def _see(m: Record, sign: float, command_kw: float, shown_kw: float, reading: Record) -> None:
    """The setting that a module holds counts, and so does power beyond our command, whoever may have caused them."""
    way, ours_kw = physics.way_of(sign), max(sign * command_kw, 0.0) + _STRAY * m.rated_kw
    held_kw = sign * reading.setpoint_kw if sign * reading.setpoint_kw > 0 else 0.0
    known_kw, shown_kw = max(m.envelope.acting_kw[way], held_kw), sign * shown_kw if sign * shown_kw > ours_kw else 0.0
    if shown_kw <= known_kw + _STRAY * m.rated_kw:  # what it has over a known command is its meter's error
        shown_kw = min(shown_kw, known_kw)
    m.seen_kw[way] = max(held_kw, shown_kw)
    m.stray_kw[way] = m.seen_kw[way] if m.seen_kw[way] > ours_kw or reading.fault else 0.0


@kernel_inline
def _update_acting(m: Record, command_kw: float, now_s: float) -> None:
    envelope.advance(m.envelope, max(command_kw, m.seen_kw[0]), max(-command_kw, m.seen_kw[1]), now_s)
    for way in range(2):
        m.acting_kw[way] = max(m.envelope.acting_kw[way], m.seen_kw[way])


@kernel
def _limit(
    modules: Records,
    command_kw: FloatArray,
    plan_kw: FloatArray,
    cap_kw: float,
    discharge_kw: float,
    charge_kw: float,
    stopped: bool,
    now_s: float,
) -> None:
    """Replace the commands in force with what is safe of the plan."""
    over_up_kw = over_down_kw = -cap_kw
    if min(discharge_kw, charge_kw) < math.inf:
        for i, m in enumerate(modules):
            _update_acting(m, command_kw[i], now_s)
            over_up_kw, over_down_kw = over_up_kw + m.acting_kw[0], over_down_kw + m.acting_kw[1]
    for i, m in enumerate(modules):
        runs = not stopped and not m.out and math.isfinite(plan_kw[i])
        up_kw, down_kw = _most_kw(m, 0, command_kw[i], over_up_kw), _most_kw(m, 1, -command_kw[i], over_down_kw)
        command_kw[i] = min(max(plan_kw[i], -down_kw), up_kw) if runs else 0.0
    for sign, limit_kw in ((1.0, discharge_kw), (-1.0, charge_kw)):
        if limit_kw < math.inf:
            way = physics.way_of(sign)
            # Nothing rises beyond the limit, all give way to what is not in our hands, and the commands alone fit.
            _cut(command_kw, sign, np.array([m.acting_kw[way] for m in modules]), limit_kw)
            _cut(command_kw, sign, np.array([m.stray_kw[way] for m in modules]), limit_kw)
            _cut(command_kw, sign, np.zeros(len(modules)), limit_kw)
    for i, m in enumerate(modules):
        if abs(command_kw[i]) < m.min_power_kw * (1 - 1e-9):
            command_kw[i] = 0.0


@kernel_inline
def _most_kw(m: Record, way: int, command_kw: float, over_kw: float) -> float:
    """If what may be acting is `over_kw` past the cap already, a module rises only into what the others leave."""
    return float(
        min(m.allowed_kw[way], max(command_kw, m.acting_kw[way] - over_kw, 0.0)) if over_kw > 0 else m.allowed_kw[way]
    )


@kernel
def _cut(command_kw: FloatArray, sign: float, floor_kw: FloatArray, limit_kw: float) -> None:
    """Scale what the commands have above each module's floor, so that those parts and the floors fit the limit."""
    above_kw = 0.0
    for i in range(len(command_kw)):
        above_kw, limit_kw = above_kw + max(sign * command_kw[i] - floor_kw[i], 0.0), limit_kw - floor_kw[i]
    share = max(limit_kw, 0.0) / above_kw if above_kw else 1.0
    for i in range(len(command_kw)):
        if share < 1 and sign * command_kw[i] > floor_kw[i]:
            command_kw[i] = sign * (floor_kw[i] + share * (sign * command_kw[i] - floor_kw[i]))
