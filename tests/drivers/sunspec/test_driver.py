"""The SunSpec driver against the simulator, over real sockets. A step lasts 0.2 s."""

import math
import sys
import time
from dataclasses import replace

import numpy as np
import pytest

from bess_agent.drivers.device import Fault
from bess_agent.drivers.hardware import HardwareDevice
from bess_agent.sunspec.simulator import SunSpecSimulator
from common.errors import InputError
from tests.drivers.rig import LONG_HOLD_S, SPEED, Driver, until_true_kw, yard
from tests.support.programs import free_port, wait_until


def small_fleet(count=3, **values):
    return yard(*[values] * count)


class Rig(Driver):
    def __init__(self, simulator, step_s):
        self.simulator, self.units, self.site = simulator, simulator.units["yard"], simulator.fleet.site("yard")
        super().__init__(self.site, step_s)
        self.until_sound()

    def until_true_kw(self, *power_kw):
        until_true_kw(self.units, *power_kw)


@pytest.fixture
def make_rig():
    rigs = []

    def make(step_s=2.0, **values):
        rigs.append(Rig(SunSpecSimulator(small_fleet(**values), speed=SPEED), step_s))
        return rigs[-1]

    yield make
    for rig in rigs:
        rig.close()
        rig.simulator.close()


@pytest.fixture
def rig(make_rig):
    return make_rig()


def test_the_read_after_apply_carries_the_measured_answer(make_rig):
    rig = make_rig(step_s=100, soc=0.42)
    rig.set(40, -25.5, 0)
    assert [unit.power_kw for unit in rig.units] == [40, -25.5, 0]
    assert rig.column("power_kw") == pytest.approx([40, -25.5, 0], abs=0.01)
    assert rig.column("soc") == pytest.approx([0.42] * 3, abs=1e-4)
    assert rig.column("energy_kwh") == [200] * 3
    # The datasheet's efficiency is defined at full current.
    assert rig.column("discharge_limit_kw") == pytest.approx([95] * 3, rel=0.01)


def test_connecting_reading_and_closing_write_nothing(rig):
    time.sleep(0.3)
    rig.close()
    assert [unit.writes for unit in rig.units] == [0, 0, 0]


def test_a_standby_driver_sees_the_power_and_leaves_it_alone(rig):
    rig.set(10, 20, 30)
    rig.until_true_kw(10, 20, 30)
    standby = HardwareDevice(rig.site, 2.0, SPEED)
    wait_until(lambda: standby.read()["power_kw"].tolist() == [10, 20, 30])
    standby.close()
    rig.close()
    assert [unit.power_kw for unit in rig.units] == [10, 20, 30]


@pytest.mark.parametrize("hold_s", [6.0, 4.1])
def test_units_revert_by_themselves_when_the_agent_is_gone(make_rig, hold_s):
    rig = make_rig(step_s=100)
    rig.set(50, -50, 5, hold_s=hold_s)
    rig.close()
    rig.until_true_kw(0, 0, 0)
    moved_kwh = (0.5 - rig.units[0].soc) * 200
    assert 0 < moved_kwh < 1.1 * 50 * math.ceil(hold_s) / 3600


def test_each_apply_restarts_the_timer_although_the_power_is_the_same(rig):
    for _ in range(8):
        rig.set(30, 30, 30, hold_s=10)
        time.sleep(0.2)
    rig.set(30, 30, 30, hold_s=10)
    assert rig.simulator.power_kw() == 90
    assert min(unit.writes for unit in rig.units) >= 5


def test_setpoints_are_clamped_before_they_reach_a_unit(make_rig):
    rig = make_rig(count=4, max_power_kw=80)
    rig.units[0].derate(25.0)
    rig.until_measured("discharge_limit_kw", 19.2, 80, 80, 80, within=0.3)  # 800 V · 25 A, less the loss
    rig.set(70, 1e12, -math.inf, math.nan)
    wait_until(lambda: all(unit.writes for unit in rig.units))
    assert [unit.setpoint_kw for unit in rig.units] == pytest.approx([19.2, 80, 0, 0], abs=0.3)


def test_a_live_limit_does_not_sag_with_the_load(make_rig):
    rig = make_rig(count=1, efficiency=0.8, energy_kwh=5000)
    at_rest_kw = rig.column("charge_limit_kw")
    rig.set(75)
    rig.until_measured("power_kw", 75)
    time.sleep(0.5)
    rig.until_measured("charge_limit_kw", *at_rest_kw, within=0.1)
    assert at_rest_kw == pytest.approx([120], abs=0.2)


def test_a_full_unit_states_no_charge_limit_and_still_discharges(make_rig):
    rig = make_rig(count=1, soc=0.95)
    assert rig.column("charge_limit_kw") == [0]
    rig.set(20)
    rig.until_true_kw(20)


def test_a_tapering_unit_reads_what_it_delivers(rig):
    rig.units[1].taper(12)
    rig.set(50, 50, 50)
    rig.until_measured("power_kw", 50, 12, 50)
    rig.until_faults(Fault.NONE, Fault.NONE, Fault.NONE)


def test_a_soc_that_is_not_implemented_reads_nan(rig):
    rig.units[0].reports_soc = False
    rig.until_measured("soc", math.nan, 0.5, 0.5)


def test_an_alarm_is_flagged_until_it_clears(rig, caplog):
    rig.units[2].alarm(0x80)
    rig.until_faults(Fault.NONE, Fault.NONE, Fault.ALARM)
    rig.units[2].alarm(0)
    rig.until_faults(Fault.NONE, Fault.NONE, Fault.NONE)
    assert caplog.text.count("alarm bits are 0x80") == 1


@pytest.mark.parametrize("fault", [lambda unit: unit.kill(), lambda unit: setattr(unit, "delay_s", 60)])
def test_a_dead_or_slow_unit_does_not_hold_up_the_others_at_its_port(make_rig, fault):
    rig = make_rig(step_s=20)
    fault(rig.units[0])
    rig.set(10, 20, 30)
    # The driver is still waiting for the first unit, and has already served the other two.
    assert rig.column("fault") == [Fault.NONE] * 3
    assert rig.column("power_kw") == [0, 20, 30]
    rig.simulator.close()


def test_a_unit_too_slow_to_follow_is_unreachable_until_it_recovers(rig):
    rig.units[0].delay_s = 0.6
    rig.until_faults(Fault.UNREACHABLE, Fault.NONE, Fault.NONE)
    rig.units[0].delay_s = 0
    rig.until_faults(Fault.NONE, Fault.NONE, Fault.NONE)


def test_an_unreachable_unit_counts_as_delivering_until_its_timer_ends(rig):
    rig.set(40, 0, 0, hold_s=25)
    rig.until_measured("power_kw", 40, 0, 0)
    rig.units[0].cut_off()
    rig.until_faults(Fault.UNREACHABLE, Fault.NONE, Fault.NONE)
    assert rig.column("power_kw")[0] == rig.units[0].power_kw == 40
    assert math.isnan(rig.column("soc")[0])
    rig.until_measured("power_kw", 0, 0, 0)
    assert rig.units[0].power_kw == 0


def test_a_unit_that_returns_gets_the_setpoint_in_force_but_never_an_expired_one(rig):
    for hold_s, expected_kw in ((1, 0), (LONG_HOLD_S, 33)):
        rig.units[0].kill()
        rig.until_faults(Fault.UNREACHABLE, Fault.NONE, Fault.NONE)
        rig.set(33, 0, 0, hold_s=hold_s)
        time.sleep(0.15)
        rig.units[0].revive()
        rig.until_faults(Fault.NONE, Fault.NONE, Fault.NONE)
        time.sleep(0.1)
        rig.until_true_kw(expected_kw, 0, 0)
        assert bool(rig.units[0].writes) == bool(expected_kw)


def test_a_unit_that_drops_a_setting_is_flagged_until_one_reads_back(rig):
    rig.set(10, 10, 10)
    rig.until_measured("setpoint_kw", 10, 10, 10)
    rig.units[1].drops_settings = True
    rig.set(30, 30, 30)
    rig.until_faults(Fault.NONE, Fault.NOT_APPLIED, Fault.NONE)
    assert rig.step(30, 0, 30) == [Fault.NONE, Fault.NOT_APPLIED, Fault.NONE]
    assert rig.column("setpoint_kw") == [30, 10, 30]
    rig.units[1].drops_settings = False
    rig.set(30, 0, 30)
    rig.until_faults(Fault.NONE, Fault.NONE, Fault.NONE)
    assert rig.column("foreign_writes") == [0, 0, 0]


def test_a_unit_that_did_not_revert_while_out_of_reach_is_stopped_and_stays_refused(rig):
    rig.units[0].reverts = False
    rig.set(20, 20, 20, hold_s=10)
    rig.until_measured("setpoint_kw", 20, 20, 20)
    rig.units[0].cut_off()
    time.sleep(3.0)
    rig.units[0].revive()
    rig.until_faults(Fault.NOT_APPLIED, Fault.NONE, Fault.NONE)
    rig.until_true_kw(0, 0, 0)
    rig.set(20, 20, 20)
    rig.until_true_kw(0, 20, 20)
    assert rig.column("fault")[0] == Fault.NOT_APPLIED


def test_units_that_start_after_the_driver_or_restart_are_found():
    port = free_port()
    fleet = small_fleet(count=1, modbus_host="127.0.0.1", modbus_port=port)
    device = HardwareDevice(fleet.site("yard"), 2.0, SPEED)
    for _ in range(2):
        wait_until(lambda: device.read()["fault"][0] == Fault.UNREACHABLE)
        device.apply(np.array([5.0]), LONG_HOLD_S)
        with SunSpecSimulator(fleet, speed=SPEED, port=port) as simulator:
            wait_until(lambda: simulator.power_kw() == 5 and device.read()["fault"][0] == Fault.NONE)
    device.close()


def test_a_wrong_unit_id_is_unreachable_and_logged_once(rig, caplog):
    device = HardwareDevice(replace(rig.site, modules=(replace(rig.site.modules[0], modbus_unit=99),)), 2.0, SPEED)
    time.sleep(0.4)
    assert device.read()["fault"].tolist() == [Fault.UNREACHABLE]
    device.close()
    assert caplog.text.count("unit 99, does not answer") == 1


@pytest.mark.parametrize(
    ("values", "message"),
    [({}, '"m0": modbus_host is missing'), ({"modbus_host": "127.0.0.1"}, '"m1": .* also the address of "m0"')],
)
def test_a_missing_or_shared_address_names_the_module(values, message):
    with pytest.raises(InputError, match=message):
        HardwareDevice(small_fleet(**values).site("yard"), 2.0)


def test_without_pymodbus_the_message_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymodbus.client", None)
    with pytest.raises(InputError, match=r"pip install .*\[modbus\]"):
        HardwareDevice(small_fleet(count=1, modbus_host="127.0.0.1", modbus_port=free_port()).site("yard"), 2.0)
