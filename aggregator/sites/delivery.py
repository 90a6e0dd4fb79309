"""The aggregator's one check of its own: a site that stays short of its setpoints is derated to what it delivers.

The agent watches each module, and its capability is believed. This catches only what an agent does not notice.
"""

import math
from collections import deque

from common.bus.messages import Telemetry

# Of a site's rating. Inverters meter their power to about 1%, and a shortfall must be twice that.
TOLERANCE = 0.02
# For an agent that states no response time. The slowest units of docs/plants.md settle in 14 s, and are read 2 s later.
_UNSTATED_RESPONSE_S = 16.0
# A derate that no request has put to the test says nothing any more. RegD holds one direction for about this long.
_UNTESTED_S = 60.0
# With these the agent says that it will not meet the setpoint, and its capability says what it can do.
_ADMITTED = frozenset(
    {"too_small", "not_reshared", "power_limit", "soc_limit", "connection_limit", "no_connection_meter"}
)


def response_s(telemetry: Telemetry) -> float:
    return _UNSTATED_RESPONSE_S if telemetry.response_s is None else telemetry.response_s


class Delivery:
    def __init__(self, step_s: float) -> None:
        self.derated_sign = 0.0  # the direction in which it is derated, or 0
        self._derated_kw = 0.0  # the magnitude that it then delivers
        self._short: deque[tuple[float, float]] = deque()  # asked and delivered, since it last kept up
        self._step_s, self._untested_s = step_s, 0.0
        self._kept_up_kw, self._prompt = 0.0, False  # where it last kept up, and whether it has met a move at once

    def check(self, telemetry: Telemetry, asked_kw: float) -> None:
        """Call it once a step, with the latest telemetry and what the site was last asked."""
        tolerance_kw, short = TOLERANCE * telemetry.rated_kw, self._short
        if self.derated_sign:
            self._review(asked_kw, telemetry.power_kw, tolerance_kw)
        if abs(asked_kw - telemetry.power_kw) <= tolerance_kw:
            if telemetry.response_s is None:
                # Each of the two readings may be off by the tolerance, so a move shows from twice that.
                self._prompt |= not short and abs(telemetry.power_kw - self._kept_up_kw) > 2 * tolerance_kw
                self._kept_up_kw = telemetry.power_kw
            short.clear()
            return
        if not _ADMITTED.isdisjoint(telemetry.reasons):
            short.clear()
            return
        # One step is added since a telemetry may be sent just after its setpoint came.
        allowed_s = 0.0 if self._prompt and telemetry.response_s is None else response_s(telemetry)
        steps = 1 + math.ceil(allowed_s / self._step_s)
        short.append((asked_kw, telemetry.power_kw))
        while len(short) > steps + 1:
            short.popleft()
        if len(short) > steps:
            self._derate_if_short(math.copysign(1.0, asked_kw), tolerance_kw)

    def limit_kw(self, request_kw: float) -> float:
        """The magnitude that it can be counted on for, in the direction of a request."""
        return self._derated_kw if self.derated_sign * request_kw > 0 else math.inf

    def trial_kw(self, request_kw: float, telemetry: Telemetry) -> float:
        """What it may be asked for: enough beyond its limit that a recovery shows."""
        least_kw = (telemetry.discharge if request_kw > 0 else telemetry.charge).least_kw
        return max(self.limit_kw(request_kw) + 2 * TOLERANCE * telemetry.rated_kw, least_kw)

    def _derate_if_short(self, sign: float, tolerance_kw: float) -> None:
        """Short means below the least that it was asked throughout, and not on its way there."""
        owed_kw = min(min(sign * asked_kw for asked_kw, _ in self._short), self.limit_kw(sign))
        delivered_kw = [sign * power_kw for _, power_kw in self._short]
        rising = delivered_kw[-1] - min(delivered_kw) > tolerance_kw
        if owed_kw - max(*delivered_kw, 0.0) > tolerance_kw and not rising:
            self.derated_sign, self._derated_kw, self._untested_s = sign, max(delivered_kw[-1], 0.0), 0.0

    def _review(self, asked_kw: float, power_kw: float, tolerance_kw: float) -> None:
        beyond_kw = self._derated_kw + tolerance_kw
        self._untested_s = 0.0 if self.derated_sign * asked_kw > beyond_kw else self._untested_s + self._step_s
        if self.derated_sign * power_kw > beyond_kw or self._untested_s >= _UNTESTED_S:
            self.derated_sign = 0.0
            self._short.clear()
