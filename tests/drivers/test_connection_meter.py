"""The keys of a site's grid connection, and its meter."""

import math
import struct

import pytest

from bess_agent.drivers.wiring import wire
from bess_agent.sunspec.simulator import SunSpecSimulator
from common.errors import InputError
from common.fleet.fleet_file import load_fleet, parse_fleet
from tests.drivers.rig import MODULE, SPEED, Driver, at
from tests.drivers.sunspec import peer
from tests.support.programs import wait_until


def factory(module=None, **keys):
    site = {"name": "factory", "modules": [{"name": "m", **MODULE, **(module or {})}], **keys}
    return parse_fleet({"bid_kw": 100, "sites": [site]}, "test")


def until_import(driver, import_kw):
    wait_until(lambda: driver.connection()[0] == pytest.approx(import_kw, abs=0.01, nan_ok=True), 20, import_kw)


def test_a_rehearsal_s_meter_shows_the_load_less_the_batteries(tmp_path):
    fleet = factory({"max_cycles_per_day": 1.5}, max_import_kw=300, max_export_kw=0, connection_meter=at(1))
    with SunSpecSimulator(fleet, speed=SPEED) as simulator:
        (site,) = load_fleet(simulator.write_fleet(tmp_path / "fleet.toml")).sites
        assert (site.max_import_kw, site.max_export_kw, site.modules[0].max_cycles_per_day) == (300, 0, 1.5)
        with Driver(site, step_s=200).until_sound() as driver:
            simulator.load_kw["factory"] = 240
            driver.set(-30)
            until_import(driver, 270)
            assert driver.connection()[1] < 200


@pytest.mark.parametrize(("positive", "import_kw"), [({}, -12.3), ({"positive": "export"}, 12.3)])
def test_a_sunspec_meter_is_read_with_its_maker_s_sign_and_not_believed_without_a_value(positive, import_kw):
    meter = peer.PeerUnit({1: {}, 203: {"W": -123, "W_SF": 2}})
    with (
        peer.serving(meter) as port,
        Driver(factory(at(port, 9), connection_meter=at(port) | positive).sites[0]) as driver,
    ):
        until_import(driver, import_kw)
        meter.models[203].W.value = -0x8000
        until_import(driver, math.nan)
        meter.models[203].W.value = 0
        until_import(driver, 0)
        meter.answers = False
        until_import(driver, math.nan)


class ByPhase:
    answers, delay_s = True, 0.0

    def read_registers(self, address, count):
        return [
            struct.unpack(">H", struct.pack(">h", {100: -400}.get(at, 0)))[0] for at in range(address, address + count)
        ]


@pytest.mark.parametrize(("positive", "import_kw"), [("import", -40), ("export", 40)])
def test_a_mapped_meter_states_its_sign(tmp_path, positive, import_kw):
    path = tmp_path / "meter.toml"
    path.write_text(f'power = {{ address = 100, type = "int16", scale = 0.1, unit = "kW", positive = "{positive}" }}')
    with peer.serving(ByPhase()) as port:
        (site,) = factory(at(port, 9), connection_meter=at(port, register_map=str(path))).sites
        with Driver(site) as driver:
            until_import(driver, import_kw)
    path.write_text('power = { address = 100, type = "int16", unit = "kW" }')
    with pytest.raises(InputError, match=r'connection_meter.*must say positive = "import" or "export"'):
        wire(site)


def test_a_site_without_a_meter_has_no_reading():
    with peer.serving() as port, Driver(factory(at(port)).sites[0]) as driver:
        assert math.isnan(driver.connection()[0])


@pytest.mark.parametrize(
    ("module", "site", "message"),
    [
        ({}, {"max_import_kw": -300}, "max_import_kw is -300, but it must be at least 0"),
        ({}, {"connection_meter": "192.0.2.1"}, 'connection_meter is "192.0.2.1", but it must be a table of keys'),
        ({}, {"connection_meter": {"modbus_hots": "a"}}, 'connection_meter: unknown key "modbus_hots". Did you mean'),
        ({"battery": {"modbus_unit": 999}}, {}, 'module "m": battery: modbus_unit is 999, but it must be at most 255'),
        ({"battery": {"unit": 2}}, {}, 'battery: unknown key "unit"'),
        ({"battery": "LFP"}, {}, 'battery is "LFP", but it must be a table of keys'),
        ({"max_cycles_per_day": 0}, {}, "max_cycles_per_day is 0, but it must be above 0"),
    ],
)
def test_a_mistake_in_the_keys_is_named(module, site, message):
    with pytest.raises(InputError, match=message):
        factory(module, **site)
