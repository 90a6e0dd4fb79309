"""Dynamic Containment through the British blackout of 2019-08-09, in real time and measured at the units."""

import functools
import tempfile
from pathlib import Path

import regfleet
from benchmarks.inputs import FIVE_SITES, data_file
from benchmarks.rehearsal import Rehearsal

# The frequency begins to fall at 15:52:33, and is back within DC's knee before 15:57.
_START, _MINUTES, _A_MINUTE_BEFORE_S = "15:51:20", 6, 13


def measure():
    recording = regfleet.load_frequency(data_file("frequency/gb-2019-08-09-frequency.csv"), timezone="UTC")
    recording = recording.window(_START, _MINUTES / 60)
    for lost in (None, "broker"):
        with (
            tempfile.TemporaryDirectory() as folder,
            Rehearsal(FIVE_SITES.changed(6000, product="dc"), Path(folder)) as rehearsal,
        ):
            events = [(_A_MINUTE_BEFORE_S, functools.partial(rehearsal.kill, lost))] if lost else []
            error = rehearsal.error(rehearsal.launch().play(recording, events))
        how = f", with the {lost} killed a minute before" if lost else ""
        yield f"E of dc on 2019-08-09, at five-sites' 150 units that take 0.2 s{how}", error, "<= 0.03"
