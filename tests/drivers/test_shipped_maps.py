"""Each shipped map against a mock of its family, and a separate BMS."""

import contextlib
import itertools
import math
import time

import numpy as np
import pytest
from click.testing import CliRunner

from bess_agent.drivers.device import Fault
from bess_agent.drivers.register_map.file import find_register_map, load_register_map, shipped_names
from bess_agent.drivers.wiring import map_problems, wire
from common.errors import InputError
from regfleet.cli.maps import command
from tests.drivers import families
from tests.drivers.families import FAMILIES, Bms, NeedsLimits
from tests.drivers.rig import Driver, at, scaled_clock, yard
from tests.drivers.sunspec import peer
from tests.support.programs import wait_until

SPEED, HOLD_S = 20.0, 20.0


@contextlib.contextmanager
def installed(name, folder, speed=SPEED):
    """A mock with its BMS, if it has one, and the keys of its module."""
    mock = FAMILIES[name](scaled_clock(speed))
    keys = {"register_map": name, "allow_no_watchdog": mock.timeout_s == math.inf}
    keys |= {"power_kw": mock.rated_kw, "current_a": 1.25 * mock.rated_kw}
    with contextlib.ExitStack() as stack:
        if isinstance(mock, NeedsLimits):
            mock.bms = Bms(mock.clock)
            (folder / "bms.toml").write_text(Bms.MAP)
            keys["battery"] = at(stack.enter_context(families.serving(mock.bms)), register_map=str(folder / "bms.toml"))
        elif 225 in mock.others:
            mock.bms, keys["battery"] = mock.others[225], {"modbus_unit": 225}
        yield mock, at(stack.enter_context(families.serving(mock)), mock.unit_id, **keys)


@contextlib.contextmanager
def driven(name, folder):
    speed = SPEED * (3 if FAMILIES[name].gap_s > 1 else 1)
    with installed(name, folder, speed) as (mock, keys), Driver(yard(keys).sites[0], speed=speed) as driver:
        yield mock, driver.until_sound()


def step_until(driver, power_kw, holds, hold_s=HOLD_S):
    """Command at each step, as an agent does."""
    deadline_s = time.monotonic() + 20
    while not holds():
        assert time.monotonic() < deadline_s, driver.read()
        driver.step(power_kw, hold_s=hold_s)


def reaches(driver, mock, power_kw):
    near = pytest.approx(power_kw, abs=0.002 * mock.rated_kw)
    step_until(driver, power_kw, lambda: mock.power_kw == near and driver.column("power_kw")[0] == near)


def test_every_shipped_map_has_a_mock_and_states_what_it_rests_on():
    assert set(shipped_names()) == {*FAMILIES, "victron-battery"}
    for name in shipped_names():
        header = find_register_map(name).header
        assert header.sources and header.pace and header.after_watchdog and header.tried_on_hardware is False


@pytest.mark.parametrize("name", FAMILIES)
def test_it_runs_both_ways_at_its_pace_and_ends_as_its_map_says(name, tmp_path):
    with driven(name, tmp_path) as (mock, driver):
        assert driver.column("soc") == [pytest.approx(mock.soc)] and not mock.writes
        for share in (0.2, -0.3, 0.1, -0.05, 0, 0.25):
            first = len(mock.powers_kw)
            before_kw = mock.power_kw
            reaches(driver, mock, power_kw := share * mock.rated_kw)
            # No write on the way takes it beyond both the old power and the new.
            low_kw, high_kw = min(before_kw, power_kw, 0), max(before_kw, power_kw, 0)
            assert all(low_kw - 0.01 <= kw <= high_kw + 0.01 for kw in mock.powers_kw[first:])
        assert (driver.column("fault"), driver.column("foreign_writes")) == ([Fault.NONE], [0])
        assert not abs(driver.column("frequency_hz")[0] - 49.98) > 1e-4
    assert min(b - a for a, b in itertools.pairwise(mock.requests)) >= mock.gap_s
    assert all(mock.writes.count(address) == 1 for address in getattr(mock, "flash", ()))
    # The agent is gone. The mock's clock is put forward to when the map says that it has ended.
    watchdog = find_register_map(name).tables.get("watchdog")
    assert (watchdog is None) == (mock.timeout_s == math.inf)
    gone_s = mock.clock()
    mock.clock = lambda: gone_s + getattr(watchdog, "timeout_s", 60.0 if name.startswith("huawei") else HOLD_S)
    assert mock.power_kw == (mock.ends_at_kw if watchdog else pytest.approx(0.25 * mock.rated_kw))
    assert not (watchdog and watchdog.ends_at_zero and mock.ends_at_kw)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_zero_is_written_when_the_setpoint_expires_and_then_outlasts_the_watchdog(name, tmp_path):
    with driven(name, tmp_path) as (mock, driver):
        reaches(driver, mock, 0.2 * mock.rated_kw)
        wait_until(lambda: mock.power_kw == 0, 20)
        assert 0 in mock.powers_kw[-3:]
        if mock.ends_at_kw:
            reaches(driver, mock, 0)
            until_s = mock.clock() + 1.3 * mock.timeout_s
            step_until(driver, 0, lambda: mock.power_kw or mock.clock() > until_s)
            assert mock.power_kw == 0


def test_a_device_with_ten_seconds_between_requests_is_driven_by_setpoints_that_last_six(tmp_path):
    with installed("sma-sunny-island", tmp_path) as (mock, keys), Driver(yard(keys).sites[0], speed=SPEED) as driver:
        step_until(driver, -2, lambda: mock.power_kw == -2, hold_s=6)


@pytest.mark.parametrize("name", ["sinexcel-pws2", "refustore-88k", "kaco-gridsave"])
def test_a_bms_s_limits_are_copied_and_kept_and_a_stop_starts_no_converter(name, tmp_path):
    with driven(name, tmp_path) as (mock, driver):
        step_until(driver, 0, lambda: mock.limits_a == (35, 37))
        assert not {650, 40231, 40074} & set(mock.writes)
        driver.set(20)
        wait_until(lambda: mock.power_kw == pytest.approx(20, abs=0.1))
        mock.bms.discharge_a = 10
        wait_until(lambda: mock.limits_a == (35, 10) and 7 < driver.column("setpoint_kw")[0] < 8)


@pytest.mark.parametrize("trouble", ["silent", "no value"])
@pytest.mark.parametrize("name", ["sinexcel-pws2", "victron-three-phase"])
def test_a_module_stops_while_the_limits_of_its_bms_cannot_be_read(name, trouble, tmp_path, caplog):
    with driven(name, tmp_path) as (mock, driver):
        driver.set(6)
        wait_until(lambda: mock.power_kw == 6)
        if trouble == "silent":
            mock.bms.answer = lambda pdu: bytes([pdu[0] | 0x80, 11])
        else:
            mock.bms.charge_a = 0xFFFF / (10 if "victron" in name else 1)
        wait_until(lambda: mock.power_kw == 0 and driver.column("fault") == [Fault.ALARM])
        vars(mock.bms).pop("answer" if trouble == "silent" else "charge_a")
        wait_until(lambda: mock.power_kw == 6 and driver.column("fault") == [Fault.NONE])
    assert "the limits of its BMS cannot be read" in caplog.text


def test_an_alarm_of_the_bms_is_the_module_s(tmp_path, caplog):
    with driven("sinexcel-pws2", tmp_path) as (mock, driver):
        mock.bms.fault = 4
        driver.until_faults(Fault.ALARM)
    assert "at its BMS, cell fault reads 4" in caplog.text


def test_a_bms_may_speak_sunspec(tmp_path):
    points = {"SoC": 33, "SoC_SF": 0, "AChaMax": 21, "ADisChaMax": 25, "AMax_SF": 0, "V": 800, "V_SF": 0}
    with (
        peer.serving(peer.PeerUnit({1: {}, 802: points})) as port,
        installed("sinexcel-pws2", tmp_path) as (mock, keys),
        Driver(yard(keys | {"battery": at(port)}).sites[0], speed=SPEED) as driver,
    ):
        reaches(driver, mock, -5)
        assert (mock.limits_a, driver.column("soc")) == ((21, 25), [0.33])


def test_an_old_setpoint_does_not_run_when_the_device_is_put_under_control_again(tmp_path):
    with installed("sungrow-sh", tmp_path) as (mock, keys):
        mock.held |= {13050: 0xAA, 13051: 9000}
        with Driver(yard(keys).sites[0], speed=SPEED) as driver:
            reaches(driver, mock, 1.0)
    assert min(mock.powers_kw) >= 0


def test_the_highest_signed_count_is_no_value_and_a_wide_register_is_no_limit(tmp_path):
    with driven("huawei-luna2000", tmp_path) as (_, driver):
        assert (driver.column("discharge_limit_kw"), driver.column("charge_limit_kw")) == ([4.5], [np.inf])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"register_map": "sungrow"}, 'no such file, and "sungrow" is not a shipped map. Did you mean sungrow-sh'),
        (
            {"register_map": "sinexcel-pws2"},
            r"\[soc\] is missing. If a separate BMS has it, give the module that address",
        ),
        ({"register_map": "victron-three-phase"}, "give the module that address as battery"),
        ({"register_map": "goodwe-et"}, "allow_no_watchdog"),
        (
            {"register_map": "Sungrow_SH", "battery": {"modbus_unit": 2, "register_map": "sungrow-sh"}},
            "A BMS's map needs it",
        ),
        ({"battery": {"modbus_unit": 1}}, 'the battery of module "m0": .* is also the address of "m0"'),
    ],
)
def test_a_mistake_in_the_use_of_a_map_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        wire(yard(at(502, **keys)).sites[0])


def test_an_empty_map_is_not_valid(tmp_path):
    (path := tmp_path / "empty.toml").write_text("")
    assert "[power] is missing" in map_problems(yard({"register_map": str(path)}).sites)[0]


def test_the_command_lists_the_maps_and_prints_one_that_can_be_used_as_a_file(tmp_path):
    listed = CliRunner().invoke(command).output
    assert all(f"{name}: " in listed for name in FAMILIES) and "None has been tried on hardware" in listed
    (path := tmp_path / "copy.toml").write_text(CliRunner().invoke(command, ["sungrow-sh"]).output, "utf-8")
    assert load_register_map(path).registers == find_register_map("sungrow-sh").registers
    assert "is not a shipped map" in str(CliRunner().invoke(command, ["../../pyproject"]).exception)
