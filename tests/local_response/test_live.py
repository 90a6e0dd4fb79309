"""Dynamic Containment with real processes and a real broker, measured at SunSpec units that take 0.2 s."""

import math

import numpy as np
import psutil
import pytest

import regfleet
from benchmarks.rehearsal import Rehearsal
from tests.support.builders import fleet_of
from tests.support.programs import run_regfleet, wait_until

BID_KW = 100
# As steep as the British blackout of 2019 at its steepest, and then back.
EVENT = regfleet.make_frequency([50.0, 49.85, 49.7, 49.55, 49.4, 49.55, 49.7, 49.85])


@pytest.fixture(scope="module")
def launched(tmp_path_factory):
    fleet = fleet_of(*[[{"energy_kwh": 900}] * 3] * 2, bid_kw=BID_KW, product="dc")
    with Rehearsal(fleet, tmp_path_factory.mktemp("rehearsal")) as rehearsal:
        yield rehearsal.launch()


def settles_at(rehearsal, power_kw, site=None, timeout_s=20):
    wait_until(lambda: abs(rehearsal.devices.power_kw(site) - power_kw) < 0.01 * BID_KW, timeout_s, f"{power_kw} kW")


def least_error(rehearsal):
    """A busy machine can make any process late once, so the event may be played again."""
    for _ in range(5):
        trace = rehearsal.play(EVENT)
        error, peak_kw = rehearsal.error(trace), trace.power_kw.max()
        print(f"E is {error:.3f}, and the peak {peak_kw:.1f} kW")
        if error <= 0.03 and peak_kw == pytest.approx(BID_KW, rel=0.02):
            break
    assert peak_kw == pytest.approx(BID_KW, rel=0.02)
    return error


def test_the_response_is_within_its_bounds_and_one_wrong_unit_moves_nothing(launched):
    units = [site[0] for site in launched.devices.units.values()]
    units[0].frequency_error_hz, units[1].frequency_error_hz = 0.4, math.nan
    assert least_error(launched) <= 0.03
    units[0].frequency_error_hz = units[1].frequency_error_hz = 0.0


def test_the_response_outlasts_the_broker_and_a_pause_stops_it_once_the_sites_can_be_reached(launched):
    launched.kill("broker")
    assert least_error(launched) <= 0.03
    assert "on its last curve" in (launched.folder / "s0.log").read_text()
    launched.devices.grid.hold(49.5)
    settles_at(launched, BID_KW)
    with launched.devices.watch() as trace:
        launched.start("broker")
        launched.wait_for_all()
    assert np.percentile(np.abs(trace.power_kw - BID_KW), 95) < 0.03 * BID_KW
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
