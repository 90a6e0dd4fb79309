"""One site's control loop, as it runs live and in every simulation: device → core → guard → device."""

import math
from collections.abc import Callable

from bess_agent.core import AgentCore
from bess_agent.drivers.device import Device
from bess_agent.guard import Guard
from common.bus.messages import Telemetry

WATCH_S = 0.25  # a quarter of the time in which a usual meter renews its power


class Agent:
    """Call `observe` first, at least once a step and before `telemetry`, and `dispatch` whenever the request moves."""

    def __init__(self, core: AgentCore, device: Device, clock: Callable[[], float]) -> None:
        self.core, self.device, self._clock = core, device, clock
        self.guard = Guard(core.site, core.settings.model, device, core.follower, clock, core.hold_s, core.outlasts_s)
        self._lapses_s = math.inf  # when the device drops the last command by itself
        self._request_kw: float | None = None

    def observe(self) -> None:
        measured, now_s, guard = self.device.read(), self._clock(), self.guard
        guard.observe(measured, now_s)
        if now_s > self._lapses_s:
            self.core.estimator.note_lapse(self._lapses_s)
            self._lapses_s = math.inf
        self.core.observe(measured, guard.room, now_s)

    def dispatch(self, request_kw: float | None = None, wait: bool = True) -> None:
        """Plan, and write what the guard lets through. `request_kw` replaces the setpoint's own power."""
        now_s, guard, self._request_kw = self._clock(), self.guard, request_kw
        if guard.review(now_s):
            self.observe()
        guard.write(self.core.plan(guard.room, now_s, request_kw), wait)
        self.core.estimator.note(guard.command_kw, now_s)
        self._lapses_s = guard.held_until_s if guard.held_until_s > now_s else math.inf

    def give_way(self) -> None:
        """Dispatch anew if the load has risen. Call it every `WATCH_S`, for as long as `watches_connection`."""
        self.observe()
        if self.guard.is_overtaken():
            self.dispatch(self._request_kw, wait=False)

    @property
    def watches_connection(self) -> bool:
        return self.guard.connection is not None and min(self.guard.connection.limits_kw) < math.inf

    def telemetry(self) -> Telemetry:
        telemetry = self.core.telemetry(self.guard.room, self.guard.command_kw, self._clock())
        telemetry.simulated = self.device.simulated
        if watch := self.guard.connection:
            telemetry.connection = watch.report()
            telemetry.reasons += ["no_connection_meter"] * (math.isnan(watch.import_kw) and self.watches_connection)
        return telemetry
