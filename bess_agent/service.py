"""The live agent: the core, a device, the broker and a clock."""

import logging
import math
from collections.abc import Callable

import numpy as np

from bess_agent.core import AgentCore
from bess_agent.drivers.device import Device
from bess_agent.kill_watch import KillWatch
from bess_agent.local_response import LocalResponse
from bess_agent.state import StateFile
from common.bus import wire
from common.bus.certificates import chain_expiry_s
from common.bus.endpoint import Endpoint
from common.bus.link import Incoming, Link
from common.bus.messages import Setpoint, Status
from common.bus.process import Clock, ReasonLog
from common.bus.topics import Topics
from common.fleet.fleet import Site

# In steps. A setpoint may be this late before the agent takes a step without it.
_PATIENCE = 1.25
# A new agent listens this long before it zeroes the device, in case another agent is in command.
_LISTEN_STEPS = 2
# In real time: how often frequency is looked at while a curve is in force.
_TICK_S = 0.005
# In steps. The answer to a curve waits this long, so that the power it reports is already that curve's.
_REPORT_AFTER = 0.5
_ANNOUNCE_EVERY_S = 60.0
_STOP_ATTEMPTS = 3
_AT_ZERO = 0.01  # of a module's rating

log = logging.getLogger(__name__)


class AgentService:
    def __init__(
        self,
        site: Site,
        core: AgentCore,
        device: Device,
        state: StateFile,
        endpoint: Endpoint,
        topics: Topics,
        clock: Clock,
    ) -> None:
        self._site, self._core, self._device, self._state = site, core, device, state
        self._topics, self._clock, self._step_s = topics, clock, core.step_s
        self._link = Link(
            endpoint,
            f"agent-{core.boot}",
            [topics.setpoint(site.name), topics.aggregator_status],
            will=(topics.status(site.name), wire.encode(Status(core.boot, False))),
            retry_s=self._step_s / 4 / clock.speed,
        )
        killed = wire.encode(Status(core.boot, False, killed=True))
        self._kill_watch = KillWatch(endpoint, topics.status(site.name), killed)
        self._response = LocalResponse(core.follower)
        self._tick_at_s = self._report_at_s = math.inf
        self._expires_s = chain_expiry_s(endpoint.cert_file)
        self._drops = wire.Drops()
        self._reason_log = ReasonLog(log, f"Site {site.name}")
        self._announced = 0
        self._announce_at_s = self._step_at_s = 0.0
        self._driving = False  # the device holds a setpoint of ours
        self._zero_from_s = clock() + _LISTEN_STEPS * self._step_s

    def run(self, stop: Callable[[], bool]) -> None:
        """Serve until `stop()`. However it ends, the batteries are brought to zero and the state is saved."""
        try:
            while not stop():
                due_s = min(self._step_at_s, self._tick_at_s, self._report_at_s)
                accepted = sum(self._receive(message) for message in self._link.poll(self._clock.real_wait_s(due_s)))
                if self._announce() or accepted or self._clock() >= self._step_at_s:
                    self._step(bool(accepted))
                elif self._clock() >= self._tick_at_s:
                    self._tick()
                if self._clock() >= self._report_at_s:
                    self._core.observe(self._device.read(), self._clock())
                    self._report()
        finally:
            self._shut_down()

    def _receive(self, message: Incoming) -> bool:
        """Returns whether it was a setpoint that is now in force."""
        follower = self._core.follower
        try:
            if message.topic == self._topics.aggregator_status:
                if message.payload and not (status := wire.decode(Status, message.payload)).online:
                    follower.release(status.boot)
                return False
            if message.retained:
                raise wire.BadMessage("unexpected", "a retained setpoint")
            return follower.accept(wire.decode(Setpoint, message.payload), self._clock())
        except wire.BadMessage as error:
            self._drops.add(message.topic, error)
            return False

    def _announce(self) -> bool:
        """Say that we are online: on connecting, and now and then in case a twin's will replaced it."""
        link = self._link
        new = link.connections != self._announced
        if link.connected and (new or self._clock() >= self._announce_at_s):
            self._announced, self._announce_at_s = link.connections, self._clock() + _ANNOUNCE_EVERY_S
            self._publish_status(online=True)
            return new
        return False

    def _step(self, accepted: bool) -> None:
        core, follower, now_s = self._core, self._core.follower, self._clock()
        follower.expire(now_s)
        self._tick_at_s = math.inf
        if self._response.active:
            self._tick(new_step=True)
            self._driving = True
            self._kill_watch.engage()
            self._report_at_s = min(self._report_at_s, now_s + accepted * _REPORT_AFTER * self._step_s)
        else:
            self._apply_setpoint(now_s)
            self._report()
        self._state.save_if_due(core.ledger, now_s)
        wait_s = (_PATIENCE if accepted else 1.0) * self._step_s
        self._step_at_s = min(now_s + wait_s, follower.expires_s if self._driving else math.inf)

    def _tick(self, new_step: bool = False) -> None:
        """Answer the frequency of this moment. Nothing here waits for a unit or the broker."""
        core, now_s = self._core, self._clock()
        readings_hz = self._device.frequency_hz(True, self._response.astray, self._response.tick_s)
        request_kw = self._response.due_kw(readings_hz.tolist(), now_s, new_step)
        if request_kw is not None:
            core.observe(self._device.read(), now_s)
            hold_s = min(core.follower.expires_s - now_s, core.hold_s)
            self._device.send(core.dispatch(now_s, request_kw), hold_s if hold_s > 0 else core.hold_s)
        self._tick_at_s = now_s + _TICK_S * self._clock.speed

    def _apply_setpoint(self, now_s: float) -> None:
        core, follower = self._core, self._core.follower
        core.observe(self._device.read(), now_s)
        power_kw = core.dispatch(now_s, self._response.request_kw(self._device.frequency_hz().tolist(), now_s))
        # Without a setpoint the device is zeroed until that is seen to hold, and then left alone: were a second agent
        # in command of the same hardware, writing zeros for ever would fight it.
        zeroing = not follower.setpoint and (self._driving or now_s >= max(self._zero_from_s, follower.rival_agent_s))
        if follower.setpoint:
            self._device.apply(power_kw, min(follower.expires_s - now_s, core.hold_s))
        elif zeroing:
            self._device.apply(power_kw, core.hold_s)
        self._driving = follower.setpoint is not None
        core.observe(self._device.read(), self._clock())
        if zeroing:
            self._zero_from_s = math.inf if self._at_zero() else now_s

    def _at_zero(self) -> bool:
        modules = self._core.ledger.modules
        return bool((np.abs(modules["power_kw"]) <= _AT_ZERO * modules["rated_kw"]).all())

    def _report(self, *reasons: str) -> None:
        self._report_at_s = math.inf
        telemetry = self._response.report(self._core.telemetry(self._clock()))
        telemetry.reasons += [*self._state.reasons, *reasons]
        telemetry.dropped = self._drops.total + self._core.follower.refused
        self._link.publish(self._topics.telemetry(self._site.name), wire.encode(telemetry))
        self._reason_log.update(telemetry.reasons)

    def _publish_status(self, online: bool) -> None:
        status = Status(self._core.boot, online, [module.name for module in self._site.modules], self._expires_s)
        self._link.publish(self._topics.status(self._site.name), wire.encode(status), retain=True)

    def _shut_down(self) -> None:
        core = self._core
        core.observe(self._device.read(), self._clock())
        core.follower.expire(math.inf)
        ours = self._driving or self._clock() >= core.follower.rival_agent_s
        for _ in range(_STOP_ATTEMPTS if ours else 0):
            self._device.apply(core.dispatch(self._clock()), core.hold_s)
            core.observe(self._device.read(), self._clock())
            if self._at_zero():
                break
        self._report("stopping")
        self._publish_status(online=False)
        self._link.close()
        self._kill_watch.dismiss()
        self._state.close(core.ledger)
        self._device.close()
