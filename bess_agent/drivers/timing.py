"""When a unit is polled. Times are real seconds on the monotonic clock."""

import asyncio
import math
import random
import time
from typing import NamedTuple

from bess_agent.drivers.modbus.line import Line

# However fast a rehearsal runs, the network and the scheduler do not speed up with it.
_LEAST_TIMEOUT_S = 0.5
# A setting or a poll has up to four requests, and the two take turns.
_MOST_TURNS = 8
# In steps. A poll that ends this long after a command is fresh for the next dispatch, even one that comes a little
# early. It starts only after the command's own answer has been waited for, and waits half a step for a late command.
_POLL_ENDS, _EARLIEST_POLL, _LONGEST_GAP = 0.85, 0.4, 1.5
# While commands come many times a step, there is no next dispatch to aim for. Power is then read as often as the
# fastest product judges it, every 0.5 s at steps of 2 s. That is once in 30 of its readings of frequency. A slower
# product gets the same share, down to once a step.
_STREAMING_GAP, _TICKS_PER_POLL = 0.25, 30
# In steps. Ratings and temperature change over minutes. A line's load is judged over two rounds of polls.
_RATINGS_EVERY, _REVIEW_EVERY = 5, 2
# A request waits about 1.5 times its own length on a line that is at work for 60% of the time, and far longer above.
# The stretch grows by the ratio of the two shares, so that it ends between them, and shrinks in three steps as much.
_IDLE, _CROWDED = 0.35, 0.6
# The state is then as old as the ratings usually are.
MOST_STRETCH = float(_RATINGS_EVERY)


class Timing(NamedTuple):
    """`step_s` is a step's real length. The agent's and the units' seconds pass `speed` times faster than real ones."""

    step_s: float
    speed: float
    gap_s: float = 0.0  # the least that one unit needs between requests
    least_timeout_s: float = _LEAST_TIMEOUT_S

    @property
    def timeout_s(self) -> float:
        return max(self.step_s, self.least_timeout_s)

    @property
    def write_s(self) -> float:
        """The longest that a setting or a poll may take."""
        return self.timeout_s + _MOST_TURNS * self.gap_s

    @property
    def stale_s(self) -> float:
        """A reading is this old only if a poll has been missed, and the next is overdue."""
        return self.step_s + 2 * self.write_s


class Due(NamedTuple):
    state: bool
    ratings: bool


class Pace:
    """Power is read every step. All else is read `stretch` times less often than usual while the line is crowded."""

    def __init__(self, line: Line, step_s: float, now_s: float) -> None:
        self.stretch = 1.0
        self.poll_at_s = now_s + _POLL_ENDS * step_s
        self._line, self._step_s, self.streaming = line, step_s, False
        self._polled_s, self._streaming_poll_s, self._takes_s = now_s, now_s, 0.0
        self._tick_s = 0.0
        self._state_at_s, self._ratings_at_s = now_s, now_s + _RATINGS_EVERY * step_s
        self._reviewed_s, self._worked_s = now_s, line.worked_s()

    def commanded(self, now_s: float, streaming: bool, tick_s: float) -> None:
        step_s = self._step_s
        self.streaming, self._tick_s = streaming, tick_s
        if streaming:
            self.poll_at_s = min(self.poll_at_s, self._streaming_poll_s)
        else:
            wait_s = max(_POLL_ENDS * step_s - self._takes_s, _EARLIEST_POLL * step_s)
            self.poll_at_s = min(now_s + wait_s, self._polled_s + _LONGEST_GAP * step_s)

    def due(self, now_s: float) -> Due:
        state = now_s >= self._state_at_s
        return Due(state, state and now_s >= self._ratings_at_s)

    def polled(self, due: Due, began_s: float, now_s: float) -> None:
        self._review(now_s)
        step_s = self._step_s
        self._polled_s, self._takes_s = began_s, max(now_s - began_s, 0.8 * self._takes_s)
        # Chance spreads the polls of a line's units, so that a command does not meet them all at once.
        gap_s = max(_STREAMING_GAP * self.stretch * step_s, _TICKS_PER_POLL * self._tick_s)
        self._streaming_poll_s = began_s + min(gap_s * random.uniform(0.6, 1.4), step_s)
        steps = 1 + (self.stretch - 1) * random.uniform(0.7, 1.3)
        # A poll that waited for the next command would compete with it.
        self.poll_at_s = self._streaming_poll_s if self.streaming else began_s + step_s
        if due.state:
            self._state_at_s = began_s + (steps - (1 - _POLL_ENDS if self.streaming else _EARLIEST_POLL)) * step_s
        if due.ratings:
            self._ratings_at_s = began_s + _RATINGS_EVERY * steps * step_s

    def _review(self, now_s: float) -> None:
        if now_s - self._reviewed_s >= _REVIEW_EVERY * self._step_s:
            worked_s = self._line.worked_s()
            share = (worked_s - self._worked_s) / (now_s - self._reviewed_s)
            factor = (_CROWDED / _IDLE) ** (1 if share > _CROWDED else -1 / 3 if share < _IDLE else 0)
            self.stretch = min(max(self.stretch * factor, 1.0), MOST_STRETCH)
            self._reviewed_s, self._worked_s = now_s, worked_s


async def wait_for(event: asyncio.Event, until_s: float = math.inf) -> None:
    """Until the event is set or that time has come. It leaves the event clear."""
    timer = None
    if until_s < math.inf:
        timer = asyncio.get_running_loop().call_later(until_s - time.monotonic(), event.set)
    try:
        await event.wait()
    finally:
        event.clear()
        if timer:
            timer.cancel()
