"""Dynamic Containment with real processes and a real broker, measured at SunSpec units that take 0.2 s.

How soon they answer depends on the machine, so `python -m benchmarks dc_replay` measures that.
"""

import math

import numpy as np
import psutil
import pytest

from benchmarks.rehearsal import Rehearsal
from tests.support.builders import fleet_of
from tests.support.programs import run_regfleet, wait_until

BID_KW, STEP_S = 100, 2.0
# New curves may move a module's share between the sites, which do not get them at the same instant.
MOVED_KW = 50
# DC is due from 15 mHz, reaches 5% of the bid at 0.2 Hz, and all of it at 0.5 Hz.
DUE_KW = {49.8: 5, 49.65: 52.5, 49.4: 100, 49.71: 33.5, 50.35: -52.5, 50.0: 0}


@pytest.fixture(scope="module")
def launched(tmp_path_factory):
    fleet = fleet_of(*[[{"energy_kwh": 900}] * 3] * 2, bid_kw=BID_KW, product="dc")
    with Rehearsal(fleet, tmp_path_factory.mktemp("rehearsal")) as rehearsal:
        yield rehearsal.launch()


def settles_at(rehearsal, power_kw, site=None, timeout_s=20):
    wait_until(lambda: abs(rehearsal.devices.power_kw(site) - power_kw) < 0.01 * BID_KW, timeout_s, f"{power_kw} kW")


def follows_the_curve(rehearsal):
    with rehearsal.devices.watch() as trace:
        for hz, due_kw in DUE_KW.items():
            rehearsal.devices.grid.hold(hz)
            settles_at(rehearsal, due_kw)
    assert np.abs(trace.power_kw).max() < BID_KW + MOVED_KW


def test_the_response_follows_the_curve_and_one_wrong_unit_moves_nothing(launched):
    units = [site[0] for site in launched.devices.units.values()]
    units[0].frequency_error_hz, units[1].frequency_error_hz = 0.4, math.nan
    follows_the_curve(launched)
    units[0].frequency_error_hz = units[1].frequency_error_hz = 0.0


def test_the_response_outlasts_the_broker_and_a_pause_stops_it_once_the_sites_can_be_reached(launched):
    launched.kill("broker")
    follows_the_curve(launched)
    wait_until(lambda: "on its last curve" in (launched.folder / "s0.log").read_text())
    launched.devices.grid.hold(49.5)
    settles_at(launched, BID_KW)
    with launched.devices.watch() as trace:
        launched.start("broker")
        launched.wait_for_all()
    errors_kw = np.abs(trace.power_kw - BID_KW)
    assert errors_kw.max() < MOVED_KW and np.diff(trace.time_s)[errors_kw[1:] > 0.03 * BID_KW].sum() < STEP_S
    assert run_regfleet("ctl", "--broker", launched.endpoint, "pause").returncode == 0
    settles_at(launched, 0)
    assert run_regfleet("ctl", "--broker", launched.endpoint, "resume").returncode == 0


def test_a_site_whose_units_give_no_frequency_says_so_and_the_other_covers(launched):
    launched.devices.grid.hold(49.5)
    for unit in launched.devices.units["s0"]:
        unit.frequency_error_hz = math.nan
    launched.wait_for(lambda step: "no_frequency" in step.sites["s0"].reasons)
    settles_at(launched, 0, "s0")
    settles_at(launched, BID_KW, "s1")
    for unit in launched.devices.units["s0"]:
        unit.frequency_error_hz = 0.0


def test_the_others_cover_for_an_agent_that_is_killed(launched):
    launched.devices.grid.hold(49.5)
    wait_until(lambda: launched.devices.power_kw("s1") > 0.2 * BID_KW, 20, "a share")
    (watch,) = psutil.Process(launched.processes["s1"].pid).children()
    launched.kill("s1")
    settles_at(launched, BID_KW, "s0")
    settles_at(launched, 0, "s1")
    assert not watch.is_running() or watch.status() == psutil.STATUS_ZOMBIE
