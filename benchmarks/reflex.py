"""From a change of frequency in the registers to the new setpoint in the last of 30 units, through a real agent."""

import random
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.inputs import fleet_of, shown
from benchmarks.rehearsal import Rehearsal

CHANGES = 500
_ALLOWED_S = 0.5


def _seconds_to_reverse(devices, units, sign):
    """From full power one way to full power the other, so that every unit needs a new setpoint."""
    began_s, waiting, took_s = time.monotonic(), set(units), 0.0
    devices.grid.hold(50 - 0.5 * sign)
    while waiting:
        assert time.monotonic() < began_s + 5, f"{len(waiting)} units did not reverse"
        time.sleep(0.01)
        for unit in [unit for unit in waiting if unit.changed_s > began_s and unit.setpoint_kw * sign > 0]:
            waiting.remove(unit)
            took_s = max(took_s, unit.changed_s - began_s)
    return took_s


def measure():
    # A proportional strategy runs every unit, which is the most that the line can be asked to carry.
    fleet = fleet_of(1, 30).changed(product="dc", strategy="power-share")
    pauses, seconds = random.Random(0), []
    with tempfile.TemporaryDirectory() as folder, Rehearsal(fleet, Path(folder)) as rehearsal:
        devices = rehearsal.launch().devices
        for change in range(CHANGES):
            time.sleep(pauses.uniform(0.1, 0.3))
            seconds.append(_seconds_to_reverse(devices, devices.units["s0"], (-1) ** change))
    median_s, late_s = np.percentile(seconds, [50, 99])
    what = f"register to setpoint, 30 units: 99th percentile over 0.5 s ({shown(late_s)}, median {shown(median_s)})"
    yield what, late_s / _ALLOWED_S, "<= 0.2"
