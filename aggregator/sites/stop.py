"""A site under a stop: whether it really stands still, and what an agent needs that knows no stop."""

import math
from collections.abc import Sequence

import numpy as np

from aggregator.sites.delivery import TOLERANCE, response_s
from common.bus.messages import MODULE_STATE, Setpoint, Telemetry
from common.bus.reasons import MODULE_REASONS

# Two controllers that overwrite each other show zero in some readings. So it takes three in a row to clear the reason.
_QUIET_STEPS = 3


class Standstill:
    """Watches a site that has been sent stops since `since_s`."""

    def __init__(self, step_s: float, since_s: float) -> None:
        self._step_s, self._since_s, self._ran_s = step_s, since_s, -math.inf

    def check(self, telemetry: Telemetry, now_s: float) -> None:
        if now_s > self._since_s + response_s(telemetry) + self._step_s:
            # Modules that offset each other add up to nothing, but they are not at rest.
            modules_kw = np.abs(np.frombuffer(telemetry.modules, MODULE_STATE)["power_kw"]).sum()
            if max(modules_kw, abs(telemetry.power_kw)) > TOLERANCE * telemetry.rated_kw:
                self._ran_s = now_s

    def is_broken(self, now_s: float) -> bool:
        return now_s <= self._ran_s + _QUIET_STEPS * self._step_s


class EarlierAgent:
    """Earlier releases take a stop for a request of 0 kW, at which they keep modules awake and offset faulty ones."""

    def __init__(self) -> None:
        self._all_out_step = -math.inf  # the last in which a stop named all modules
        self._some_out = False  # by the operator's orders

    def adapt(self, stop: Setpoint, telemetry: Telemetry | None, modules: Sequence[str]) -> None:
        """Say it in terms that the agent who sent `telemetry` knows."""
        if telemetry is None or telemetry.stopped is not None:
            return
        if telemetry.autonomy_s is not None:
            # The second release does neither with modules that are out.
            self._all_out_step, self._some_out = stop.step, bool(stop.modules_out)
            stop.modules_out = tuple(dict.fromkeys([*modules, *stop.modules_out]))
        elif not telemetry.setpoint_kw and any(code in telemetry.reasons for code in MODULE_REASONS.values()):
            # The first release offsets a faulty module while it has any setpoint. So its 0 kW is left to expire.
            stop.lifetime_s = 0.0

    def restore(self, telemetry: Telemetry, before: Telemetry) -> None:
        """With all modules named as out, it reports an empty site. But it is at rest, so it can do what it could."""
        if telemetry.step <= self._all_out_step and not telemetry.energy_kwh and "module_out" in telemetry.reasons:
            telemetry.discharge, telemetry.charge = before.discharge, before.charge
            telemetry.energy_kwh, telemetry.soc, telemetry.soc_spread = before.energy_kwh, before.soc, before.soc_spread
            if not self._some_out:
                telemetry.reasons.remove("module_out")
