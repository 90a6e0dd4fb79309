"""Modbus as real gateways and units speak it."""

import contextlib
import random
import time

import numpy as np
import pytest

from bess_agent.drivers.device import Fault
from bess_agent.plants.sunspec.unit import SimulatedUnit
from tests.drivers.gateway import Gateway
from tests.drivers.rig import Driver, at, scaled_clock, until_true_kw, yard
from tests.support.programs import wait_until

POWER_REGISTER, SOC_REGISTER = 40080, 40348


@contextlib.contextmanager
def behind_gateway(count=3, speed=10.0, module=None, **habits):
    units = [SimulatedUnit(module, scaled_clock(speed)) for module in yard(*[{}] * count).sites[0].modules]
    with contextlib.closing(Gateway(units, **habits)) as gateway:
        site = yard(*(at(gateway.port, i + 1, **module or {}) for i in range(count))).sites[0]
        with Driver(site, speed=speed) as driver:
            yield driver.until_sound(), gateway


@pytest.mark.parametrize(
    "habits",
    [
        {"connections": 1},
        {"connections": 1, "surplus": "ignore"},
        {"connections": 1, "surplus": "replace"},
        {"connections": 2, "byte_s": 2e-5},
        {"busy_every": 3},
        {"deaf_s": 0.8},
        {"longest_read": 2},
        {"longest_read": 40, "refuses_in_silence": True},
        {"id_factor": 0},
        {"id_offset": 1},
    ],
    ids=str,
)
def test_units_follow_and_nobody_is_accused(habits, caplog):
    with behind_gateway(**habits) as (driver, gateway):
        for kw in (10, -20, 30):
            assert driver.step(kw, 2 * kw, -kw) == [Fault.NONE] * 3
            until_true_kw(gateway.units, kw, 2 * kw, -kw)
        driver.until_measured("power_kw", 30, 60, -30)
    assert caplog.text.count("transaction id") == any(name.startswith("id_") for name in habits)


@pytest.mark.parametrize("habits", [{}, {"surplus": "ignore"}, {"dead_wait_s": 0.15}], ids=str)
def test_a_dead_unit_does_not_starve_those_that_share_its_connection(habits):
    with behind_gateway(connections=1, **habits) as (driver, gateway):
        gateway.units[0].kill()
        for kw in range(1, 11):
            assert driver.step(kw, kw, kw)[1:] == [Fault.NONE] * 2
            until_true_kw(gateway.units[1:], kw, kw)
        assert driver.column("fault")[0] == Fault.UNREACHABLE
        gateway.units[0].revive()
        driver.until_sound()


def test_units_are_spread_over_as_many_connections_as_the_fleet_file_says():
    for connections in (1, 3):
        with behind_gateway(count=4, module={"modbus_connections": connections}) as (driver, gateway):
            driver.set(1, 2, 3, 4)
            until_true_kw(gateway.units, 1, 2, 3, 4)
            assert len(gateway.clients) == connections


def test_a_slow_line_keeps_power_fresh_and_reads_the_rest_less_often():
    with behind_gateway(count=6, speed=5.0, byte_s=10 / 9600 / 5) as (driver, gateway):
        for step in range(14):
            if step == 6:
                gateway.requests.clear()
            faults = driver.step(*[10 + step] * 6)
        assert faults == [Fault.NONE] * 6
        until_true_kw(gateway.units, *[23] * 6)
    reads = [range(address, address + count) for _, function, address, count in gateway.requests if function == 3]
    assert sum(POWER_REGISTER in read for read in reads) >= 6 * 8
    assert 0 < sum(SOC_REGISTER in read for read in reads) < 6 * 8 / 1.5
    assert sum(map(len, reads)) < 6 * 8 * 60


def test_a_unit_at_zero_is_not_rewritten_until_it_strays():
    with behind_gateway(count=1) as (driver, gateway):
        (unit,) = gateway.units
        for kw in (20, 0, 0, 0):
            driver.step(kw, hold_s=8)
        writes = unit.writes
        for _ in range(6):  # past the end of its timer
            driver.step(0, hold_s=8)
        assert unit.writes <= writes + 1
        assert unit.write_registers(40277 + 22, [1, 1, 0, 50_000, 0, 0, 0, 0, 1, 0, 0])
        assert unit.power_kw == 50
        wait_until(lambda: driver.step(0) and unit.power_kw == 0, 10)


def test_a_stream_of_commands_ends_on_the_newest_and_repeats_are_not_written():
    with behind_gateway(count=2) as (driver, gateway):
        for i in range(100):
            driver.send(np.array([7.3333, i / 2]), 600.0)
            time.sleep(0.002)
        until_true_kw(gateway.units, 7.333, 49.5)
        assert gateway.units[0].writes < gateway.units[1].writes / 3


def test_commands_that_cross_the_polls_always_end_at_zero_and_accuse_nobody():
    with behind_gateway(count=2, speed=40.0, byte_s=3e-5) as (driver, gateway):
        chance = random.Random(1)
        for _ in range(25):
            for kw in (chance.uniform(5, 50), 0):
                driver.send(np.array([kw, -kw]), 3000.0)
                until_true_kw(gateway.units, kw, -kw)
                time.sleep(chance.uniform(0, 0.05))
        assert driver.column("fault") == [Fault.NONE] * 2
