"""Register maps against pymodbus's TCP and RTU servers."""

import contextlib
import math
import os
import select
import threading
import tty

import pytest
from pymodbus import FramerType

from bess_agent.drivers.device import Fault
from tests.drivers.rig import Driver, at, scaled_clock, until_true_kw, yard
from tests.drivers.vendor import HEARTBEAT, KINDS, REMOTE, Inverter, number, serving, write_map
from tests.support.programs import wait_until


@pytest.fixture
def drive(tmp_path):
    with contextlib.ExitStack() as stack:

        def start(kind=Inverter, module=None, **lines):
            inverter = kind(scaled_clock())
            port = stack.enter_context(serving(inverter))
            site = yard(at(port, register_map=write_map(tmp_path, **lines), **module or {})).sites[0]
            return inverter, stack.enter_context(Driver(site))

        yield start


def test_the_example_reads_and_commands_its_inverter(drive):
    inverter, driver = drive()
    assert driver.until_sound().column("power_kw") == [0] and not inverter.writes
    driver.set(40)
    until_true_kw([inverter], 40)
    driver.until_measured("dc_current_a", 50.3)
    names = ("power_kw", "discharge_limit_kw", "dc_voltage_v", "temperature_c", "frequency_hz")
    assert [driver.column(name)[0] for name in names] == pytest.approx([40, 90, 796, -3.5, 49.98])
    assert driver.column("soc") == pytest.approx([0.5], abs=0.01)
    assert 80 < driver.column("charge_limit_kw")[0] < 85  # 100 A at 800 V, and the loss
    driver.set(95)
    until_true_kw([inverter], 90)
    driver.set(-33.3)
    until_true_kw([inverter], -33.3)
    assert sum(address == REMOTE for _, address, _ in inverter.writes) == 1


def test_the_heartbeat_lasts_as_long_as_the_command_and_the_device_is_enabled_again(drive):
    inverter, driver = drive()
    driver.until_sound().set(20, hold_s=14)
    until_true_kw([inverter], 20)
    until_true_kw([inverter], 0)
    assert inverter.setpoint_kw() == 0  # the driver ended it, well before the watchdog would have
    assert sum(address == HEARTBEAT for _, address, _ in inverter.writes) >= 3
    wait_until(lambda: inverter.power_kw == 0 and inverter.held[REMOTE] == 0, 20)
    driver.set(-15)
    until_true_kw([inverter], -15)
    inverter.held[REMOTE] = 0
    wait_until(lambda: driver.step(-15) and inverter.power_kw == -15, 20)


class TwoRegisters(Inverter):
    def setpoint_kw(self):
        assert not (self.held[202] and self.held[203])
        return (self.held[202] - self.held[203]) / 10


class SizeAndDirection(Inverter):
    def setpoint_kw(self):
        return {0xAA: -1, 0xBB: 1}.get(self.held[204], 0) * self.held[202] / 100 * 1.2

    def readings(self, power_kw):
        return [*super().readings(-abs(power_kw))[:17], 0x14 if power_kw < 0 else 0x10, 0, 0]


class Floating(Inverter):
    """It takes a setpoint only when register 205 is written after it."""

    taken_kw = 0.0

    def is_sign_of_life(self, address, values):
        if address == 205:
            self.taken_kw = number([self.held[201], self.held[200]], KINDS.FLOAT32)
        return address == 205

    def setpoint_kw(self):
        return self.taken_kw


HALF = '{{ address = {}, type = "uint16", scale = 0.1, unit = "kW" }}'
FORMS = {
    TwoRegisters: {"setpoint": None, "discharge_setpoint": HALF.format(202), "charge_setpoint": HALF.format(203)},
    SizeAndDirection: {
        "setpoint": '{ address = 202, type = "U16", scale = 0.01, unit = "%", full_scale_kw = 120 }',
        "direction": "{ address = 204, charge = 0xAA, discharge = 0xBB, idle = 0xCC }",
        "power": '{ address = 100, type = "uint32", unit = "W" }',
        "charging": "{ address = 117, mask = 4 }",
        "write_function": 6,
    },
    Floating: {
        "setpoint": '{ address = 200, type = "float32", unit = "kW", word_order = "high-first" }',
        "enable": '[{ address = 210, value = 2 }, { address = 205, value = 1, when = "after" }]',
        "watchdog": '{ kind = "setpoint", timeout_s = 10 }',
    },
}


@pytest.mark.parametrize("kind", FORMS)
def test_each_form_of_setpoint_runs_both_ways(drive, kind):
    inverter, driver = drive(kind, **FORMS[kind])
    for kw in (24, -36, 12, 0):
        driver.until_sound().set(kw)
        until_true_kw([inverter], kw)
        driver.until_measured("power_kw", kw)
    assert {function for function, _, _ in inverter.writes} == {FORMS[kind].get("write_function", 16)}


def test_a_timer_is_written_before_the_power_and_a_narrow_register_is_a_limit(drive):
    setpoint = '{ address = 200, type = "int16", unit = "W" }'
    inverter, driver = drive(watchdog='{ kind = "timer", address = 212, least_s = 30 }', setpoint=setpoint)
    driver.until_sound().set(60, hold_s=20)
    wait_until(lambda: len(inverter.writes) >= 4)
    assert [write[1:] for write in inverter.writes[:4]] == [(212, [30]), (210, [2]), (212, [30]), (200, [32767])]
    assert driver.column("discharge_limit_kw") == pytest.approx([32.767])


class TripsOnSilence(Floating):
    @property
    def alarm_word(self):
        return int(bool(self.writes) and self.held[REMOTE] != 2)


def test_a_device_that_takes_a_quiet_zero_for_a_fault_is_fed_from_then_on(drive):
    inverter, driver = drive(TripsOnSilence, **FORMS[Floating] | {"watchdog": '{ kind = "setpoint", timeout_s = 6 }'})
    inverter.timeout_s = 6
    wait_until(lambda: driver.step(0) == [Fault.ALARM], 20)
    wait_until(lambda: driver.step(0) == [Fault.NONE], 20)
    writes = len(inverter.writes)
    assert [driver.step(0) for _ in range(5)][-1] == [Fault.NONE] and len(inverter.writes) > writes


def test_alarms_are_named_and_warnings_are_masked(drive, caplog):
    inverter, driver = drive()
    inverter.alarm_word, inverter.limit_kw = 0x0100, 70
    driver.until_measured("discharge_limit_kw", 70)
    assert driver.column("fault") == [Fault.NONE]
    inverter.alarm_word = 0x0104
    wait_until(lambda: "fault word reads 260 (0x104)" in caplog.text)
    inverter.alarm_word, inverter.state = 0, 5
    wait_until(lambda: "state reads 5" in caplog.text)
    assert driver.column("fault") == [Fault.ALARM]


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ({"power": '{ address = 111, type = "int16", unit = "W" }'}, "its power cannot be read"),
        ({"alarms": "{ address = 112 }"}, "register 112 cannot be read"),
    ],
)
def test_a_mistyped_address_keeps_the_module_out(drive, caplog, lines, cause):
    drive(**lines)[1].until_faults(Fault.ALARM)
    wait_until(lambda: cause in caplog.text)


def test_with_the_opt_in_the_driver_ends_the_setpoint_of_a_device_with_no_watchdog(drive):
    inverter, driver = drive(module={"allow_no_watchdog": True}, watchdog=None)
    inverter.timeout_s = math.inf
    driver.until_sound().set(20, hold_s=8)
    until_true_kw([inverter], 20)
    until_true_kw([inverter], 0)


@contextlib.contextmanager
def serial_cable(noise=b""):
    """The names of two terminals that are wired together. `noise` comes before all that the second one says."""
    (near, near_end), (far, far_end), done = os.openpty(), os.openpty(), threading.Event()

    def pump():
        while not done.is_set():
            for source in select.select([near, far], [], [], 0.05)[0]:
                data = os.read(source, 1000)
                os.write(far, data) if source == near else os.write(near, noise + data)

    for end in (near_end, far_end):
        tty.setraw(end)
    thread = threading.Thread(target=pump, daemon=True)
    thread.start()
    try:
        yield os.ttyname(near_end), os.ttyname(far_end)
    finally:
        done.set()
        thread.join()
        for descriptor in (near, near_end, far, far_end):
            os.close(descriptor)


def test_units_on_a_noisy_serial_line_follow_beside_one_that_is_absent(tmp_path):
    inverters = [Inverter(scaled_clock(2)) for _ in range(2)]
    with serial_cable(noise=b"\x01\x04\xff") as (ours, theirs), serving(*inverters, serial_port=theirs):
        line = {"serial_port": ours, "serial_baud": 19200, "register_map": write_map(tmp_path)}
        with Driver(yard(*(line | {"modbus_unit": unit} for unit in (1, 2, 9))).sites[0], 1.0, 2.0) as driver:
            driver.until_faults(Fault.NONE, Fault.NONE, Fault.UNREACHABLE)
            for kw in (10, -20):
                driver.set(kw, 2 * kw, kw)
                until_true_kw(inverters, kw, 2 * kw)
                driver.until_measured("power_kw", kw, 2 * kw, 0)


def test_a_serial_server_carries_rtu_frames_over_tcp(tmp_path):
    inverter = Inverter(scaled_clock())
    with serving(inverter, framer=FramerType.RTU) as port:
        module = {"serial_port": f"socket://127.0.0.1:{port}", "register_map": write_map(tmp_path)}
        with Driver(yard(module).sites[0]) as driver:
            driver.until_sound().set(12)
            driver.until_measured("power_kw", 12)


def test_a_serial_port_that_is_not_there_is_named(tmp_path, caplog):
    with Driver(yard({"serial_port": str(tmp_path / "ttyUSB0")}).sites[0]) as driver:
        assert driver.column("fault") == [Fault.UNREACHABLE]
    assert "ttyUSB0, unit 1, does not answer (the port cannot be used" in caplog.text
