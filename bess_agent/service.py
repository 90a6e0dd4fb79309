"""The live agent: it runs the control loop whenever a setpoint comes, a step passes or the frequency is due."""

import contextlib
import logging
import math
from collections.abc import Callable

from bess_agent.agent import WATCH_S, Agent
from bess_agent.local_response import LocalResponse
from bess_agent.state import StateFile
from bess_agent.uplink import Uplink
from common.bus.messages import Setpoint, Status
from common.bus.process import Clock, ReasonLog

# In steps. A setpoint may be this late before the agent takes a step without it.
_PATIENCE = 1.25
# In real time, however fast a rehearsal runs, so that ticks leave the processor to the driver.
_LEAST_TICK_S = 0.005
# In steps. The answer to a curve waits this long, so that the power it reports is already that curve's.
_REPORT_AFTER = 0.5

log = logging.getLogger(__name__)


class AgentService:
    def __init__(self, agent: Agent, state: StateFile, uplink: Uplink, clock: Clock) -> None:
        self._agent, self._state, self._uplink, self._clock = agent, state, uplink, clock
        self._follower, self._step_s = agent.core.follower, agent.core.step_s
        self._response = LocalResponse(self._follower)
        self._step_at_s, self._tick_at_s, self._report_at_s = 0.0, math.inf, math.inf
        self._watch_at_s = math.inf
        self._reason_log = ReasonLog(log, f"Site {agent.core.site.name}")

    def run(self, stop: Callable[[], bool]) -> None:
        with self.in_service():
            while not stop():
                self.serve()

    def in_service(self) -> contextlib.ExitStack:
        """However this context ends, the batteries first get zero. Each later step runs even if one fails."""
        agent, leaving = self._agent, contextlib.ExitStack()
        leaving.callback(agent.device.close)
        leaving.callback(self._state.close, agent.core.estimator)
        leaving.callback(self._uplink.close)
        leaving.callback(self._say_goodbye)
        leaving.callback(agent.guard.stop)
        return leaving

    def serve(self) -> None:
        """Wait for a message or until something is due, and do it."""
        messages = self._uplink.receive(min(self._step_at_s, self._tick_at_s, self._report_at_s, self._watch_at_s))
        stood = self._follower.setpoint, self._follower.stopped
        accepted = sum(self._take(message) for message in messages) > 0
        changed = stood != (self._follower.setpoint, self._follower.stopped)
        if self._uplink.announce() or accepted or changed or self._clock() >= self._step_at_s:
            self._step(accepted)
        elif self._clock() >= self._tick_at_s:
            self._tick()
        if not self._agent.watches_connection:
            self._watch_at_s = math.inf
        elif not self._clock() < self._watch_at_s < math.inf:
            self._agent.give_way()
            self._watch_at_s = self._clock() + WATCH_S
        if self._clock() >= self._report_at_s:
            self._agent.observe()
            self._report()

    def _take(self, message: Setpoint | Status) -> bool:
        """Returns whether it was a setpoint that is now in force."""
        if isinstance(message, Setpoint):
            return self._follower.accept(message, self._clock())
        if not message.online:
            self._follower.release(message.boot)
        return False

    def _step(self, accepted: bool) -> None:
        agent, follower, now_s = self._agent, self._follower, self._clock()
        follower.expire(now_s)
        agent.guard.review(now_s)
        self._tick_at_s = math.inf
        if self._response.active and not follower.stopped:
            self._tick(new_step=True)
            self._uplink.watch_for_kill()
            self._report_at_s = min(self._report_at_s, now_s + accepted * _REPORT_AFTER * self._step_s)
        else:
            agent.observe()
            agent.dispatch(self._response.request_kw(agent.device.frequency_hz().tolist(), now_s))
            agent.observe()
            self._report()
        self._state.save_if_due(agent.core.estimator, now_s)
        wait_s = (_PATIENCE if accepted else 1.0) * self._step_s
        self._step_at_s = min(now_s + wait_s, follower.expires_s if follower.setpoint else math.inf)

    def _tick(self, new_step: bool = False) -> None:
        """Answer the frequency of this moment. Nothing here waits for a unit or the broker."""
        agent, now_s = self._agent, self._clock()
        readings_hz = agent.device.frequency_hz(True, self._response.astray, self._response.tick_s)
        request_kw = self._response.due_kw(readings_hz.tolist(), now_s, new_step)
        if request_kw is not None:
            agent.observe()
            agent.dispatch(request_kw, wait=False)
        self._tick_at_s = now_s + max(self._response.tick_s, _LEAST_TICK_S * self._clock.speed)

    def _report(self, *reasons: str) -> None:
        self._report_at_s = math.inf
        telemetry = self._response.report(self._agent.telemetry())
        telemetry.reasons += [*self._state.reasons, *reasons]
        telemetry.dropped = self._follower.refused
        self._uplink.report(telemetry)
        self._reason_log.update(telemetry.reasons)

    def _say_goodbye(self) -> None:
        self._agent.dispatch()
        self._agent.observe()
        self._report("stopping")
