"""The register map, the simulator and the driver, each against pysunspec2, the SunSpec Alliance's own library."""

import contextlib
import math
import signal
import socket
import struct
import subprocess

import numpy as np
import pytest
from sunspec2.device import Model, get_model_def
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from bess_agent.drivers.device import Fault
from bess_agent.drivers.sunspec import models
from bess_agent.plants.sunspec import image
from bess_agent.plants.sunspec.unit import SimulatedUnit
from bess_agent.sunspec.simulator import SunSpecSimulator
from common.errors import InputError
from common.fleet.fleet_file import load_fleet
from tests.drivers.sunspec.peer import PEER, TIMER, PeerUnit, driving
from tests.drivers.sunspec.test_driver import small_fleet
from tests.support.programs import REGFLEET, run_regfleet, wait_until


@pytest.mark.parametrize("model_id", models.POINTS)
def test_points_lie_where_the_published_models_put_them(model_id):
    group = get_model_def(model_id)["group"]
    size = assert_as_published(models.POINTS[model_id], group["points"])
    if model_id in models.BLOCKS:
        start, length, points = models.BLOCKS[model_id]
        assert (start, length) == (size, assert_as_published(points, group["groups"][0]["points"]))


def assert_as_published(points, definitions):
    offsets = np.cumsum([0] + [definition["size"] for definition in definitions])
    published = {definition["name"]: (at, definition) for at, definition in zip(offsets, definitions, strict=False)}
    for name, point in points.items():
        offset, definition = published[name]
        kind = definition["type"].replace("sunssf", "int16").replace("enum", "uint").replace("bitfield", "uint")
        assert (point.address, point.type, point.exponent) == (offset, kind, definition.get("sf", "")), name
    return offsets[-1]


@pytest.mark.parametrize(("watts", "register"), [(1e9, 0x7FFF), (-1e9, 0x8001), (-10, 0xFFFF), (math.nan, 0x8000)])
def test_a_value_beyond_its_register_saturates(watts, register):
    assert models.POINTS[701]["W"].words(watts, {"W_SF": 1}) == [register]


@contextlib.contextmanager
def scanned(module):
    client = SunSpecModbusClientDeviceTCP(module.modbus_unit, module.modbus_host, module.modbus_port, timeout=10)
    client.scan()
    yield client
    client.close()


@pytest.fixture
def m5bat():
    with SunSpecSimulator(load_fleet("m5bat")) as simulator:
        site = simulator.fleet.sites[0]
        yield site.modules, simulator.units[site.name]


def test_pysunspec2_reads_the_simulator_and_finds_no_invented_value(m5bat):
    module = m5bat[0][3]
    with scanned(module) as client:
        assert [model.model_id for model in client.model_list] == [1, 701, 702, 704, 713, 802]
        assert client.common[0].SN.value == module.name
        assert client.models[713][0].SoC.cvalue == pytest.approx(100 * module.soc, abs=0.01)
        assert client.models[802][0].WHRtg.cvalue == pytest.approx(1000 * module.energy_kwh, rel=1e-3)
        assert client.models[802][0].ADisChaMax.cvalue == pytest.approx(module.current_a, rel=1e-3)
        for model in client.model_list[1:]:
            assert model.L.value + 2 == len(Model(model.model_id).get_mb()) // 2
            present = {name for name, point in model.points.items() if point.value not in (None, "")} - {"ID", "L"}
            mandatory = {name for name, point in model.points.items() if point.pdef.get("mandatory") == "M"}
            assert mandatory - {"ID", "L"} <= present <= set(image.POINTS[model.model_id])


def test_pysunspec2_charges_a_simulated_unit(m5bat):
    with scanned(m5bat[0][0]) as client:
        controls, meter = client.models[704][0], client.models[701][0]
        controls.WSetEna.value, controls.WSetMod.value, controls.WSet.cvalue = 1, 1, -123_400
        controls.WSetRvrtTms.value = 600
        controls.write()
        meter.read()
        controls.read()
        assert meter.W.cvalue == -123_400
        assert 500 < controls.WSetRvrtRem.value <= 600
    assert [unit.power_kw for unit in m5bat[1]] == [-123.4] + [0] * 9


@pytest.mark.parametrize(
    ("unit", "request_bytes", "answer"),
    [
        (1, "03 0000 0002", "8302"),
        (1, "03 9c40 007e", "8303"),
        (1, "06 9c40 0001", "8602"),
        (1, "10 9c40 0002 04 00", "9003"),
        (1, "2b", "ab01"),
        (77, "03 9c40 0002", "830b"),
    ],
)
def test_the_simulator_answers_a_bad_request_with_the_modbus_exception(m5bat, unit, request_bytes, answer):
    request = bytes.fromhex(request_bytes)
    with socket.create_connection(("127.0.0.1", m5bat[0][0].modbus_port), 10) as connection:
        connection.sendall(struct.pack(">HHHB", 7, 0, len(request) + 1, unit) + request)
        assert connection.recv(99) == struct.pack(">HHHB", 7, 0, 3, unit) + bytes.fromhex(answer)


def command_by_hand(unit, watts, timer_s):
    start = 40002 + 68 + 155 + 52
    assert unit.write_registers(start + 31, [0, timer_s])
    assert unit.write_registers(start + 22, [1, 1, *struct.unpack(">HH", struct.pack(">i", watts))])


def test_a_simulated_unit_loses_energy_as_the_model_says_and_reverts_on_its_own_clock():
    module, now_s = load_fleet("m5bat").sites[0].modules[0], 0.0
    unit = SimulatedUnit(module, lambda: now_s)
    command_by_hand(unit, 300_000, timer_s=6)
    now_s = 5.99
    assert unit.power_kw == 300
    now_s = 1000.0
    assert unit.power_kw == 0
    # Pb1 loses 52.4828 kW at 300 kW.
    assert (module.soc - unit.soc) * module.energy_kwh == pytest.approx(352.4828 * 6 / 3600, rel=1e-4)


@pytest.mark.parametrize(("watts", "bound"), [(90_000, 0.1), (-90_000, 0.9)])
def test_a_simulated_unit_stops_at_its_soc_bound(watts, bound):
    now_s = 0.0
    unit = SimulatedUnit(small_fleet().sites[0].modules[0], lambda: now_s)
    command_by_hand(unit, watts, timer_s=0)
    now_s = 7200.0
    assert (unit.power_kw, unit.soc) == (0, pytest.approx(bound, abs=1e-9))


@pytest.mark.parametrize(("base", "end_marker"), [(40000, True), (0, True), (50000, False)])
def test_the_driver_discovers_reads_and_commands_a_map_made_by_pysunspec2(base, end_marker):
    peer = PeerUnit(PEER, base, end_marker)
    controls = peer.models[704]
    with driving(peer) as device:
        assert device.read()[0].tolist()[:6] == pytest.approx((0.615, -12.34, 80, 30, 180, Fault.NONE))
        device.apply(np.array([-21.79]), 5000.0)
        wait_until(lambda: controls.WSetEna.value == 1)
        assert (controls.WSetMod.value, controls.WSet.cvalue) == (1, -21_700)
        assert (controls.WSetRvrt.cvalue, controls.WSetEnaRvrt.value) == (0, 1)
        assert 4900 < controls.WSetRvrtTms.value <= 5000
        device.apply(np.array([-75.0]), 5000.0)
        wait_until(lambda: controls.WSet.cvalue == -30_000)
        assert device.read()["fault"][0] == Fault.NONE


def test_a_scale_factor_that_moves_is_followed():
    peer = PeerUnit(PEER)
    with driving(peer) as device:
        peer.models[701].W_SF.value = 0
        wait_until(lambda: device.read()["power_kw"][0] == pytest.approx(-1.234))


def test_a_unit_that_takes_only_a_percentage_is_driven_in_percent():
    peer = PeerUnit(PEER | {704: TIMER | {"WSetMod": 1, "WSetPct": 0, "WSetPct_SF": -1}})
    with driving(peer) as device:
        device.apply(np.array([20.0]), 5000.0)
        wait_until(lambda: (peer.models[704].WSetPct.cvalue, peer.models[704].WSetMod.value) == (25, 0))


def test_a_unit_that_states_no_limits_or_capacity_reads_as_such():
    peer = PeerUnit({701: PEER[701], 704: PEER[704], 802: {"SoC": 40, "SoC_SF": 0}})
    with driving(peer) as device:
        assert device.read()[0].tolist()[:6] == pytest.approx(
            (0.4, -12.34, math.inf, math.inf, math.nan, 0), nan_ok=True
        )


def test_a_unit_that_refuses_the_write_is_flagged():
    with driving(PeerUnit(PEER | {704: PEER[704] | {"WSetEna": None}})) as device:
        device.apply(np.array([20.0]), 5000.0)
        wait_until(lambda: device.read()["fault"][0] == Fault.NOT_APPLIED)


@pytest.mark.parametrize(
    ("peer", "cause"),
    [
        (lambda: PeerUnit(PEER, base=1000), "no SunSpec marker"),
        (lambda: PeerUnit({1: {}, 103: {}}), "does not report its power"),
        (lambda: PeerUnit(PEER | {701: {"W": 5, "W_SF": 11}}), "does not report its power"),
        (lambda: PeerUnit(PEER | {704: TIMER}), "takes no power setpoint"),
        (lambda: PeerUnit(PEER | {704: PEER[704] | {"WSetRvrtTms": None}}), "no reversion timer"),
    ],
)
def test_a_unit_that_cannot_be_driven_safely_is_left_alone_and_the_log_says_why(peer, cause, caplog):
    unit = peer()
    with driving(unit) as device:
        device.apply(np.array([20.0]), 5000.0)
        assert device.read()["fault"][0] == Fault.ALARM
    assert cause in caplog.text
    assert 704 not in unit.models or unit.models[704].WSetEna.value == 0


def test_the_command_serves_a_site_and_writes_a_fleet_file_that_points_at_it(tmp_path):
    path = tmp_path / "rehearsal.toml"
    (recording := tmp_path / "hz.csv").write_text("time,hz\n00:00:00,49.875\n00:00:01,50.1\n")
    command = [*REGFLEET, "sunspec-sim", "--site", "east", "--port", "0", "--write-fleet", path]
    command += ["--plant", "realistic", "--frequency", recording, "--wait-s", "1000"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline().startswith("east: 30 simulated units at 127.0.0.1")
            module = load_fleet(path).site("east").modules[29]
            with scanned(module) as client:
                assert client.common[0].SN.value == module.name
                assert client.models[701][0].Hz.cvalue == pytest.approx(49.875)
        finally:
            process.send_signal(signal.SIGTERM)
    assert process.returncode == 0


def test_the_written_fleet_is_the_same_fleet_and_leads_to_no_real_hardware(tmp_path):
    fleet = small_fleet(count=1, name='Zoë "1" \\ 🔋', modbus_host="inverter.invalid").changed(strategy="staged")
    fleet = type(fleet)(fleet.name, 100.0, (*fleet.sites, *load_fleet("m5bat").sites), fleet.settings)
    with SunSpecSimulator(fleet, [fleet.sites[1].name]) as simulator:
        for _ in range(2):
            written = load_fleet(simulator.write_fleet(tmp_path / "fleet.toml"))
        (tmp_path / "mine.toml").write_text("bid_kw = 5")
        with pytest.raises(InputError, match="did not write it"):
            simulator.write_fleet(tmp_path / "mine.toml")
    assert (written.sites, written.settings, written.bid_kw) == (simulator.fleet.sites, fleet.settings, 100)
    assert written.sites[0].modules[0].modbus_host is None
    assert (tmp_path / "mine.toml").read_text() == "bid_kw = 5"


def test_a_port_in_use_is_bad_input(m5bat):
    with pytest.raises(InputError, match="Choose another --port"):
        SunSpecSimulator(small_fleet(), port=m5bat[0][0].modbus_port)


def test_a_misspelt_site_exits_2():
    result = run_regfleet("sunspec-sim", "--site", "nort", "--port", "0")
    assert (result.returncode, "north" in result.stderr) == (2, True)
