"""When a unit is polled. Times are real seconds on the monotonic clock."""

import asyncio
import math
import random
import time
from typing import NamedTuple

from bess_agent.drivers.modbus.line import Line

# However fast a rehearsal runs, the network and the scheduler do not speed up with it.
_LEAST_TIMEOUT_S = 0.5
# In steps. A poll that ends this long after a command is fresh for the next dispatch.
_POLL_ENDS, _EARLIEST_POLL, _LONGEST_GAP = 0.85, 0.4, 1.5
# While commands come many times a step, there is no next dispatch to aim for.
_STREAMING_GAP = 0.25
_RATINGS_EVERY, _REVIEW_EVERY = 5, 2
# The shares of the time between which a line should be at work, to have room for commands.
_IDLE, _CROWDED = 0.35, 0.6
MOST_STRETCH = 5.0


class Timing(NamedTuple):
    """`step_s` is a step's real length. The agent's and the units' seconds pass `speed` times faster than real ones."""

    step_s: float
    speed: float

    @property
    def timeout_s(self) -> float:
        return max(self.step_s, _LEAST_TIMEOUT_S)


class Due(NamedTuple):
    state: bool
    ratings: bool


class Pace:
    """Power is read every step. All else is read `stretch` times less often than usual while the line is crowded."""

    def __init__(self, line: Line, step_s: float, now_s: float) -> None:
        self.stretch = 1.0
        self.poll_at_s = now_s + _POLL_ENDS * step_s
        self._line, self._step_s, self._streaming = line, step_s, False
        self._polled_s, self._streaming_poll_s, self._takes_s = now_s, now_s, 0.0
        self._state_at_s, self._ratings_at_s = now_s, now_s + _RATINGS_EVERY * step_s
        self._reviewed_s, self._worked_s = now_s, line.worked_s()

    def commanded(self, now_s: float, streaming: bool) -> None:
        step_s = self._step_s
        self._streaming = streaming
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
        self._streaming_poll_s = began_s + _STREAMING_GAP * self.stretch * step_s * random.uniform(0.6, 1.4)
        steps = 1 + (self.stretch - 1) * random.uniform(0.7, 1.3)
        # A poll that waited for the next command would compete with it.
        self.poll_at_s = min(self._streaming_poll_s, began_s + step_s) if self._streaming else began_s + step_s
        if due.state:
            self._state_at_s = began_s + (steps - 0.4) * step_s
        if due.ratings:
            self._ratings_at_s = began_s + _RATINGS_EVERY * steps * step_s

    def _review(self, now_s: float) -> None:
        if now_s - self._reviewed_s >= _REVIEW_EVERY * self._step_s:
            worked_s = self._line.worked_s()
            share = (worked_s - self._worked_s) / (now_s - self._reviewed_s)
            factor = 1.6 if share > _CROWDED else 0.8 if share < _IDLE else 1.0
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
