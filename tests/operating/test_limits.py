"""`ctl limit`: a grid operator's order, from the command to the split."""

import json

import numpy as np
import pytest
from click.testing import CliRunner

from aggregator.commands.merge import IMPORT, changed, limit_terms, merged
from common.bus import wire
from common.bus.commands import StandingOrders
from common.bus.messages import FleetTelemetry
from regfleet.cli import main
from regfleet.cli.ctl_status import print_status
from tests.operating.rig import pack

LIMITS = ("max_import_kw", "max_export_kw")


def signal(rig, value, steps):
    for _ in range(steps):
        rig.send(str(value).encode(), "signal")
        yield


def behind(site, load_kw):
    """It has a meter, and never shrinks its own offer."""
    plain = site.telemetry

    def telemetry():
        site.reports["connection"] = {"import_kw": load_kw - site.power_kw} | dict.fromkeys(LIMITS)
        return plain()

    site.telemetry = telemetry


def test_an_order_counts_in_the_first_split_and_outlasts_a_restart(rig):
    north, south = rig.sites.values()
    behind(north, 200.0)

    @rig.play("--out", "log")
    def _():
        yield from signal(rig, -1, 4)
        assert north.power_kw < -400
        rig.send(rig.command("limit", target="north", max_import_kw=330.0))
        yield from signal(rig, -1, 3)
        first = next(each for each in north.received if each["max_import_kw"] is not None)
        assert (first["power_kw"], first["max_import_kw"], first["max_export_kw"]) == (pytest.approx(-130), 330, None)
        assert south.power_kw == pytest.approx(-870)
        assert rig.step["charge"]["power_kw"] == pytest.approx(1030)
        reply = yield from rig.ask("limit", target="north", max_export_kw=0.0)
        assert reply["text"] == "Site north may import 330 kW and export 0 kW at most."
        yield from rig.ask("pause")

    assert [north.received[-1][key] for key in ("stop", *LIMITS)] == [True, 330, 0]
    assert json.loads((rig.folder / "log/orders.json").read_text())["max_import_kw"] == {"north": 330}
    rig.retained.clear()
    north.received.clear()

    @rig.play("--out", "log")
    def _():
        yield from rig.wait(3)
        assert {each["max_import_kw"] for each in north.received} == {330}
        yield from rig.ask("limit", target="north", clear=True)
        assert [north.setpoint[key] for key in LIMITS] == [None, None]

    events = "".join(path.read_text() for path in rig.folder.glob("log/*/events.csv"))
    for words in ("command,limit north --import-kw 330,", "standing,limit north --import-kw 330 --export-kw 0,"):
        assert words in events
    assert "command,limit north --clear," in events


def test_the_status_shows_the_order_and_the_reading(rig, capsys):
    behind(rig.sites["north"], 200.0)

    @rig.play()
    def _():
        yield from rig.wait(3)
        reply = yield from rig.ask("limit", target="north", max_import_kw=150.0)
        assert "its load alone imports 200 kW" in reply["text"]

    print_status(wire.decode(FleetTelemetry, pack(**rig.step)))
    shown = " ".join(capsys.readouterr().out.split())
    assert "north may import 150 kW at most" in shown
    assert "connection imports 200 kW" in shown


@pytest.mark.parametrize(
    ("stopped", "reason", "warning"),
    [(None, "cannot_limit", "too old"), (False, "no_connection_meter", "no believable")],
)
def test_a_site_that_cannot_see_its_connection_gets_no_curve_in_the_limited_direction(rig, stopped, reason, warning):
    north, south = rig.sites.values()
    north.reports["stopped"] = stopped

    @rig.play("--product", "fcr", "--bid-kw", 600)
    def _():
        yield from rig.wait(4)
        reply = yield from rig.ask("limit", target="north", max_import_kw=5000.0)
        assert warning in reply["text"]
        own_kw, other_kw = (np.frombuffer(site.setpoint["curve"])[1::3] for site in (north, south))
        assert own_kw.min() == 0 < own_kw.max()
        assert other_kw.min() == pytest.approx(-600)
        assert reason in [problem["code"] for problem in rig.step["problems"]]


def test_a_limit_in_the_aggregators_fleet_file_holds_for_an_earlier_agent(rig):
    path, north = rig.folder / "fleet.toml", rig.sites["north"]
    path.write_text(path.read_text().replace('name = "north"\n', 'name = "north"\nmax_export_kw = 100\n'))
    north.reports["stopped"] = None

    @rig.play()
    def _():
        yield from signal(rig, 0.8, 5)
        assert (north.power_kw, rig.step["delivered_kw"]) == (0, pytest.approx(800))
        assert rig.step["sites"]["north"]["reasons"] == ["cannot_limit"]


def test_a_limit_that_says_nothing_or_names_no_site_is_refused(rig):
    @rig.play()
    def _():
        yield from rig.wait(3)
        for fields in ({}, {"clear": True, "max_import_kw": 1.0}, {"max_import_kw": 1.0, "target": "nroth"}):
            assert (yield from rig.ask("limit", **{"target": "north"} | fields))["outcome"] == "refused"
        assert rig.step["max_import_kw"] == {}


def test_copies_of_the_orders_agree_on_the_later_limit_and_in_a_tie_on_the_lower():
    def ordered(limit_kw, unix_s):
        return changed(StandingOrders(), IMPORT + "a", limit_kw is not None, unix_s, limit_terms(limit_kw or 0))

    for one, other, expected in [
        (ordered(100, 1), ordered(300, 2), {"a": 300}),
        (ordered(100, 2), ordered(300, 2), {"a": 100}),
        (ordered(0, 2), ordered(None, 2), {"a": 0}),
        (ordered(100, 1), ordered(None, 2), {}),
    ]:
        assert merged(one, other).max_import_kw == merged(other, one).max_import_kw == expected
    of_the_second_release = StandingOrders(revision=9000)
    assert merged(ordered(100, 1), of_the_second_release, witnessed=True).max_import_kw == {"a": 100}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("limit north", "or else --clear alone"),
        ("limit north --clear --import-kw 5", "or else --clear alone"),
        ("limit north --import-kw 1.500", "can be read in two ways"),
        ("limit north --export-kw -5", "--export-kw is"),
        ("limit north --export-kw nan", "--export-kw is"),
        ("limit north/a --clear", "is not SITE"),
        ("pause --import-kw 5", "go with limit"),
    ],
)
def test_ctl_refuses_what_is_unclear_before_it_connects(words, message):
    done = CliRunner().invoke(main, ["ctl", *words.split(), "--broker", "mqtt://127.0.0.1:1"])
    assert (done.exit_code, message in done.output) == (2, True), done.output


def test_the_log_and_the_days_report_have_the_connection(rig):
    path, north = rig.folder / "fleet.toml", rig.sites["north"]
    path.write_text(path.read_text().replace('name = "north"\n', 'name = "north"\nmax_import_kw = 300\n'))
    north.reports["connection"] = {"import_kw": 340.0, "max_import_kw": 300.0, "max_export_kw": None}

    (rig.folder / "signal.csv").write_text(
        "time,signal\n" + "".join(f"2026-02-01 06:00:{2 * i:02d},-0.5\n" for i in range(30))
    )

    @rig.play("--out", "log", "--signal", "signal.csv")
    def _():
        yield from rig.wait(12)
        north.reports["connection"]["import_kw"] = None
        yield from rig.wait(5)

    done = CliRunner().invoke(main, ["report", "log", "--json"])
    assert done.exit_code == 0, done.output
    day = json.loads(done.stdout)
    figures = day["connections"]["north"]
    assert list(day["sites"]) == ["north", "south"]
    assert [figures[key] for key in ("peak_import_kw", *LIMITS)] == [340, 300, None]
    assert figures["past_limit_s"] >= 16
    assert figures["unmeasured_s"] >= 6
