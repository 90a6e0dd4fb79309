"""Module tables in German, with costs in euros, and with parts that are no modules."""

import pytest

from common.files.headings import read_heading, stated_units
from common.fleet.fleet_file import parse_fleet
from tests.support.input_files import write, write_workbook

ENGLISH = "Name;Chemistry;Power (kW);Energy (kWh);Voltage (V);Round trip efficiency (%);Cycles;Replacement ($/kWh)"
ROW = "a1;LFP;500;1000;1331;88;6000;180"


@pytest.fixture
def modules(tmp_path):
    def load(content):
        path = content if not isinstance(content, str) else write(tmp_path / "a.csv", content)
        return parse_fleet({"sites": [{"name": "a", "modules": str(path)}]}, "fleet", strict=True).sites[0].modules

    return load


@pytest.mark.parametrize(
    "headings",
    [
        "Modul;Chemie;Leistung [kW];Energie [kWh];Nennspannung [V];Zykluswirkungsgrad [%];Zyklenzahl;Ersatzkosten",
        "Bezeichnung;Zellchemie;Nennleistung in kW;Nennkapazitaet in kWh;Spannung;AC-AC-Wirkungsgrad;Vollzyklen;"
        "Wiederbeschaffungskosten (€ pro kWh)",
        "NAME;TECHNOLOGIE;LEISTUNG;KAPAZITÄT;DC-SPANNUNG;RTE;ZYKLEN;WIEDERBESCHAFFUNG",
    ],
)
def test_german_headings_give_the_same_modules(modules, headings):
    assert modules(f"{headings}\n{ROW}\n") == modules(f"{ENGLISH}\n{ROW}\n")


def test_a_german_column_in_an_english_table_does_not_displace_it(modules, caplog):
    assert modules(f"{ENGLISH};Leistung\n{ROW};9\n") == modules(f"{ENGLISH}\n{ROW}\n")
    assert modules(f"{ENGLISH};Standort\n{ROW};Halle 3\n") == modules(f"{ENGLISH}\n{ROW}\n")
    assert ('ignored: "Leistung"' in caplog.text, 'ignored: "Standort"' in caplog.text) == (True, True)


@pytest.mark.parametrize(
    "table", [f"{ENGLISH.replace('$', money)}\n{ROW}" for money in ("€", "EUR")] + [f"{ENGLISH[:-8]}\n{ROW} €"]
)
def test_costs_in_euros_never_pass_for_dollars_unsaid(modules, caplog, table):
    assert modules(table)[0].replacement_usd_per_kwh == 180
    assert "its costs are in euros" in caplog.text


def test_a_title_gives_its_units_and_is_named(modules, caplog):
    bare = ENGLISH.replace(" (kW)", "").replace(" (kWh)", "")
    titled = f"Power in MW, energy in MWh\n{bare}\n{ROW.replace('500;1000', '0.5;1')}\n"
    assert modules(titled) == modules(f"The 10 MW site\n{bare}\n{ROW}\n") == modules(f"{ENGLISH}\n{ROW}\n")
    assert '1 ("The 10 MW site")' in caplog.text


def test_other_sheets_and_columns_without_a_heading_are_named(modules, tmp_path, caplog):
    rows = [ENGLISH.split(";"), [*ROW.split(";"), "", "derated"]]
    modules(write_workbook(tmp_path / "a.xlsx", Modules=rows, Spares=[["two racks"]], Empty=[]))
    assert 'are ignored: "Spares".' in caplog.text
    assert "no heading, and are ignored: J." in caplog.text


@pytest.mark.parametrize("text", ["Delivery start", "deliveryStart", "DELIVERY_START", "deliverystart", "Lieferbeginn"])
def test_a_heading_has_the_same_words_however_it_is_written(text):
    assert read_heading(text).words == ("delivery", "start")


@pytest.mark.parametrize(
    ("title", "units"), [("Bids in MW", {"mw"}), ("Bids 2026 (MW)", {"mw"}), ("Our 10 MW", set()), ("€/MW", set())]
)
def test_a_title_states_a_unit_only_where_it_is_no_amount_or_price(title, units):
    assert stated_units([title], ("kw", "mw")) == units
