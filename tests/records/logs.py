"""Live logs, written by the aggregator's own journal from made-up steps."""

import functools
import math

from aggregator.records.journal import Journal
from aggregator.records.steps_file import StepsFormat
from aggregator.row import Row
from common.markets.clock import UTC, format_instant, zone_name


def journal(folder, zone=UTC, names=("a",), dated=True, **about):
    label = functools.partial(format_instant, zone=zone, dated=dated)
    return Journal(folder, StepsFormat(names, label, live=True), {"zone": zone_name(zone), **about})


def row(time_s, bid_kw=100.0, sites=1, estimated=(), product="regd"):
    """A step that follows a slow wave exactly."""
    signal = round(math.sin(time_s / 97), 6)
    power_kw = bid_kw * signal
    return Row(
        time_s, signal, 0.0, power_kw, power_kw, [power_kw / sites] * sites, list(estimated), {}, bid_kw, product
    )


def write_log(folder, times_s, zone=UTC, names=("a",), dated=True, **step):
    log = journal(folder, zone, names, dated)
    for time_s in times_s:
        log.add(row(float(time_s), sites=len(names), **step))
    log.close()
