"""A market's gateway that holds each value of the signal until the fleet has answered it.

A test can so demand that every value is met, however busy the machine is. How soon is for the benchmarks to measure.
"""

import contextlib
import time

from common.bus import wire
from common.bus.link import Link
from common.bus.messages import FleetTelemetry
from common.bus.topics import Topics


class Gateway(contextlib.closing):
    def __init__(self, endpoint, step_s):
        """`step_s` is in real time."""
        self._link, self._step_s = Link(endpoint, "gateway", [Topics().aggregator_telemetry]), step_s
        super().__init__(self._link)

    def __enter__(self):
        return self

    def hold(self, value, met, timeout_s=20):
        """Send a value until a step on that value ends with `met(step)` true. Returns that step's fleet telemetry."""
        deadline_s, step = time.monotonic() + timeout_s, None
        while time.monotonic() < deadline_s:
            self._link.publish(Topics().signal, repr(float(value)).encode())
            for message in self._link.poll(self._step_s / 2):
                step = wire.decode(FleetTelemetry, message.payload)
                if step.signal == value and met(step):
                    return step
        raise AssertionError(f"a signal of {value} was not met. The last step was {step}")
