"""Which setpoints a site has been sent, and whether its telemetry answers them."""

import math

from common.bus.messages import Telemetry


class SentSetpoints:
    def __init__(self, aggregator_boot: str, step_s: float) -> None:
        self.aggregator_boot = aggregator_boot
        self.step = self.previous_step = -1
        self.expires_s = -math.inf  # of the last setpoint
        self._step_s = step_s

    def start_over(self) -> None:
        """A new boot of the agent owes no answer."""
        self.step = self.previous_step = -1

    def welcome_back(self, telemetry: Telemetry, now_s: float) -> bool:
        """After a silence, a telemetry may have been on its way for any time. Returns False if it is known to be old.

        Unless it shows a setpoint that is still in force, the site must answer a new one before it gets a share.
        """
        ours = telemetry.aggregator_boot == self.aggregator_boot
        if ours and telemetry.step > self.step:  # it answers a stop that was sent into the silence
            self.step = telemetry.step
        elif ours and telemetry.expires_in_s > 0:
            return now_s < self.expires_s - max(self.step - telemetry.step, 0) * self._step_s
        if self.step >= 0:
            self.previous_step = self.step = self.step + 1
        return True
