"""A module's health states, and the one table that moves it between them."""

from enum import IntEnum

import numpy as np

from common.numerics.jit import kernel_inline


class State(IntEnum):
    """In the order of `common.bus.reasons.HEALTH_STATES`."""

    OK = 0
    DERATED = 1  # it delivers too little, so the site counts only on what it does deliver
    SUSPECT = 2  # its meter contradicts its commands. It is commanded as planned, and nothing is corrected
    FAULTED = 3  # it is commanded to zero
    OUT = 4  # an operator has taken it out


class Event(IntEnum):
    """Where several hold, the first that the state answers to is taken."""

    TAKEN_OUT = 0
    PUT_BACK = 1
    FAILS = 2  # the device reports a fault, cannot be used, or is overwritten by another controller
    CONFIRMED = 3  # its SoC bears out a meter that contradicts its commands
    CONTRADICTS = 4
    FALLS_SHORT = 5
    CLEARED = 6  # the evidence that brought it to its state has leaked away


TRANSITIONS = {
    State.OK: {
        Event.TAKEN_OUT: State.OUT,
        Event.FAILS: State.FAULTED,
        Event.CONTRADICTS: State.SUSPECT,
        Event.FALLS_SHORT: State.DERATED,
    },
    State.DERATED: {
        Event.TAKEN_OUT: State.OUT,
        Event.FAILS: State.FAULTED,
        Event.CONTRADICTS: State.SUSPECT,
        Event.CLEARED: State.OK,
    },
    State.SUSPECT: {
        Event.TAKEN_OUT: State.OUT,
        Event.FAILS: State.FAULTED,
        Event.CONFIRMED: State.FAULTED,
        Event.CLEARED: State.OK,
    },
    State.FAULTED: {Event.TAKEN_OUT: State.OUT, Event.CLEARED: State.OK},
    State.OUT: {Event.PUT_BACK: State.OK},
}
_NEXT = np.array([[TRANSITIONS[state].get(event, state) for event in Event] for state in State], np.int64)


@kernel_inline
def next_state(state: int, holds: tuple[bool, ...]) -> int:
    """`holds` says for each Event whether it holds."""
    for event in range(len(holds)):
        if holds[event] and _NEXT[state, event] != state:
            return int(_NEXT[state, event])
    return state
