"""Frequency from the registers of units and meters."""

import contextlib
import math

import numpy as np
import pytest

from bess_agent.sunspec.simulator import SunSpecSimulator
from common.markets.frequency import make_frequency
from tests.drivers.rig import SPEED, Driver, yard
from tests.support.programs import wait_until


@contextlib.contextmanager
def grid_site(units, meters, step_s=2.0):
    fleet = yard(*[{}] * units, meters=[{"name": f"meter{i}"} for i in range(meters)])
    with SunSpecSimulator(fleet, speed=SPEED) as simulator, Driver(simulator.fleet.sites[0], step_s) as driver:
        yield simulator, driver.until_sound()


def until_watched(driver, *expected_hz, astray=()):
    wanted = pytest.approx(expected_hz, abs=1e-4, nan_ok=True)
    wait_until(lambda: driver.frequency_hz(True, astray).tolist() == wanted, 20, f"{expected_hz} Hz")


def test_every_unit_and_meter_gives_its_frequency():
    with grid_site(2, 1) as (simulator, driver):
        simulator.grid.hold(49.913)
        simulator.units["yard"][1].frequency_error_hz = math.nan
        expected = pytest.approx([49.913, math.nan, 49.913], abs=1e-4, nan_ok=True)
        wait_until(lambda: driver.frequency_hz().tolist() == expected)
        assert driver.column("frequency_hz")[0] == pytest.approx(49.913)


def test_the_meter_and_two_units_are_watched_between_polls():
    with grid_site(4, 1, step_s=3000) as (simulator, driver):
        assert np.isfinite(driver.frequency_hz(urgent=True)).sum() == 3
        for hz in (49.8, 50.2):
            simulator.grid.hold(hz)
            until_watched(driver, hz, hz, math.nan, math.nan, hz)


def test_a_source_that_dies_or_is_named_astray_gives_way_to_another():
    with grid_site(4, 1) as (simulator, driver):
        until_watched(driver, 50, 50, math.nan, math.nan, 50)
        simulator.units["yard"][0].kill()
        until_watched(driver, math.nan, 50, 50, math.nan, 50)
        simulator.meters["yard"][0].frequency_error_hz = 0.2
        until_watched(driver, math.nan, 50, 50, math.nan, 50.2)
        until_watched(driver, math.nan, 50, 50, 50, math.nan, astray={4})
        until_watched(driver, math.nan, 50, 50, math.nan, 50.2)


def test_the_simulator_plays_a_recording_and_traces_units_that_take_their_time():
    with (
        SunSpecSimulator(yard({}), speed=SPEED, response_s=3.0) as simulator,
        Driver(simulator.fleet.sites[0]).until_sound() as driver,
        simulator.watch(0.005) as trace,
    ):
        simulator.grid.play(make_frequency([50.0, 49.0], step_s=10.0))
        asked_s = simulator.clock()
        driver.set(40)
        wait_until(lambda: simulator.grid.played_s > 10 and 40 in trace.power_kw)
    assert trace.time_s[trace.site_kw("yard") > 0][0] >= asked_s + 3.0
    # A sample's frequency was read between the clocks of its two neighbours.
    played_hz = np.maximum(50 - trace.played_s[trace.time_s > asked_s] / 10, 49)
    hz = trace.hz[trace.time_s > asked_s][1:-1]
    assert len(hz) > 10 and (played_hz[2:] - 1e-9 <= hz).all() and (hz <= played_hz[:-2] + 1e-9).all()
