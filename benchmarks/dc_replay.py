"""The steepest seconds of a blackout, replayed several times in real time. The worst run counts."""

import math
import tempfile
from pathlib import Path

import regfleet
from benchmarks.rehearsal import Rehearsal
from tests.support.builders import fleet_of

BID_KW, RUNS = 100, 5
# As steep as the British blackout of 2019 at its steepest, and then back.
_EVENT_HZ = [50.0, 49.85, 49.7, 49.55, 49.4, 49.55, 49.7, 49.85]


def _worst(rehearsal, case):
    traces = [rehearsal.play(regfleet.make_frequency(_EVENT_HZ)) for _ in range(RUNS)]
    yield f"{case}: E of dc, the worst of {RUNS} runs", max(map(rehearsal.error, traces)), "<= 0.03"
    off = max(abs(trace.power_kw.max() / BID_KW - 1) for trace in traces)
    yield f"{case}: the peak's distance from the bid in %, the worst of {RUNS} runs", 100 * off, "<= 2"


def measure():
    fleet = fleet_of(*[[{"energy_kwh": 900}] * 3] * 2, bid_kw=BID_KW, product="dc")
    with tempfile.TemporaryDirectory() as folder, Rehearsal(fleet, Path(folder)) as rehearsal:
        units = [site[0] for site in rehearsal.launch().devices.units.values()]
        units[0].frequency_error_hz, units[1].frequency_error_hz = 0.4, math.nan
        yield from _worst(rehearsal, "A wrong frequency at one unit of each site")
        units[0].frequency_error_hz = units[1].frequency_error_hz = 0.0
        rehearsal.kill("broker")
        yield from _worst(rehearsal, "The broker killed")
