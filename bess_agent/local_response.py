"""A site's own answer to frequency: the curve in force, at the frequency that it believes. No I/O and no clock."""

import math
from collections.abc import Collection, Sequence

from bess_agent.estimation.frequency import Vote
from bess_agent.follower import Follower
from common.bus.curve import first_hz, power_at
from common.bus.messages import Telemetry
from common.markets.frequency import NOMINALS_HZ

# Of the delay that a product allows, this much goes to the fastest converters and their frequency register. Waiting to
# write may take a third of the rest: 0.05 s under dc and dm, and 0.53 s under fcr and dr.
_HARDWARE_S, _SHARE_OF_THE_REST = 0.4, 1 / 3
# Those of the fastest and the slowest product. The first also stands in where the aggregator does not say.
_LEAST_ALLOWED_S, _MOST_ALLOWED_S = 0.55, 2.0
# Three looks between two writes let the vote see a spike come and go. With the poll, they add two thirds of that delay.
_TICKS_PER_WRITE = 3
# A dispatch may push some modules ahead while others catch up, so it must not stand for long. It is renewed after two
# chances to write, but no sooner than a new reading of power can be there.
_REDISPATCH_S = 0.25
# Of the curve's whole span. Under fcr that is 0.1 Hz, which no meter's noise reaches.
_JUMP = 0.25
_BETWEEN_GRIDS_HZ = sum(NOMINALS_HZ) / 2


class LocalResponse:
    def __init__(self, follower: Follower) -> None:
        self.frequency_hz: float | None = None
        self._follower, self._vote = follower, Vote()
        self._dispatched_kw, self._dispatched_s, self._moved_s = 0.0, -math.inf, -math.inf

    @property
    def active(self) -> bool:
        """Whether a curve is in force."""
        return bool(self._follower.setpoint and self._follower.setpoint.curve)

    @property
    def astray(self) -> Collection[int]:
        """The sources of frequency that the device had better not poll."""
        return self._vote.astray

    @property
    def pace_s(self) -> float:
        """The least time between two new powers. Settings may live in flash, so it is as long as the product bears."""
        setpoint = self._follower.setpoint
        allowed_s = max((setpoint.allowed_delay_s if setpoint else None) or 0.0, _LEAST_ALLOWED_S)
        return (min(allowed_s, _MOST_ALLOWED_S) - _HARDWARE_S) * _SHARE_OF_THE_REST

    @property
    def tick_s(self) -> float:
        """How often the frequency is to be read and looked at."""
        return self.pace_s / _TICKS_PER_WRITE

    def request_kw(self, readings_hz: Sequence[float], now_s: float) -> float:
        """What the site owes now. With no curve or no believable frequency, that is the setpoint's plain power."""
        frequency_hz = self.frequency_hz = self._vote.count(readings_hz, now_s)
        setpoint = self._follower.setpoint
        if setpoint is None or now_s >= self._follower.expires_s:
            return 0.0
        if setpoint.curve and frequency_hz:
            # 60 Hz on a curve for 50 Hz is a wrong setting, and no call for full charge.
            if (frequency_hz > _BETWEEN_GRIDS_HZ) == (first_hz(setpoint.curve) > _BETWEEN_GRIDS_HZ):
                return power_at(setpoint.curve, frequency_hz)
            self.frequency_hz = None
        return setpoint.power_kw

    def due_kw(self, readings_hz: Sequence[float], now_s: float, new_step: bool) -> float | None:
        """The same, if it is time to dispatch: at each step, at its pace while it moves, and now and then otherwise."""
        request_kw, pace_s = self.request_kw(readings_hz, now_s), self.pace_s
        if moved := request_kw != self._dispatched_kw:
            # Half a tick is spared, lest the jitter of a clock cost a whole one.
            due = now_s >= self._moved_s + pace_s - self.tick_s / 2 or self._cannot_wait(request_kw, now_s)
        else:
            due = bool(request_kw) and now_s >= self._dispatched_s + max(2 * pace_s, _REDISPATCH_S)
        if not (due or new_step):
            return None
        self._dispatched_kw, self._dispatched_s, self._moved_s = request_kw, now_s, now_s if moved else self._moved_s
        return request_kw

    def _cannot_wait(self, request_kw: float, now_s: float) -> bool:
        """The curve has ended, or the request has jumped."""
        setpoint = self._follower.setpoint
        if setpoint is None or not setpoint.curve or now_s >= self._follower.expires_s:
            return True
        span_kw = power_at(setpoint.curve, 0.0) - power_at(setpoint.curve, math.inf)
        return abs(request_kw - self._dispatched_kw) > _JUMP * abs(span_kw)

    def report(self, telemetry: Telemetry) -> Telemetry:
        """Add what the aggregator must know of it."""
        follower = self._follower
        telemetry.frequency_hz, telemetry.autonomy_s = self.frequency_hz, follower.autonomy_s
        if follower.setpoint and follower.setpoint.curve:
            if self.frequency_hz is None:
                telemetry.reasons.append("no_frequency")
            if not follower.aggregator_boot:
                telemetry.curve = follower.setpoint.curve
                telemetry.reasons.append("autonomous")
        return telemetry
