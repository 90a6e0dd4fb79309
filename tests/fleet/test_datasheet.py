"""Module tables as datasheets word them, values that no battery has, meters and register maps."""

import json

import pytest
from click.testing import CliRunner

from common.fleet.fleet_file import load_fleet
from regfleet.cli import main
from tests.support.input_files import csv_text, refusal, write, write_workbook

GIVEN = {
    "Name": "a",
    "Chemistry": "LFP",
    "Power (kW)": 400,
    "Energy (kWh)": 800,
    "Current (A)": 500,
    "Efficiency": "95%",
    "Cycle life": 5000,
}
FLEET = 'bid_kw = 100\n[[sites]]\nname = "north"\nmodules = "north.csv"\n'


@pytest.fixture
def fleet(tmp_path):
    def fleet(changes, separator=";", more=""):
        cells = {heading: cell for heading, cell in (GIVEN | changes).items() if cell is not None}
        write(tmp_path / "north.csv", csv_text([cells, cells.values()], separator))
        return write(tmp_path / "fleet.toml", FLEET + more)

    return fleet


@pytest.fixture
def module(fleet):
    return lambda *arguments, **options: load_fleet(fleet(*arguments, **options)).sites[0].modules[0]


def check(path, *options):
    return CliRunner().invoke(main, ["check", str(path), *options])


@pytest.mark.parametrize(
    ("changes", "note"),
    [
        ({"Current (A)": None, "Nominal voltage (V)": 800}, "current_a is power_kw over voltage_v"),
        ({"Current (A)": "", "DC voltage": "0.8 kV"}, "current_a is"),
        ({"Efficiency": None, "Round-trip efficiency": "90.25%"}, "square root"),
        ({"Efficiency": None, "RTE": 90.25}, "square root"),
        ({"Energy (kWh)": None, "Capacity (Ah)": 1000, "Voltage": 800}, "energy_kwh is capacity_ah"),
        ({"Power (kW)": None, "C-rate": "0.5C"}, "power_kw is energy_kwh times c_rate"),
        ({"Energy (kWh)": None, "Duration (min)": 120}, "energy_kwh is power_kw times"),
        ({"Power (kW)": None, "Voltage": 800}, "power_kw is current_a"),
        ({"Round trip": 0.8, "Voltage": 600}, "not used, since efficiency is given"),
    ],
)
def test_a_datasheets_quantities_give_the_module_with_a_note(module, caplog, changes, note):
    assert module(changes) == module({})
    assert note in caplog.text


def test_a_fleet_file_takes_them_too_and_reports_a_bad_one_once(fleet, module):
    changes = {"Current (A)": None, "Efficiency": None}
    assert module(changes, more="defaults = { voltage_v = 800, round_trip_efficiency = 0.9025 }") == module({})
    message = refusal(load_fleet, fleet(changes, more="defaults = { voltage_v = 800, round_trip_efficiency = 88 }"))
    assert message.endswith("defaults: round_trip_efficiency is 88, but it is a fraction. Did you mean 0.88?")
    assert len(message.splitlines()) == 1


@pytest.mark.parametrize(
    ("chemistry", "names"),
    [
        ("lfp", ["LiFePO4", "LiFePO₄", "Lithium iron phosphate", "Li-ion (LFP)", "LFP/graphite"]),
        ("nmc", ["Li-ion NMC", "NCM 811", "NMC622", "LiNiMnCoO2", "Nickel Manganese Cobalt"]),
        ("nca", ["NCA", "LiNiCoAlO2", "lithium nickel cobalt aluminium oxide"]),
        ("lto", ["Lithium titanate", "Li4Ti5O12", "NMC/LTO"]),
        ("lmo", ["LiMn2O4", "Lithium manganese oxide"]),
        ("lead-acid", ["Pb", "VRLA", "AGM", "Lead acid (OPzV)", "Blei-Säure"]),
    ],
)
def test_a_chemistry_has_many_names(module, chemistry, names):
    assert {module({"Chemistry": name}).chemistry for name in names} == {chemistry}


@pytest.mark.parametrize("name", ["Li-ion", "LMO/NMC", "Sodium-ion", "Vanadium flow"])
def test_a_name_that_shows_no_one_chemistry_is_refused(fleet, name):
    assert "'lfp', 'lto', 'nca' or 'nmc'" in refusal(load_fleet, fleet({"Chemistry": name}))


@pytest.mark.parametrize(("cell", "separator"), [("5.000", ";"), ("5.000", ","), ("5,000", ";"), ("5 000", ";")])
@pytest.mark.parametrize("efficiency", ["95.5%", '"95,5%"', "0.955"])
def test_a_mark_in_a_count_of_cycles_parts_thousands(module, cell, separator, efficiency):
    assert module({"Cycle life": cell, "Efficiency": efficiency}, separator).cycle_life == 5000


def test_a_table_that_uses_points_both_ways_must_spell_out_what_could_be_either(fleet):
    changes = {"Cycle life": "5.000", "Efficiency": "95.5%", "Energy (kWh)": "1.200"}
    assert "could be 1200 or 1.200" in refusal(load_fleet, fleet(changes))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"Cycle life": 5}, "Did you mean 5000?"),
        ({"Cycle life": 5_000_000}, "cycle_life is 5e+06"),
        ({"Energy (kWh)": 0.8}, "would last 7.2 s"),
        ({"Energy (kWh)": 800_000}, "would last 2,000 h"),
        ({"Current (A)": 1.25}, "320,000 V"),
        ({"Efficiency": 0.55}, "efficiency is 0.55"),
        ({"Replacement cost": 130_000}, "a kWh of battery costs"),
        ({"battery_ohm": 35}, "mΩ"),
        ({"k0_v": 8000}, "k0_v and k1_v"),
        ({"standby_kw": 300}, "Is it in W?"),
        ({"state_of_health": 0.08}, "capacity that is left"),
    ],
)
def test_a_value_that_no_battery_has_is_never_called_valid_but_a_stored_fleet_opens(fleet, caplog, changes, words):
    path = fleet(changes)
    assert load_fleet(path).sites[0].modules
    assert words in caplog.text
    result = check(path)
    assert (result.exit_code, result.stdout, words in result.stderr) == (2, "", True)


def test_init_does_not_pass_a_count_of_cycles_that_a_spreadsheet_has_cut(tmp_path):
    table = write_workbook(tmp_path / "a.xlsx", north=[list(GIVEN), [*list(GIVEN.values())[:-1], 2.8]])
    result = CliRunner().invoke(main, ["init", str(tmp_path / "f.toml"), "--modules", str(table)])
    assert (result.exit_code, "Did you mean 2800?" in result.stderr) == (2, True)


@pytest.mark.parametrize(
    ("heading", "cell", "field", "value"),
    [
        ("SoH (%)", 92, "state_of_health", 0.92),
        ("SoH", 92, "state_of_health", 0.92),
        ("State of health", 1.02, "state_of_health", 1.02),
        ("Standby (W)", 350, "standby_kw", 0.35),
        ("Dead time (ms)", 200, "dead_time_s", 0.2),
        ("Ambient temperature", "30 °C", "ambient_c", 30),
        ("Calendar life", "15 years", "calendar_life_years", 15),
        ("Hybrid", "Yes", "hybrid", True),
        ("allow_no_watchdog", "FALSE", "allow_no_watchdog", False),
        ("Serial port", "COM3", "serial_port", "COM3"),
        ("Serial format", "8e1", "serial_format", "8E1"),
    ],
)
def test_every_kind_of_field_can_stand_in_a_table(module, heading, cell, field, value):
    assert getattr(module({heading: cell}), field) == value


@pytest.mark.parametrize(
    "changes",
    [
        {"Voltage": "600-850"},
        {"Standby": "yes"},
        {"SoH": "good"},
        {"Serial no": "X17"},
        {"Serial ports": 2},
        {"Lag": 900},
    ],
)
def test_a_column_that_only_sounds_like_a_field_is_ignored_with_a_warning(module, caplog, changes):
    assert module(changes) == module({})
    assert f'"{next(iter(changes))}"' in caplog.text


def test_a_column_with_a_fields_exact_name_must_fit_it(fleet):
    assert 'standby_kw is "yes"' in refusal(load_fleet, fleet({"standby_kw": "yes"}))


def test_a_register_maps_path_counts_from_the_file_that_names_it(tmp_path, monkeypatch):
    (tmp_path / "etc/tables").mkdir(parents=True)
    table = [[*GIVEN, "Register map"], [*GIVEN.values(), "own.toml"], ["b", *list(GIVEN.values())[1:], ""]]
    write(tmp_path / "etc/tables/north.csv", table)
    more = 'defaults.register_map = "maps\\\\all.toml"\nmeters = [{ name = "grid", register_map = "meter.toml" }]'
    write(tmp_path / "etc/f.toml", FLEET.replace("north.csv", "tables/north.csv") + more)
    monkeypatch.chdir(tmp_path)
    (site,) = load_fleet("etc/f.toml").sites
    expected = [str(tmp_path / "etc" / name) for name in ("tables/own.toml", "maps/all.toml", "meter.toml")]
    assert [unit.register_map for unit in (*site.modules, *site.meters)] == expected


def test_check_reads_the_register_maps_too(fleet):
    result = check(fleet({"Register map": "absent.toml"}))
    assert (result.exit_code, "absent.toml: no such file" in result.stderr) == (2, True)


def test_check_shows_a_sites_meters_and_names_a_bad_one(fleet):
    path = fleet({}, more='meters = [{ name = "grid", modbus_host = "192.0.2.1" }]')
    assert "Frequency meters: grid." in check(path).stdout
    assert json.loads(check(path, "--json").stdout)["sites"][0]["meters"][0]["modbus_port"] == 502
    path = fleet({}, more='meters = [{ name = "grid", modbus_hots = "x" }, { name = "grid" }]')
    message = refusal(load_fleet, path)
    assert 'site "north", meter "grid": unknown key "modbus_hots". Did you mean modbus_host?' in message
    assert "name is a duplicate" in message
