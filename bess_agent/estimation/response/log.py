"""What a module was lately told, and what its meter then showed."""

import numpy as np

from common.numerics.arrays import FloatArray, Record, Records, int_fields, record_type
from common.numerics.jit import kernel, kernel_inline

# With the spacings below, a log reaches back about 40 s however often it is written: twice the slowest response.
MOST_COMMANDS, MOST_READINGS = 96, 56
_COMMAND_SPACING_S, _TWO_READINGS_S = 0.4, 1.8
# Oldest first. Only a command that differs from the one before it is logged.
LOG = record_type(
    [
        *int_fields("commands", "readings"),
        *((name, "<f8", MOST_COMMANDS) for name in ("command_s", "command_kw")),
        *((name, "<f8", MOST_READINGS) for name in ("reading_s", "reading_kw")),
    ]
)
LONG_AGO_S = -1e9


def new_logs(count: int) -> Records:
    """Of modules that have always stood at zero."""
    logs = np.zeros(count, LOG)
    logs["commands"], logs["command_s"][:, 0] = 1, LONG_AGO_S
    return logs


@kernel_inline
def latest_kw(log: Record) -> float:
    """The command in force."""
    return float(log.command_kw[log.commands - 1])


@kernel_inline
def add_command(log: Record, at_s: float, power_kw: float, delay_s: float) -> None:
    """Commands in quick succession are merged with their energy kept, so that the log outlasts `delay_s`."""
    last, times_s, powers_kw = log.commands - 1, log.command_s, log.command_kw
    if at_s <= times_s[last]:
        at_s, log.commands = times_s[last], last
    elif last and times_s[last] - times_s[last - 1] < max(_COMMAND_SPACING_S, 3 * delay_s / MOST_COMMANDS):
        share = (at_s - times_s[last]) / (at_s - times_s[last - 1])
        if powers_kw[last] * powers_kw[last - 1] > 0:  # a stop, a start or a reversal keeps its own time
            powers_kw[last - 1] += share * (powers_kw[last] - powers_kw[last - 1])
            log.commands = last
    log.commands = _append(times_s, powers_kw, log.commands, at_s, power_kw)


@kernel_inline
def add_reading(log: Record, at_s: float, power_kw: float) -> None:
    count = log.readings
    crowded = count >= 3 and log.reading_s[count - 1] - log.reading_s[count - 3] < _TWO_READINGS_S
    log.readings = _append(log.reading_s, log.reading_kw, count - 1 if crowded else count, at_s, power_kw)


@kernel_inline
def _append(times_s: FloatArray, powers_kw: FloatArray, count: int, at_s: float, power_kw: float) -> int:
    """Returns the new count. A full list loses its oldest quarter."""
    if count == len(times_s):
        gone = count // 4
        count -= gone
        for k in range(count):
            times_s[k], powers_kw[k] = times_s[k + gone], powers_kw[k + gone]
    times_s[count], powers_kw[count] = at_s, power_kw
    return count + 1


@kernel_inline
def command_at(log: Record, at_s: float, near: int) -> int:
    """The command in force at a time, or else the oldest. The search starts at `near`."""
    while near > 0 and log.command_s[near] > at_s:
        near -= 1
    while near + 1 < log.commands and log.command_s[near + 1] <= at_s:
        near += 1
    return near


@kernel
def command_range_kw(log: Record, from_s: float, to_s: float) -> tuple[float, float]:
    """The lowest and the highest command of a span of time."""
    k = command_at(log, to_s, log.commands - 1)
    low_kw = high_kw = log.command_kw[k]
    while k > 0 and log.command_s[k] > from_s:
        k -= 1
        low_kw, high_kw = min(low_kw, log.command_kw[k]), max(high_kw, log.command_kw[k])
    return low_kw, high_kw
