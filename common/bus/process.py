"""What the live services share: a clock that can be sped up, a clean stop, and logs that cannot flood."""

import logging
import math
import signal
import time
from collections.abc import Iterable

from common.bus.reasons import explain

_REPEAT_AFTER_S = 60.0


def _elapsed_s() -> float:
    """Linux's monotonic clock stands still while the machine is suspended, which would hide a stall."""
    return time.clock_gettime(time.CLOCK_BOOTTIME) if hasattr(time, "CLOCK_BOOTTIME") else time.monotonic()


class Clock:
    """Monotonic seconds since it was made, `speed` times faster than real time."""

    def __init__(self, speed: float = 1.0) -> None:
        self.speed = speed
        self._origin_s = _elapsed_s()

    def __call__(self) -> float:
        return (_elapsed_s() - self._origin_s) * self.speed

    def real_wait_s(self, until_s: float) -> float:
        return max(until_s - self(), 0.0) / self.speed


class Stop:
    """True once SIGTERM or Ctrl-C has come, which the service then answers in its own time.

    The signals named in `also` count too, where the system has them and they are not being ignored, as under nohup.
    """

    def __init__(self, *also: str) -> None:
        self._asked = False
        for name in also:
            if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) == signal.SIG_DFL:
                signal.signal(getattr(signal, name), self._ask)
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, self._ask)

    def __bool__(self) -> bool:
        return self._asked

    def _ask(self, *_: object) -> None:
        self._asked = True


class ReasonLog:
    """Logs a reason when it appears and when it clears. One that comes and goes is logged once a minute."""

    def __init__(self, log: logging.Logger, subject: str) -> None:
        self._log, self._subject = log, subject
        self._open: set[str] = set()
        self._logged_s: dict[str, float] = {}

    def update(self, reasons: Iterable[str]) -> None:
        current, now_s = set(reasons), time.monotonic()
        for reason in self._open - current:
            self._log.info("%s: cleared: %s.", self._subject, explain(reason))
        self._open &= current
        for reason in current - self._open:
            if now_s - self._logged_s.get(reason, -math.inf) >= _REPEAT_AFTER_S:
                self._logged_s[reason] = now_s
                self._open.add(reason)
                self._log.warning("%s: %s.", self._subject, explain(reason))
