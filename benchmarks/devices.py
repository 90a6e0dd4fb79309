"""A vendor's inverter on pymodbus and a 103/124 unit by pysunspec2 follow an hour of RegD. Then their link is cut."""

import logging
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.inputs import Unavailable, real_day
from regfleet.hosting.broker import local_broker

SPEED = 10


def measure():
    try:
        from tests.live.mixed_site import follow_then_cut
    except ImportError as error:
        raise Unavailable(f"it needs the test extra, for {error.name}") from None
    # Its server would log each answer that the cut link swallows.
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
    values = real_day(start="18:00", hours=1).values
    with tempfile.TemporaryDirectory() as folder, local_broker() as endpoint:
        outcome = follow_then_cut(values, endpoint, Path(folder), SPEED)
    for i, (kind, watchdog_s) in enumerate((("register map", 10), ("SunSpec 103 with 124", 6))):
        yield f"{kind}: mean error, % of its half of the bid", 100 * np.abs(outcome.error_share[:, i]).mean(), "<= 1"
        yield f"{kind}: kW when the link is cut", outcome.cut_at_kw[i], ">= 30"
        yield f"{kind}: seconds until it stops", outcome.stopped_after_s[i], f"<= {watchdog_s + 1}"
