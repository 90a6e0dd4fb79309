"""A unit at zero. Settings may live in flash, so a zero that is seen to hold is not written again."""

from bess_agent.drivers.dialect import AT_REST, Sample, Watchdog

# In the unit's seconds. The timer of a zero that has to be kept alive: it makes 288 writes a day, which flash bears.
IDLE_TIMER_S = 600
# One reading of power that lies off zero may be noise. This many in a row are not.
_READINGS_OFF_ZERO = 2


class Idle:
    def __init__(self, rated_kw: float) -> None:
        self._at_rest_kw = AT_REST * rated_kw
        self._credit = 0  # how many more readings off zero it takes for the zero to count as lost
        self._needs_keepalive = False

    @property
    def holds(self) -> bool:
        return self._credit > 0

    def forget(self) -> None:
        self._credit = 0

    def outlasts(self, watchdog: Watchdog) -> bool:
        """Whether the unit stays at zero when its watchdog ends, as far as its dialect says and it has shown."""
        return watchdog.ends_at_zero and not self._needs_keepalive

    def update(self, sample: Sample, reads_back: bool, watchdog_ended: bool) -> bool:
        """Take in a poll after our zero. Returns whether the zero has just been lost."""
        held = self.holds
        # Some take the end of their watchdog for a fault.
        if not reads_back or (sample.alarm and watchdog_ended and not self._needs_keepalive):
            self._credit = 0
        else:
            self._credit = _READINGS_OFF_ZERO if abs(sample.power_kw) <= self._at_rest_kw else max(self._credit - 1, 0)
        lost = held and not self.holds
        self._needs_keepalive |= lost and watchdog_ended
        return lost
