"""What a module was lately told, and what its meter then showed."""

import numpy as np

from common.numerics.arrays import Record, Records
from common.numerics.jit import kernel, kernel_inline

MOST_ORDERS, MOST_READINGS = 96, 56
# Oldest first. An order is a command that differs from the one before it.
LOG = np.dtype(
    [
        ("orders", "<i8"),
        ("readings", "<i8"),
        ("order_s", "<f8", MOST_ORDERS),
        ("order_kw", "<f8", MOST_ORDERS),
        ("reading_s", "<f8", MOST_READINGS),
        ("reading_kw", "<f8", MOST_READINGS),
    ]
)
LONG_AGO_S = -1e9
# However often it is commanded and read, a log reaches back about 40 s.
_ORDER_SPACING_S, _TWO_READINGS_S = 0.4, 1.8


def new_logs(count: int) -> Records:
    """Of modules that have always stood at zero."""
    logs = np.zeros(count, LOG)
    logs["orders"], logs["order_s"][:, 0] = 1, LONG_AGO_S
    return logs


@kernel_inline
def command_kw(log: Record) -> float:
    """The command in force."""
    return float(log.order_kw[log.orders - 1])


@kernel_inline
def add_order(log: Record, at_s: float, power_kw: float, delay_s: float) -> None:
    """Orders in quick succession are merged with their energy kept, so that the log outlasts `delay_s`."""
    last = log.orders - 1
    if at_s <= log.order_s[last]:
        at_s, log.orders = log.order_s[last], last
    elif last and log.order_s[last] - log.order_s[last - 1] < max(_ORDER_SPACING_S, delay_s / 32):
        share = (at_s - log.order_s[last]) / (at_s - log.order_s[last - 1])
        if log.order_kw[last] and log.order_kw[last - 1]:  # a stop or a start keeps its own time
            log.order_kw[last - 1] += share * (log.order_kw[last] - log.order_kw[last - 1])
            log.orders = last
    if log.orders == MOST_ORDERS:
        _drop_orders(log)
    log.order_s[log.orders], log.order_kw[log.orders] = at_s, power_kw
    log.orders += 1


@kernel_inline
def add_reading(log: Record, at_s: float, power_kw: float) -> None:
    count = log.readings
    if count >= 3 and log.reading_s[count - 1] - log.reading_s[count - 3] < _TWO_READINGS_S:
        log.readings -= 1
    elif count == MOST_READINGS:
        _drop_readings(log)
    log.reading_s[log.readings], log.reading_kw[log.readings] = at_s, power_kw
    log.readings += 1


@kernel_inline
def order_at(log: Record, at_s: float, near: int) -> int:
    """The order in force at a time, or else the oldest. The search starts at `near`."""
    while near > 0 and log.order_s[near] > at_s:
        near -= 1
    while near + 1 < log.orders and log.order_s[near + 1] <= at_s:
        near += 1
    return near


@kernel
def command_range_kw(log: Record, from_s: float, to_s: float) -> tuple[float, float]:
    """The lowest and the highest command of a span of time."""
    k = order_at(log, to_s, log.orders - 1)
    low_kw = high_kw = log.order_kw[k]
    while k > 0 and log.order_s[k] > from_s:
        k -= 1
        low_kw, high_kw = min(low_kw, log.order_kw[k]), max(high_kw, log.order_kw[k])
    return low_kw, high_kw


@kernel
def _drop_orders(log: Record) -> None:
    log.orders -= MOST_ORDERS // 4
    for k in range(log.orders):
        log.order_s[k], log.order_kw[k] = log.order_s[k + MOST_ORDERS // 4], log.order_kw[k + MOST_ORDERS // 4]


@kernel
def _drop_readings(log: Record) -> None:
    gone = MOST_READINGS // 4
    log.readings -= gone
    for k in range(log.readings):
        log.reading_s[k], log.reading_kw[k] = log.reading_s[k + gone], log.reading_kw[k + gone]
