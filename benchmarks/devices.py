"""A vendor's inverter on pymodbus and a 103/124 unit by pysunspec2 follow an hour of RegD. Then their link is cut."""

import contextlib
import logging
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.inputs import Unavailable, real_day
from common.bus import wire
from common.bus.link import Link
from common.bus.messages import FleetTelemetry
from common.bus.topics import Topics
from regfleet.hosting.broker import local_broker

SPEED = 10
# The signal ends on a long, steady request, during which the link is cut.
_TAIL, _STEPS_TO_CUT = [0.5] * 300, 5


def _errors_kw(site, endpoint, steps):
    """Each unit's true power less half of the target, in each step."""
    errors_kw, samples_kw = [], []
    with contextlib.closing(Link(endpoint, "meter", [Topics().aggregator_telemetry])) as viewer:
        while len(errors_kw) < steps:
            assert all(process.poll() is None for process in site.processes)
            samples_kw.append(site.power_kw())
            for message in viewer.poll(0.25 / SPEED):
                if samples_kw:
                    # This message marks the end of a step. The median is the power that held for most of it.
                    half_kw = wire.decode(FleetTelemetry, message.payload).target_kw / 2
                    errors_kw.append(np.median(samples_kw, axis=0) - half_kw)
                    samples_kw = []
    return np.array(errors_kw)


def measure():
    try:
        from tests.live.mixed_site import BID_KW, MixedSite
    except ImportError as error:
        raise Unavailable(f"it needs the test extra, for {error.name}") from None
    # Its server would log each answer that the cut link swallows.
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
    values = real_day(start="18:00", hours=1).values
    with (
        tempfile.TemporaryDirectory() as folder,
        local_broker() as endpoint,
        MixedSite(endpoint, Path(folder), SPEED) as site,
    ):
        (signal := Path(folder, "signal.csv")).write_text("signal\n" + "".join(f"{v:.5f}\n" for v in [*values, *_TAIL]))
        errors_kw = _errors_kw(site.launch("--signal", signal), endpoint, len(values) + _STEPS_TO_CUT)[: len(values)]
        cut_at_kw, stopped_after_s = site.cut()
    for i, (kind, watchdog_s) in enumerate((("register map", 10), ("SunSpec 103 with 124", 6))):
        yield f"{kind}: mean error, % of its half of the bid", 200 * np.abs(errors_kw[:, i]).mean() / BID_KW, "<= 1"
        yield f"{kind}: kW when the link is cut", cut_at_kw[i], ">= 30"
        yield f"{kind}: seconds until it stops", stopped_after_s[i], f"<= {watchdog_s + 1}"
