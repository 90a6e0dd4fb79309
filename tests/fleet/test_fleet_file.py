"""Fleet files, module tables, and the commands init and check."""

import json
import re
import tomllib
import unicodedata

import pytest
import xlsxwriter
from click.testing import CliRunner

from common.fleet.fleet_file import load_fleet, parse_fleet
from common.fleet.meter import Meter
from common.fleet.module_check import AnyKey
from common.fleet.settings import Settings
from regfleet.cli import main
from tests.support.builders import LFP
from tests.support.input_files import csv_text, refusal, write, write_workbook
from tests.support.programs import ROOT

HEADING = ["name", "chemistry", "power_kw", "energy_kwh", "current_a", "efficiency", "cycle_life", "soc"]
MODULES = [
    ["Süd 1", "lead-acid", 630, 1066.5, 1025, 0.7466, 1500, 0.5848],
    ["7", "lmo", 630, 774, 886, 0.97, 6000, 0.6],
]
ROWS = [HEADING, *MODULES]
SITE = 'bid_kw = 500\n[[sites]]\nname = "north"\n'
INLINE = SITE + "".join(
    "[[sites.modules]]\n" + "".join(f"{k} = {v!r}\n" for k, v in zip(HEADING, row, strict=True)) for row in MODULES
)
EXPECTED = parse_fleet(tomllib.loads(INLINE), "clean").sites
PERCENT = [[*row[:5], round(row[5] * 100, 2), row[6], round(row[7] * 100, 2)] for row in MODULES]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def load(tmp_path):
    return lambda content, **options: load_fleet(write(tmp_path / "fleet.toml", content).name, **options)


@pytest.fixture
def load_table(tmp_path, load):
    def load_table(content, more=""):
        return load(f'{SITE}modules = "{write(tmp_path / "north.csv", content).name}"\n{more}')

    return load_table


def run(*arguments):
    return CliRunner().invoke(main, arguments)


@pytest.mark.parametrize(
    "content",
    [
        *(INLINE.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "cp1252")),
        *(INLINE.replace("\n", end) for end in ("\r\n", "\r")),
        unicodedata.normalize("NFD", INLINE),
        INLINE.replace(" = ", "\xa0= "),
        f"```toml\n{INLINE}```\n",
        "# Северная\n".encode("cp1251") + INLINE.encode(),
    ],
)
def test_a_fleet_file_as_editors_save_it_gives_the_clean_fleet(load, content):
    assert load(content).sites == EXPECTED


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("soc = 0.6", "soc = 55", 'module "7": soc is 55, but it is a fraction. Did you mean 0.55?'),
        ("soc = 0.6", "sco = 0.6", 'module "7": unknown key "sco". Did you mean soc?'),
        ("'7'", "'Süd 1 '", 'site "north", module "Süd 1": name is a duplicate'),
        ("774", "-774", 'module "7": energy_kwh is -774, but it must be above 0'),
        ("0.97", "0.999", "The highest possible is 0.98"),
        ("630", "1e-320", "power_kw"),
        ("= 500", '= "500"', "Leave out the quotation marks"),
        ("0.97", "0,97", "line 19, column 15"),
        ("'lmo'", "lmo", "Text needs quotation marks"),
        ('"north"', '"north yard"', "part of a topic"),
        ("bid_kw", "format = 2\nbid_kw", "reads format 1"),
        (INLINE, SITE + "modules = 3", "a list or a file's name"),
        (INLINE, "a = " + "[" * 5000, "nested too deeply"),
        (INLINE, "", "sites is missing"),
    ],
    ids=lambda text: text[:20],
)
def test_a_wrong_fleet_file_names_the_place_and_the_cause(load, old, new, words):
    message = refusal(load, INLINE.replace(old, new))
    assert message.startswith("fleet.toml: ")
    assert words in message


def test_one_bad_value_does_not_hide_the_others_of_its_module(load):
    text = INLINE.replace("0.97", "0.999").replace("774", "-1").replace("soc = 0.6", "soc_min = 0.95\nspeed = 1")
    lines = refusal(load, text).splitlines()
    assert sorted(line.split(": ")[2].split()[0] for line in lines) == [
        "efficiency",
        "energy_kwh",
        "soc_min",
        "unknown",
    ]


def test_a_bad_default_is_reported_once(load):
    message = refusal(load, INLINE + "[defaults]\nsoc_max = 90\n")
    assert message == "fleet.toml: defaults: soc_max is 90, but it is a fraction. Did you mean 0.9?"


@pytest.mark.parametrize(("name", "encoding"), [("Южный", "cp1251"), ("南の表ス", "cp932")])
def test_a_name_in_an_unknown_code_page_is_refused_and_not_garbled(load, name, encoding):
    text = INLINE.replace("'", '"').replace("Süd", name)
    assert "Save the file as UTF-8" in refusal(load, text.encode(encoding))


def test_a_choice_may_be_in_any_letter_case(load):
    settings = load('strategy = "Priority"\nsplit = "POWER"\n' + INLINE).settings
    assert (settings.strategy, settings.split) == ("priority", "power")


SAVED = {
    "clean": ROWS,
    "code page": csv_text(ROWS).encode("cp1252"),
    "unicode text": csv_text(ROWS, "\t").encode("utf-16"),
    "german": csv_text(ROWS, ";").replace(".", ",").replace("1066", "1.066").replace("1500", "1.500"),
    "thousands": [HEADING, *([f'"{c:,}"' if isinstance(c, int) else c for c in row] for row in MODULES)],
    "words": [
        [
            "Module",
            "Chemistry",
            "Rated Power (kW)",
            "Capacity [kWh]",
            "Current (A)",
            "Efficiency (%)",
            "Cycles",
            "SoC %",
        ],
        *PERCENT,
    ],
    "percent cells": [HEADING, *([*row[:5], f"{row[5]}%", row[6], f"{row[7]} %"] for row in PERCENT)],
    "units row": [HEADING, ["", "", "kW", "kWh", "A", "%", "", "%"], *PERCENT],
    "units in cells": [HEADING, *([*row[:2], "0.63 MW", f"{row[3]} kWh", *row[4:]] for row in MODULES)],
    "megawatts": [[*HEADING[:2], "Power (MW)", *HEADING[3:]], *([*row[:2], 0.63, *row[3:]] for row in MODULES)],
    "title and total": [["North yard, 2024"], [], *ROWS, [], ["Total", "", 1260, 1840.5]],
    "other columns": [["ID", *HEADING, "Notes"], *([i, *row, '"new; ok"'] for i, row in enumerate(MODULES))],
    "site column": [["Site", *HEADING], ["south", *MODULES[0]], *(["North", *row] for row in MODULES)],
    "spelled chemistry": csv_text(ROWS).replace("lead-acid", "Lead Acid").replace("lmo", " LMO "),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_module_table_as_people_save_it_gives_the_modules_of_the_toml(load_table, name):
    assert load_table(SAVED[name]).sites == EXPECTED


@pytest.mark.parametrize("suffix", ["xlsx", "xls"])
def test_a_workbook_gives_each_site_its_sheet_and_percent_cells_their_value(tmp_path, load, suffix):
    north = [[*HEADING[:-1], "SoC (%)"], MODULES[0], [7, *MODULES[1][1:]]]
    write_workbook(tmp_path / f"all.{suffix}", Notes=[["2024"]], South=ROWS[:2], North=north)
    text = f'{SITE}modules = "all.{suffix}"\n'
    assert load(text).sites == EXPECTED
    assert 'only for "South", "North"' in refusal(load, text.replace("north", "east"))


def test_defaults_fill_absent_columns_and_empty_cells(load_table):
    rows = [HEADING[:6] + HEADING[7:], [*MODULES[0][:6], ""], [*MODULES[1][:6], 0.6]]
    assert refusal(load_table, rows).count("no column for cycle_life") == len(refusal(load_table, rows).splitlines())
    modules = load_table(rows, "defaults = { cycle_life = 900, soc = 0.3 }").sites[0].modules
    assert [(module.cycle_life, module.soc) for module in modules] == [(900, 0.3), (900, 0.6)]


def test_a_tables_faults_come_at_once_with_file_row_site_module_and_field(load_table):
    rows = [*ROWS, ["a", "lfp", "n/a", -5, 80, 0.95, 4000, 55], MODULES[1]]
    place = 'fleet.toml: site "north", module "{}" (north.csv, row {}): '
    assert refusal(load_table, rows).splitlines() == [
        place.format("a", 4) + 'power_kw is "n/a", but it must be a number.',
        place.format("a", 4) + "energy_kwh is -5, but it must be above 0.",
        place.format("a", 4) + "soc is 55, but it is a fraction. Did you mean 0.55?",
        place.format("7", 5) + "name is a duplicate. Give each module its own.",
    ]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (ROWS[:1], "no modules below"),
        (MODULES, "no row has the headings"),
        (csv_text(ROWS).replace("soc", "soc_mim"), 'unknown column "soc_mim". Did you mean soc_min?'),
        (csv_text(ROWS).replace("soc", "Power"), "columns C and H both give power_kw"),
        (csv_text(ROWS).replace("energy_kwh", "Capacity (Ah)"), "no column for energy_kwh"),
        (csv_text(ROWS).replace("774", "774 Ah"), '"Ah" is not a unit'),
        (csv_text(ROWS).replace("1066.5", "1,066"), "row 2 has more cells than there are headings"),
        ("name;energy_kwh\na;1,066\n", "could be 1066 or 1.066"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(load_table, content, words):
    assert words in refusal(load_table, content)


@pytest.mark.parametrize("error", ["#DIV/0!", "#N/A", "#REF!"])
def test_a_failed_formula_is_named_and_does_not_take_the_default(tmp_path, load, error):
    with xlsxwriter.Workbook(tmp_path / "north.xlsx") as book:
        sheet = book.add_worksheet()
        for number, row in enumerate(ROWS):
            sheet.write_row(number, 0, row)
        sheet.write_formula("H3", "=1/0", None, error)
    message = refusal(load, f'{SITE}modules = "north.xlsx"')
    assert message.endswith(f'module "7" (north.xlsx, row 3): soc is "{error}", but it must be a number.')


def test_only_a_total_is_left_out_and_it_is_named(load_table, caplog):
    rows = [["name", "energy_kwh", "condition"], ["a", 90, "average"], ["#2", "", ""], ["# old"], ["Total", 190]]
    defaults = "chemistry='lfp', power_kw=100, energy_kwh=100, current_a=130, efficiency=0.95, cycle_life=900"
    (site,) = load_table(rows, f"defaults = {{ {defaults} }}").sites
    assert [module.name for module in site.modules] == ["a", "#2"]
    assert "totals, and are left out: 5." in caplog.text


def test_an_ignored_column_is_named(load_table, caplog):
    load_table(SAVED["other columns"])
    assert 'ignored: "ID", "Notes"' in caplog.text


def test_an_edge_box_needs_only_its_own_table_and_the_aggregator_none(tmp_path):
    (tmp_path / "etc").mkdir()
    write(tmp_path / "etc/north.csv", ROWS)
    path = write(
        tmp_path / "etc/f.toml", SITE + 'modules = "north.csv"\n[[sites]]\nname = "south"\nmodules = "south.csv"'
    )
    assert [len(site.modules) for site in load_fleet(path, only_sites=["north"]).sites] == [2, 0]
    assert [site.name for site in load_fleet(path, only_sites=()).sites] == ["north", "south"]
    assert 'site "south": south.csv: no such file' in refusal(load_fleet, path)


def test_init_writes_a_fleet_that_passes_check_and_simulates():
    assert run("init").exit_code == 0
    assert "fleet.toml is valid" in run("check", "fleet.toml").stdout
    assert run("simulate", "--fleet", "fleet.toml", "--hours", "0.01", "--in-process").exit_code == 0


def test_inits_commented_settings_are_the_defaults(tmp_path, load):
    run("init")
    plain = load_fleet("fleet.toml")
    top, sites = (tmp_path / "fleet.toml").read_text().split("[[sites]]", 1)
    uncommented = re.sub(r"^# (?=\w+ = )", "", top, flags=re.MULTILINE)
    fleet = load(uncommented + "[[sites]]" + sites)
    assert set(Settings.model_fields) <= set(tomllib.loads(uncommented))
    examples = {name for name, field in Settings.model_fields.items() if field.default is None}
    assert (fleet.sites, set(fleet.settings.model_dump(exclude_defaults=True))) == (plain.sites, examples)


def test_init_never_overwrites_unasked_and_never_a_table(tmp_path):
    mine, table = write(tmp_path / "fleet.toml", "mine"), write(tmp_path / "north.csv", ROWS)
    assert (run("init").exit_code, mine.read_text()) == (2, "mine")
    assert (run("init", "north.csv", "--overwrite").exit_code, table.read_bytes()) == (2, csv_text(ROWS).encode())
    assert run("init", "--overwrite").exit_code == 0
    assert load_fleet(mine).sites


def test_init_makes_a_site_of_each_file_sheet_and_named_site(tmp_path):
    (tmp_path / "etc").mkdir()
    write(tmp_path / "north yard.csv", ROWS)
    write(tmp_path / "b.csv", [["site", *HEADING], ["Süd", *MODULES[0]], ["Target", *MODULES[1]], ["süd", *MODULES[1]]])
    write_workbook(tmp_path / "c.xlsx", east=ROWS, west=ROWS[:2])
    tables = ("--modules", "north yard.csv", "--modules", "b.csv", "--modules", "c.xlsx")
    assert run("init", "etc/f.toml", *tables).exit_code == 0
    sites = {site.name: len(site.modules) for site in load_fleet("etc/f.toml").sites}
    assert sites == {"north-yard": 2, "Sud": 2, "Target": 1, "east": 2, "west": 1}


def test_init_from_an_incomplete_table_says_what_to_mend(tmp_path):
    write(tmp_path / "north.csv", [row[:6] for row in ROWS])
    result = run("init", "--modules", "north.csv")
    assert (result.exit_code, (tmp_path / "fleet.toml").exists()) == (2, True)
    assert "no column for cycle_life" in result.stderr


def test_check_prints_what_was_derived():
    # Pb1: V_nom = 630 kW / 1025 A = 614.6 V, so K1 = 0.063 · V_nom = 38.72 V and K0 = V_nom − K1/2 = 595.3 V.
    line = next(line for line in run("check", "m5bat").stdout.splitlines() if "Pb1" in line)
    assert {"595.3", "38.72", str(1066 * 226)} <= set(line.split())
    (site,) = json.loads(run("check", "five-sites", "--site", "east", "--json").stdout)["sites"]
    assert (len(site["modules"]), site["modules"][0]["no_load_kw"]) == (30, pytest.approx(0.33))


@pytest.mark.parametrize(("model", "exponent"), [("field", "1.8"), ("paper", "1.1")])
def test_check_prints_the_exponent_that_the_model_uses(tmp_path, model, exponent):
    lfp = ", ".join(f"{key} = {json.dumps(value)}" for key, value in (LFP | {"name": "only"}).items())
    write(tmp_path / "f.toml", f'model = "{model}"\n[[sites]]\nname = "a"\nmodules = [{{ {lfp} }}]\n')
    line = next(line for line in run("check", str(tmp_path / "f.toml")).stdout.splitlines() if "lfp" in line)
    assert line.split()[-2] == exponent


def test_check_exits_2_with_the_faults_and_no_result(tmp_path):
    write(tmp_path / "f.toml", INLINE.replace("774", "0"))
    result = run("check", "f.toml")
    assert (result.exit_code, result.stdout) == (2, "")
    assert "energy_kwh" in result.stderr


def test_the_manual_names_every_field_of_a_module_and_its_example_is_valid(tmp_path, load):
    page = (ROOT / "docs/fleet.md").read_text(encoding="utf-8")
    assert [name for name in (*AnyKey.model_fields, *Meter.model_fields) if f"`{name}`" not in page] == []
    write(tmp_path / "north.csv", re.search(r"```csv\n(.*?)```", page, re.DOTALL)[1])
    assert all(site.modules for site in load(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1]).sites)
