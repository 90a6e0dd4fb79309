"""Whose setting is in force, and how it ends. Another writer is played by hand, on the unit's own registers."""

import contextlib
import math
import struct
import threading
import time

import numpy as np
import pytest

from bess_agent.drivers.device import Fault
from bess_agent.plants.sunspec.unit import SimulatedUnit
from tests.drivers.gateway import Gateway
from tests.drivers.rig import LONG_HOLD_S, Driver, at, scaled_clock, until_true_kw, yard
from tests.support.programs import wait_until

CONTROLS, POWER = 40277 + 22, 40080


class Unit(SimulatedUnit):
    """`taken` has each power that a write left in force. With `busy` it answers every write so."""

    late_s, busy, hides_power, locked, deaf_from_write = 0.0, False, False, False, False

    def __init__(self):
        super().__init__(yard({}).sites[0].modules[0], scaled_clock())
        self.taken, self._past = [], [(-math.inf, SimulatedUnit.read_registers(self, CONTROLS, 11))]

    def read_registers(self, address, count):
        words = dict(enumerate(super().read_registers(address, count) or (), address))
        if self.late_s:
            shown = next(each for at_s, each in reversed(self._past) if at_s <= time.monotonic() - self.late_s)
            words |= {at: word for at, word in enumerate(shown, CONTROLS) if at in words}
        words |= {POWER: 0x8000} if self.hides_power and POWER in words else {}
        return list(words.values()) or None

    def write_registers(self, address, registers):
        if self.locked and (address, len(registers)) != (CONTROLS + 2, 2):
            return False
        took = super().write_registers(address, registers)
        self.taken.append(self.setpoint_kw)
        self._past.append((time.monotonic(), super().read_registers(CONTROLS, 11)))
        return took

    def rival_writes(self, power_kw, timer_s=3000, enabled=1):
        watts = struct.unpack(">HH", struct.pack(">i", round(1000 * power_kw)))
        assert SimulatedUnit.write_registers(self, CONTROLS, [enabled, 1, *watts, 0, 0, 0, 0, 1, 0, timer_s])


class BusyGateway(Gateway):
    async def _ask(self, unit_id, request):
        if request[0] == 16 and self.units[0].busy:
            self.requests.append("busy")
            return bytes([0x90, 6])
        if request[0] == 16 and self.units[0].deaf_from_write:
            self.units[0].cut_off()
        return await super()._ask(unit_id, request)


@contextlib.contextmanager
def driven(unit, **module):
    with (
        contextlib.closing(BusyGateway([unit])) as gateway,
        Driver(yard(at(gateway.port, **module)).sites[0]) as driver,
    ):
        driver.gateway = gateway
        yield driver.until_sound()


@pytest.fixture
def unit():
    return Unit()


@pytest.fixture
def driver(unit):
    with driven(unit) as driver:
        yield driver


def run_at(driver, power_kw, hold_s=LONG_HOLD_S):
    driver.set(power_kw, hold_s=hold_s)
    driver.until_measured("setpoint_kw", power_kw)


def test_a_standby_sees_each_setting_of_another_and_writes_nothing(unit, driver):
    for count, kw in enumerate((30, -12, 30), 1):
        unit.rival_writes(kw)
        driver.until_measured("setpoint_kw", kw)
        assert driver.column("foreign_writes") == [count]
    unit.rival_writes(30, timer_s=1)
    driver.until_measured("setpoint_kw", 0)
    assert (driver.column("foreign_writes"), unit.taken) == ([3], [])


def test_a_rival_who_only_renews_the_timer_of_our_setting_is_noticed(unit, driver):
    run_at(driver, 20, hold_s=25)
    time.sleep(1.0)
    unit.rival_writes(20)
    driver.until_measured("foreign_writes", 1)
    time.sleep(1.6)
    assert (unit.taken, unit.power_kw, driver.column("foreign_writes")) == ([20], 20, [1])


def test_a_watchdog_that_our_polls_feed_is_no_rival_and_does_not_keep_a_setpoint_alive():
    class FedByReads(Unit):
        def read_registers(self, address, count):
            words = super().read_registers(address, count)
            SimulatedUnit.write_registers(self, CONTROLS + 1, [1])
            return words

    with driven(unit := FedByReads()) as driver:
        run_at(driver, 20, hold_s=15)
        driver.until_measured("setpoint_kw", 0)
        assert (unit.taken, driver.column("foreign_writes")) == ([20, 0], [0])


def test_a_rival_who_writes_between_the_settings_of_a_stream_is_noticed(unit, driver):
    for i in range(1, 9):
        driver.send(np.array([5.0 * i]), LONG_HOLD_S)
        until_true_kw([unit], 5 * i)
        if i % 2:
            unit.rival_writes(-70)
    assert driver.column("foreign_writes") == [4]


@pytest.mark.parametrize("late_s", [0.0, 0.3])
def test_our_own_stream_is_never_foreign_however_late_it_shows(unit, driver, late_s):
    unit.late_s = late_s
    for i in range(150):
        driver.send(np.array([(10.0, 33.3333, 10.2, 0.0, -20.0)[i % 5] + i // 50]), LONG_HOLD_S)
        time.sleep(0.006)
    run_at(driver, 77)
    assert driver.column("foreign_writes") == [0] and len(set(unit.taken)) > 4


def test_a_restart_to_zero_is_not_foreign_but_a_zero_that_another_writes_is(unit, driver):
    for enabled in (0, 1):
        run_at(driver, 40)
        unit.rival_writes(0, enabled=enabled)
        driver.until_measured("setpoint_kw", 0)
        assert driver.column("foreign_writes") == [enabled]
    driver.apply(np.array([40.0]), LONG_HOLD_S, yielding=True)
    driver.close()
    assert unit.taken == [40, 40]


@pytest.mark.parametrize("power_kw", [25.0, 0.0])
def test_a_yielding_command_leaves_another_s_setting_alone(unit, driver, power_kw):
    driver.apply(np.array([40.0]), LONG_HOLD_S, yielding=True)
    until_true_kw([unit], 40)
    unit.rival_writes(-60)
    for _ in range(3):
        driver.apply(np.array([power_kw]), 2.0, yielding=True)
        time.sleep(0.25)
    assert (unit.taken, unit.power_kw, driver.column("foreign_writes")) == ([40], -60, [1])
    run_at(driver, power_kw)


def test_a_yielding_zero_ends_the_setting_of_a_dead_predecessor_but_does_not_fight_a_living_one(unit):
    unit.rival_writes(50)
    with driven(unit) as driver:
        driver.apply(np.zeros(1), 6.0, yielding=True)
        driver.until_measured("setpoint_kw", 0)
        assert driver.column("foreign_writes") == [0]
        unit.rival_writes(50)
        driver.apply(np.zeros(1), 2.0, yielding=True)
        time.sleep(0.6)
        assert unit.power_kw == 50


def test_a_zero_is_written_when_a_setpoint_expires_unless_another_has_taken_over(unit, driver):
    unit.reverts = False
    run_at(driver, 20, hold_s=8)
    until_true_kw([unit], 0)
    run_at(driver, 20, hold_s=10)
    unit.rival_writes(45)
    time.sleep(1.3)
    assert (unit.taken, unit.power_kw) == ([20, 0, 20], 45)


@pytest.mark.parametrize("rival_kw", [0, 45])
def test_a_unit_that_comes_back_gets_the_zero_that_it_missed_unless_another_has_taken_over(unit, driver, rival_kw):
    run_at(driver, 20)
    unit.cut_off()
    driver.until_faults(Fault.UNREACHABLE)
    driver.set(0, hold_s=1)
    time.sleep(0.2)
    if rival_kw:
        unit.rival_writes(rival_kw)
    unit.revive()
    driver.until_measured("power_kw", rival_kw)
    driver.close()
    assert unit.power_kw == rival_kw


@pytest.mark.parametrize("opted_in", [False, True])
def test_a_lost_unit_is_counted_at_its_largest_setting_even_if_that_was_not_acknowledged(unit, opted_in):
    with driven(unit, allow_no_watchdog=opted_in) as driver:
        run_at(driver, 20, hold_s=20)
        unit.deaf_from_write = True
        driver.set(-55, hold_s=20)
        driver.until_faults(Fault.UNREACHABLE)
        assert driver.column("setpoint_kw") == [-55]
        until_true_kw([unit], 0)
        if opted_in:
            time.sleep(1.0)
            assert driver.column("setpoint_kw") == [-55]
        else:
            driver.until_measured("setpoint_kw", 0)


def test_a_power_that_is_being_retried_is_not_written_after_a_freeze_has_outlasted_its_hold(unit):
    with driven(unit) as driver:
        unit.busy, thawed = True, threading.Event()
        driver.send(np.array([60.0]), 3.0)
        wait_until(lambda: "busy" in driver.gateway.requests)
        driver._loop.call_soon_threadsafe(thawed.wait)
        time.sleep(0.35)
        unit.busy = False
        thawed.set()
        wait_until(lambda: unit.taken)
    assert set(unit.taken) == {0}


def test_a_unit_that_loses_its_power_reading_is_stopped(unit, driver):
    run_at(driver, 20)
    unit.hides_power = True
    until_true_kw([unit], 0)
    assert driver.column("fault") == [Fault.ALARM]


def test_a_stop_gets_through_to_a_unit_that_refuses_all_but_the_setpoint_and_close_waits_for_it(unit, driver):
    run_at(driver, 20)
    unit.locked = True
    driver.send(np.zeros(1), 6.0)
    driver.close()
    assert unit.power_kw == 0
