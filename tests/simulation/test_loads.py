"""A site's load: its file, its place in time, the bid check, and the connection in the results."""

import csv
import datetime as dt
import json

import numpy as np
import pytest
from click.testing import CliRunner

import regfleet
from aggregator.records.connection import ConnectionCourse, connection_figures
from common.errors import InputError
from common.fleet.bid_check import LoadRange, check_bids, connection_warnings
from common.markets.clock import parse_zone
from common.markets.schedule import Schedule
from common.markets.signal import Signal
from regfleet.cli import main
from regfleet.readers.steps.live_log import LiveLog
from regfleet.simulation.loads import sample_means_kw, site_loads
from tests.support.builders import fleet_of

MODULE = 'chemistry = "lfp", power_kw = 250, energy_kwh = 900, current_a = 330, efficiency = 0.95, cycle_life = 4000'
DAY = dt.date(2026, 2, 1)


def minutes(*starts_s, day=DAY, zone=None):
    """A signal with a sample of a minute at each of these times."""
    return Signal(np.zeros(len(starts_s)), np.array(starts_s, float), 60.0, day, zone=zone and parse_zone(zone))


SIX = minutes(21600, 21660, 21720)


def lined_up(tmp_path, text, signal=SIX):
    (path := tmp_path / "load.csv").write_text(text)
    loads = site_loads(fleet_of([{}], site_changes={"s0": {"load": str(path)}}), signal)
    return sample_means_kw(loads.by_site["s0"], len(signal), 60.0).round(6).tolist(), " ".join(loads.notes)


@pytest.mark.parametrize(
    "text",
    [
        "time,load_kw\n2026-02-01 05:00,100\n2026-02-01 06:01:30,-1500\n2026-02-01 07:00,0\n",
        "time,load_mw\n05:00,0.1\n06:01:30,-1.5\n07:00,0\n",
        "time,load_kw\n46054.125,100\n46054.2510416667,-1500\n46054.5,0\n",
        "time,load_kw\n0.125,100\n0.2510416667,-1500\n0.5,0\n",
        "time_s,load_kw\n0,100\n90,-1500\n600,0\n",
        "Werk\n\nDatum;Zeit;Last (MW)\n31.01.2026;05:00:00;0,1\n01.02.2026;06:01:30;-1,5\n01.02.2026;07:00:00;0\n",
        "time,load_kw\n07:00,0\n06:01:30,-1500\n05:00,100\n",
        "interval end,load (kW)\n06:00:00,7\n06:01:30,100\n06:03:00,-1500\n",
        'time,volts,load_kw\n05:00,400,100\n06:00:30,401,\n06:01:30,399,"-1,500.0"\n07:00,400,0\n',
    ],
)
def test_the_forms_of_a_load_file_agree(tmp_path, text):
    assert lined_up(tmp_path, text)[0] == [100, -700, -1500]


def test_a_load_goes_by_instants_and_skips_what_the_signal_skips(tmp_path):
    text = "time,load_kw\n" + "".join(f"2026-02-01T05:{m:02d}:00Z,{m}\n" for m in range(60))
    assert lined_up(tmp_path, text, minutes(21600, 21660, 23400, zone="Europe/Berlin")) == ([0, 1, 30], "")


def test_what_is_assumed_is_said(tmp_path):
    loads_kw, notes = lined_up(tmp_path, "time,load_kw\n00:00,1\n12:00,2\n", minutes(86340, 86400))
    assert (loads_kw, "repeats every day" in notes) == ([2, 1], True)
    loads_kw, notes = lined_up(tmp_path, "time_s,load,note\n0,1,a\n30,3,b\n")
    assert loads_kw == [2, 3, 3]
    assert all(words in notes for words in ("last value holds", "read as kW", 'not used: "note"'))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "time,load_kw\n06:00:30,1\n07:00,1\n",
            "runs from 06:00:30 to 07:00:00, but the run begins at 2026-02-01 06:00",
        ),
        ("time,load_kw\n2025-02-01 06:00,1\n2025-02-01 07:00,1\n", "but the run begins at 2026"),
        ("time,load_kw\n05:00,1\n06:00,off\n07:00,1\n", '"off", but it must be a number'),
        ("time,load_kw\n05:00,1\n06:00,1e300\n07:00,1\n", "at most 1e9"),
        ("time,load_kw\n05:00,1\n05:10,1\n05:30,2\n05:20,1\n07:00,1\n08:00,1\n", "goes back"),
        ("time,load_kwh\n05:00,1\n07:00,1\n", "not in kW or MW"),
        ("time,solar_kw\n05:00,1\n07:00,1\n", "looks like generation"),
        ("load_kw\n1\n2\n", "no column of times"),
        ("time,a,b\n05:00,5,4\n07:00,2,3\n", r"could be any of [^-]*\. A load file has"),
    ],
)
def test_a_load_that_cannot_be_trusted_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=f"(?s)The load of site s0: .*{message}"):
        lined_up(tmp_path, text)


def test_the_bid_check_refuses_only_what_no_load_leaves_room_for():
    def fleet(**limits):
        return fleet_of([{}] * 10, site_changes={"s0": limits})

    bid = Schedule.constant(200, "fcr")
    with pytest.raises(InputError, match=r"to charge, and the fleet has 100 kW behind its grid connections"):
        check_bids(fleet(max_import_kw=100), bid)
    check_bids(fleet(max_import_kw=100), bid, {"s0": LoadRange(-300, 0)})
    check_bids(fleet(max_export_kw=0), bid)
    with pytest.raises(InputError, match="to discharge, and the fleet has 50 kW"):
        check_bids(fleet(max_export_kw=0), bid, {"s0": LoadRange(10, 50)})
    (warning,) = connection_warnings(fleet(max_import_kw=400), bid, {"s0": LoadRange(20, 300)})
    assert "to charge, and the grid connections leave from 100 to 380 kW" in warning
    assert connection_warnings(fleet(max_import_kw=400, max_export_kw=300), bid, {"s0": LoadRange(20, 100)}) == []


def test_an_excess_is_shared_between_the_batteries_and_the_load():
    load_kw, battery_kw = np.array([[200, 280, 350, 350, -80, np.nan], [-100, -100, -20, 30, 40, 0]])
    course = ConnectionCourse(load_kw - battery_kw, load_kw, np.full(6, 300.0), np.full(6, 100.0))
    figures = connection_figures(course, 3600.0)
    assert [figures[f"peak_{way}_kw"] for way in ("import", "export")] == [380, 120]
    assert (figures["past_limit_kwh"], figures["load_past_limit_kwh"]) == (80 + 20 + 20, 50 + 20)
    hours = [
        figures[f"{key}_s"] / 3600 for key in ("past_limit", "past_limit_longest", "load_past_limit", "unmeasured")
    ]
    assert hours == [3, 2, 2, 1]


@pytest.fixture
def factory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "load.csv").write_text("time_s,load_kw\n0,100\n41,280\n80,350\n120,0\n")
    sites = {"factory": 'max_import_kw = 300\nload = "load.csv"\n', "field": ""}
    tables = (f'[[sites]]\nname = "{n}"\n{keys}modules = [{{name = "a", {MODULE}}}]\n' for n, keys in sites.items())
    (tmp_path / "fleet.toml").write_text("bid_kw = 400\n" + "".join(tables))
    (tmp_path / "signal.csv").write_text("time_s,signal\n" + "".join(f"{2 * i},-1\n" for i in range(80)))
    return tmp_path


def test_a_run_shows_its_connection_alike_in_process_and_through_a_broker(factory):
    for out, more in (("one", ["--in-process"]), ("two", [])):
        done = CliRunner().invoke(
            main, ["simulate", "--fleet", "fleet.toml", "--signal", "signal.csv", "--out", out, *more]
        )
        assert done.exit_code == 0, done.output
    assert (factory / "one/steps.csv").read_text() == (factory / "two/steps.csv").read_text()
    rows = list(csv.DictReader((factory / "one/steps.csv").read_text().splitlines()))
    import_kw, battery_kw = (np.array([float(r[key]) for r in rows]) for key in ("factory/import_kw", "factory_kw"))
    assert import_kw + battery_kw == pytest.approx([100] * 20 + [190] + [280] * 19 + [350] * 20 + [0] * 20, abs=1e-3)
    assert {(row["factory/max_import_kw"], row["factory/max_export_kw"]) for row in rows} == {("300", "")}
    assert import_kw[25:40].max() <= 300.01
    summary = json.loads((factory / "one/summary.json").read_text())
    assert list(summary["connections"]) == ["factory"]
    assert summary["connections"]["factory"]["load_past_limit_kwh"] == pytest.approx(50 * 40 / 3600, rel=0.01)
    assert summary["shortfall_kwh"]["connection_limit"] == pytest.approx(summary["mismatch_kwh"], rel=0.05)
    steps = LiveLog(factory / "one").read().steps
    assert steps.site_names == ["factory", "field"]
    assert steps.connections["factory"].import_kw == pytest.approx(import_kw)
    assert steps.site_kw[:, 0] == pytest.approx(battery_kw)


def test_on_frequency_every_sample_has_its_load(factory):
    frequency = regfleet.make_frequency(np.full(130, 50.1), step_s=1.0)
    result = regfleet.simulate("fleet.toml", frequency, product="fcr", bid_kw=150)
    load_kw = result.connections["factory"].import_kw + result.site_kw[:, 0]
    assert load_kw == pytest.approx([100] * 41 + [280] * 39 + [350] * 40 + [0] * 10)


def test_check_reads_the_load_and_warns(factory):
    done = CliRunner().invoke(main, ["check", "fleet.toml"])
    assert "4 rows from 0 s to 120 s, between 0 and 350 kW" in done.output
    assert (done.exit_code, "needs 400 kW to charge" in done.output) == (0, True)
    (factory / "load.csv").unlink()
    done = CliRunner().invoke(main, ["check", "fleet.toml"])
    assert (done.exit_code, "The load of site factory" in done.output) == (2, True)
