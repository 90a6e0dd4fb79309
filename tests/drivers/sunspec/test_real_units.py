"""What SunSpec's models and real units have in store beyond a plain 704 battery."""

import math

import pytest

from bess_agent.drivers.device import Fault
from bess_agent.drivers.modbus.registers import Values
from bess_agent.drivers.sunspec import models, status
from bess_agent.drivers.sunspec.discovery import Chain
from bess_agent.drivers.sunspec.power import BatteryPower
from tests.drivers.rig import scaled_clock, until_true_kw, yard
from tests.drivers.sunspec.peer import PEER, PeerUnit, StorageUnit, driving
from tests.support.programs import wait_until


def test_model_124_runs_both_ways_and_reverts():
    unit = StorageUnit(scaled_clock())
    with driving(unit) as driver:
        assert driver.read()[0].tolist()[:4] == (0.5, 0, 90, 90) and not unit.written
        for kw in (45, -18, 0, 9):
            driver.set(kw)
            until_true_kw([unit], kw)
            driver.until_measured("power_kw", kw)
        assert unit.written.count("ChaGriSet") <= 2
        driver.set(27, hold_s=6)
        until_true_kw([unit], 27)
    until_true_kw([unit], 0)


def test_a_unit_with_rules_of_its_own_is_held_at_zero_with_few_writes():
    unit = StorageUnit(scaled_clock())
    unit.own_kw = 30.0
    with driving(unit) as driver:
        wait_until(lambda: driver.step(0, hold_s=6) and unit.models[124].InOutWRte_RvrtTms.value == 600, 20)
        unit.written.clear()
        for _ in range(5):
            driver.step(0, hold_s=60)
            assert unit.power_kw == 0
        assert not unit.written
        driver.set(9, hold_s=20)
        until_true_kw([unit], 9)
        assert unit.models[124].InOutWRte_RvrtTms.value <= 20


def test_a_unit_with_no_timer_needs_the_opt_in(caplog):
    unit = StorageUnit(scaled_clock())
    unit.models[124].InOutWRte_RvrtTms.value = None
    with driving(unit) as driver:
        assert driver.step(9) == [Fault.ALARM] and not unit.written
    assert "allow_no_watchdog" in caplog.text
    with driving(unit, allow_no_watchdog=True) as driver:
        driver.set(9, hold_s=6)
        until_true_kw([unit], 9)
        until_true_kw([unit], 0)


class ByBatteryModel(StorageUnit):
    further, sign = {802: {"W": 0, "W_SF": 1}}, 1

    def show_dc(self, power_kw):
        self.models[802].W.value = round(100 * self.sign * power_kw)


class ByReversedBatteryModel(ByBatteryModel):
    sign = -1


class ByPorts(StorageUnit):
    further = {714: {"DCW_SF": 1, "blocks": [{"PrtTyp": 0, "DCW": 2500}, {"PrtTyp": 1, "DCW": 0}]}}  # noqa: RUF012

    def show_dc(self, power_kw):
        self.models[714].Prt[1].DCW.value = round(100 * power_kw)


class ByStrings(StorageUnit):
    further = {160: {"DCW_SF": 1, "blocks": [{"IDStr": n, "DCW": 2500} for n in ("MPPT 1", "StCha 2", "StDisCha 3")]}}  # noqa: RUF012

    def show_dc(self, power_kw):
        _, charging, discharging = self.models[160].module
        charging.DCW.value, discharging.DCW.value = (round(100 * max(kw, 0)) for kw in (-power_kw, power_kw))


class ByItsPv(StorageUnit):
    further = {160: {"DCW_SF": 1, "blocks": [{"IDStr": "PV 1", "DCW": 2500}]}}  # noqa: RUF012


@pytest.mark.parametrize("kind", [ByBatteryModel, ByReversedBatteryModel, ByPorts, ByStrings, ByItsPv])
def test_a_hybrid_inverter_s_pv_is_not_taken_for_the_battery(kind):
    unit = kind(scaled_clock(), kind.further)
    unit.pv_kw = 25.0
    with driving(unit) as driver:
        assert driver.column("power_kw") == [0]
        for kw in (36, -18):
            driver.set(kw)
            driver.until_measured("power_kw", kw, within=1.0)


def test_pv_that_comes_up_later_is_noticed_and_a_dead_dc_meter_is_not_taken_for_it():
    unit = ByBatteryModel(scaled_clock(), ByBatteryModel.further)
    unit.sign = 0
    with driving(unit) as driver:
        for _ in range(7):
            driver.step(36)
        assert driver.column("power_kw") == [36]
        unit.sign, unit.pv_kw = 1, 25.0
        driver.until_measured("power_kw", 61)
        driver.until_measured("power_kw", 36, within=1.0)


@pytest.mark.parametrize("pv_kw", [0, 30])
@pytest.mark.parametrize("late_s", [0, 1, 3])
def test_an_ac_meter_that_is_later_than_the_dc_meter_is_not_taken_for_pv(late_s, pv_kw):
    def ramps_kw(time_s):
        return 90 * min(max(abs(time_s % 80 - 40) / 10 - 2, -1), 1)

    power, chain = BatteryPower(yard({}).sites[0].modules[0]), Chain()
    chain.registers = {"701 W": None, "802 W": None}
    power.find(chain, Values({"701 W": 0, "802 W": 0}))
    for time_s in range(20, 400, 2):
        values = Values({"701 W": 1000 * (ramps_kw(time_s - late_s) + pv_kw), "802 W": 1000 * ramps_kw(time_s)})
        power.observe(values, None if time_s == 20 else ramps_kw(time_s + 2))
        assert power.hybrid == bool(pv_kw) or time_s < 44


def test_a_hybrid_that_hides_its_battery_is_not_driven(caplog):
    with driving(StorageUnit(scaled_clock()), hybrid=True) as driver:
        assert driver.column("fault") == [Fault.ALARM]
    assert "does not report its battery's power" in caplog.text


class TakesNoNegativeWatts(PeerUnit):
    def accepts(self, name, words):
        return name != "WSet" or words[0] < 0x8000


def test_a_unit_with_zero_ratings_that_refuses_a_negative_setpoint_charges_in_percent():
    ratings = {"WMax": 0, "WMaxRtg": 0, "WChaRteMaxRtg": 500, "WDisChaRteMaxRtg": 600, "W_SF": 2}
    unit = TakesNoNegativeWatts(PEER | {702: ratings, 704: PEER[704] | {"WSetPct": 0, "WSetPct_SF": -1}})
    controls = unit.models[704]
    with driving(unit) as driver:
        assert (driver.column("discharge_limit_kw"), driver.column("charge_limit_kw")) == ([60], [50])
        driver.set(-20)
        wait_until(lambda: (controls.WSetPct.cvalue, controls.WSetMod.value, controls.WSetEna.value) == (-40, 0, 1))
        assert driver.step(-20) == [Fault.NONE]


def test_a_unit_that_takes_one_point_at_a_time_gets_the_timer_first_and_is_enabled_last():
    class OneAtATime(PeerUnit):
        def write_registers(self, address, registers):
            return len(registers) <= 2 and super().write_registers(address, registers)

    unit = OneAtATime(PEER)
    with driving(unit) as driver:
        driver.set(20)
        wait_until(lambda: unit.models[704].WSetEna.value == 1)
    assert unit.written.index("WSetRvrtTms") < unit.written.index("WSet") < unit.written.index("WSetEna")


def test_heartbeats_count_only_while_a_command_is_in_force():
    unit = PeerUnit(PEER | {715: {"LocRemCtl": 0, "ControllerHb": 0}, 802: {"CtrlHb": 0}})
    with driving(unit) as driver:
        assert not unit.written
        driver.set(0)
        wait_until(lambda: unit.models[715].ControllerHb.value >= 3 and unit.models[802].CtrlHb.value >= 3)
        driver.set(5, hold_s=1)
        for _ in range(2):
            beats = unit.written.count("CtrlHb")
            driver.step(0, hold_s=0)
        assert unit.written.count("CtrlHb") == beats


def test_standby_is_no_alarm():
    unit = PeerUnit(PEER | {701: {"W": 0, "W_SF": 0, "InvSt": 7}})
    with driving(unit) as driver:
        driver.set(20)
        driver.until_measured("setpoint_kw", 20)
        assert driver.column("fault") == [Fault.NONE]


def test_a_unit_s_points_reach_the_measurement():
    battery = {
        "WChaRteMax": 20,
        "WDisChaRteMax": 70,
        "WChaDisChaMax_SF": 3,
        "V": 7901,
        "V_SF": -1,
        "A": 156,
        "A_SF": -1,
    }
    inverter = PEER[701] | {"Alrm": 0x8000_0001, "TmpCab": 315, "Tmp_SF": -1}
    storage = PEER[713] | {"SoH": 800}
    with driving(PeerUnit(PEER | {701: inverter, 713: storage, 802: battery | {"Evt1": 1 << 2}})) as driver:
        assert driver.read()[0].tolist()[2:9] == pytest.approx((70, 20, 144, Fault.NONE, 790.1, -15.6, 31.5))


@pytest.mark.parametrize(
    ("points", "words"),
    [
        ({"802 Evt1": 1 << 1}, "battery's alarm bits are 0x2"),
        ({"715 LocRemCtl": 1}, "local control"),
        ({"701 InvSt": 0}, "is off"),
        ({"701 InvSt": 0, "701 St": 1}, ""),
        ({"701 InvSt": 1}, ""),
        ({"802 Evt1": 1 << 15 | 1 << 10}, ""),
    ],
)
def test_alarms_are_told_from_warnings_and_sleep(points, words):
    alarm = status.alarm(Values(points), 701)
    assert words in alarm and bool(alarm) == bool(words)


@pytest.mark.parametrize(
    ("points", "limits_kw"),
    [
        ({"702 WMax": 0, "702 WMaxRtg": 5000, "702 WChaRteMaxRtg": 4000}, (0, 0)),
        ({"702 WMax": 0, "702 WMaxRtg": 0}, (0, 0)),
        ({"802 Evt1": 1 << 15}, (math.inf, 0)),
        ({"124 WChaMax": 5000, "124 ChaSt": 5}, (5, 0)),
        ({"124 WChaMax": 5000, "124 MinRsvPct": 20, "124 ChaState": 20}, (0, 5)),
    ],
)
def test_a_limit_of_zero_counts_where_it_is_meant(points, limits_kw):
    assert tuple(status.limit_kw(Values(points), discharging, True) for discharging in (True, False)) == limits_kw


def test_soc_may_follow_from_the_available_energy():
    assert status.soc(Values({"713 WHRtg": 10_000, "713 SoH": 80, "713 WHAvail": 2000})) == pytest.approx(0.25)


def test_the_battery_s_alarm_bits_are_those_that_sunspec_calls_alarms_errors_or_faults():
    (events,) = (point for name, point in PeerUnit({802: {}}).models[802].points.items() if name == "Evt1")
    for symbol in events.pdef["symbols"]:
        serious = symbol["name"].endswith(("ALARM", "ERROR", "FAULT")) and "SOC" not in symbol["name"]
        count = models.POINTS[802]["Evt1"].raw(divmod(1 << symbol["value"], 1 << 16))
        assert bool(status.alarm(Values({"802 Evt1": count}), 701)) == serious, symbol["name"]
