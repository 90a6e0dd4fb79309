"""Whether a site delivers what it is asked within its response time, and the cap on one that does not."""

import math
from collections import deque
from itertools import islice

from common.bus.messages import Telemetry

# Shares of a site's rating. A shortfall counts beyond the first, or beyond the second once the site is capped. Beyond
# the third it needs no further reading to tell it from noise.
TOLERANCE, _TRACKING, _GROSS = 0.02, 0.0035, 0.1
# What a site that has had its response time may still lack of its last move.
_UNSETTLED = 0.06
# A capped site is offered this share of its rating times n² more, n response times on. That finds out cheaply if it
# has recovered.
_PROBE = 0.001
# The cap is lifted once it has not been found short for this many response times and steps.
_FORGET, _FORGET_STEPS = 6, 26
# A site that states no response time is given this, except for moves like those that it has met at once.
_SLOWEST_S = 16.0
_LONGEST_STEPS = 64
# With these the agent says that it will not meet the setpoint, and its limits say what it can do.
_ADMISSIONS = frozenset({"too_small", "not_reshared", "power_limit", "soc_limit"})


class Delivery:
    def __init__(self, step_s: float) -> None:
        self.cap_sign = 0.0
        self.capped_kw = 0.0  # the magnitude that a capped site is known to deliver
        self.is_good = False  # then a telemetry that is within the tolerance changes nothing
        # Newest first. What it delivered goes back only to when it last met its setpoint.
        self.asked_kw = deque([0.0], 2 * _LONGEST_STEPS)
        self._delivered_kw: deque[float] = deque(maxlen=_LONGEST_STEPS)
        self._step_s = step_s
        self._probes = 0.0
        self._prompt_kw = 0.0  # the largest move that it has met at once

    def judge(self, telemetry: Telemetry, asked_kw: float, answered: bool) -> None:
        """Call it once a step, with the latest telemetry and what the site was last asked."""
        self.asked_kw[0] = asked_kw
        if telemetry.response_s is None and answered and not self._delivered_kw:
            self._note_speed(telemetry)
        if not self.cap_sign and abs(asked_kw - telemetry.power_kw) <= TOLERANCE * telemetry.rated_kw:
            self._delivered_kw.clear()
            self.is_good = telemetry.response_s is not None
            return
        self._delivered_kw.appendleft(telemetry.power_kw)
        self.is_good = False
        sign, steps = math.copysign(1.0, asked_kw), self._patience_steps(telemetry)
        if answered and _ADMISSIONS.isdisjoint(telemetry.reasons) and self._is_short(sign, steps, telemetry.rated_kw):
            self.cap_sign, self.capped_kw, self._probes = sign, max(sign * telemetry.power_kw, 0.0), 0.0
        elif self.cap_sign:
            self._probes += 1 / steps
            if self.cap_sign * telemetry.power_kw > self.capped_kw + TOLERANCE * telemetry.rated_kw:
                self.capped_kw, self._probes = self.cap_sign * telemetry.power_kw, self._probes + 1
            if self._probes > _FORGET + _FORGET_STEPS / steps or self.capped_kw >= telemetry.rated_kw:
                self.cap_sign = 0.0

    def cap_kw(self, request_kw: float, rated_kw: float) -> float:
        return self.capped_kw + _PROBE * rated_kw * self._probes**2 if self.cap_sign * request_kw > 0 else math.inf

    def likely_kw(self, asked_kw: float) -> float:
        """What it fell short by when last measured, it still falls short by."""
        return self.cap_sign * self.capped_kw if self.cap_sign * asked_kw > self.capped_kw else asked_kw

    def _note_speed(self, telemetry: Telemetry) -> None:
        moved_kw = abs(self.asked_kw[0] - self.asked_kw[min(1, len(self.asked_kw) - 1)])
        if (
            moved_kw > 2 * TOLERANCE * telemetry.rated_kw
            and abs(self.asked_kw[0] - telemetry.power_kw) < _UNSETTLED * moved_kw
        ):
            self._prompt_kw = max(self._prompt_kw, moved_kw)

    def _patience_steps(self, telemetry: Telemetry) -> int:
        """Its response time, and one step more, since a telemetry may be sent just after its setpoint came."""
        response_s = telemetry.response_s
        if response_s is None:
            lately_kw = list(islice(self.asked_kw, 2 + math.ceil(2 * _SLOWEST_S / self._step_s)))
            response_s = 0.0 if max(lately_kw) - min(lately_kw) < 1.5 * self._prompt_kw else _SLOWEST_S
        return min(1 + math.ceil(response_s / self._step_s), _LONGEST_STEPS - 1)

    def _is_short(self, sign: float, steps: int, rated_kw: float) -> bool:
        """Whether through its whole response time it delivered less than the least that it was asked."""
        tolerance_kw = (_TRACKING if self.cap_sign == sign else TOLERANCE) * rated_kw
        asked_kw = [sign * power_kw for power_kw in islice(self.asked_kw, 2 * steps + 1)]
        owed_kw = min(asked_kw[: steps + 1])
        if steps > 1:
            tolerance_kw += _UNSETTLED * (owed_kw - min(asked_kw))
            owed_kw = min(owed_kw, min(asked_kw) + rated_kw)  # a ramp takes longer over a reversal
        delivered_kw = [sign * power_kw for power_kw in islice(self._delivered_kw, steps + 1)]
        gross = len(delivered_kw) >= steps and owed_kw - max(delivered_kw[:steps]) > tolerance_kw + _GROSS * rated_kw
        return owed_kw > 0 and (gross or (len(delivered_kw) > steps and owed_kw - max(delivered_kw) > tolerance_kw))
