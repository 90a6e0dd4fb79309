"""What a running aggregator keeps out of its log, and what it says there instead."""

import csv
import errno
import json
import time
import types
from pathlib import Path

import msgpack
import pytest

from aggregator import sources
from tests.records.test_full_disk import Disk
from tests.report.test_day import report

KEPT = ("--signal", "half.csv", "--out", "log")


def events(rig, kind):
    paths = sorted(rig.folder.glob("log/*/events.csv"))
    return [row for path in paths for row in csv.DictReader(path.read_text().splitlines()) if row["kind"] == kind]


def tamper(site, change):
    """From now on the site's messages are changed. Returns a function that ends that."""
    sound = site.telemetry

    def tampered():
        change(message := msgpack.unpackb(sound()))
        return msgpack.packb(message)

    site.telemetry = tampered
    return lambda: setattr(site, "telemetry", sound)


LIES = {
    "power": lambda message: message.update(power_kw=1e15),
    "three times its rating": lambda message: message.update(power_kw=-3000.0),
    "power and rating": lambda message: message.update(power_kw=1e15, rated_kw=1e15),
    "limit": lambda message: message["discharge"].update(limit_kw=1e9),
    "capacity": lambda message: message.update(energy_kwh=1e15, soc=0.9),
    "loss": lambda message: message["totals"].update(loss_kwh=1e15),
    "wear": lambda message: message["totals"].update(aging_usd=1e6),
}


@pytest.mark.parametrize("lie", LIES)
def test_one_telemetry_that_cannot_be_true_stays_out_of_the_day_and_is_named(rig, lie):
    @rig.play(*KEPT)
    def _():
        yield from rig.wait(5)
        mend = tamper(rig.sites["north"], LIES[lie])
        yield
        mend()
        rig.send(rig.sites["north"].telemetry(), "sites/north/telemetry")  # as in any step that brings no setpoint
        yield from rig.wait(3)
        assert rig.step["sites"]["north"]["reasons"] == ["implausible_telemetry"]
        assert [(each["code"], each["sites"]) for each in rig.step["problems"]] == [
            ("implausible_telemetry", ["north"])
        ]
        yield from rig.wait(20)
        assert rig.step["status"] == "delivering"

    day = report(rig.folder / "log", "--json")
    assert day["throughput_kwh"] == pytest.approx(500 * day["steps"] / 1800)
    assert day["loss_kwh"] == pytest.approx(2 * 0.01 * day["steps"], abs=0.06)
    assert (day["aging_usd"], day["stored_change_kwh"]) == (0, 0)
    assert [event["subject"] for event in events(rig, "implausible")] == ["north"]
    assert "cannot be true came from north" in " ".join(day["signal"]["notes"])


def test_a_site_whose_totals_jump_for_good_keeps_its_share_and_its_later_costs(rig):
    @rig.play(*KEPT)
    def _():
        yield from rig.wait(5)
        tamper(
            rig.sites["north"], lambda message: message["totals"].update(loss_kwh=message["totals"]["loss_kwh"] + 1e6)
        )
        yield from rig.wait(30)
        assert (rig.step["status"], rig.sites["north"].power_kw) == ("delivering", pytest.approx(250))

    day = report(rig.folder / "log", "--json")
    assert day["sites"]["north"]["loss_kwh"] == pytest.approx(day["sites"]["south"]["loss_kwh"] - 0.01)


def test_a_site_that_goes_on_lying_loses_its_share_and_cannot_flood_the_log(rig):
    @rig.play(*KEPT)
    def _():
        yield from rig.wait(2)
        tamper(rig.sites["north"], LIES["power"])
        yield from rig.wait(6)
        rig.sites["north"].setpoint = {}  # it has expired
        yield from rig.wait(60)
        assert {each["code"] for each in rig.step["problems"]} >= {"silent", "implausible_telemetry"}
        assert rig.sites["south"].power_kw == pytest.approx(500)

    texts = [event["text"] for event in events(rig, "implausible")]
    assert texts[0] == "A telemetry was set aside. It stated a power of 1e+15 kW from a site of 1,000 kW."
    assert len(texts) == 3


def test_a_site_that_has_outgrown_the_fleet_file_is_believed(rig):
    north = rig.sites["north"]
    north.limit_kw, rig.sites["south"].alive = 7000.0, False
    tamper(north, lambda message: message.update(rated_kw=8000.0))

    @rig.play(*KEPT, "--bid-kw", 4000)
    def _():
        north.share = 1.2
        yield from rig.wait(3)
        assert (rig.step["delivered_kw"], rig.step["dropped"]) == (pytest.approx(2400), 0)


def test_an_unknown_soc_is_no_change_of_the_stored_energy(rig):
    mend = tamper(rig.sites["north"], lambda message: message.update(soc=0.0, energy_kwh=0.0))

    @rig.play(*KEPT)
    def _():
        yield from rig.wait(3)
        assert [site["soc"] for site in rig.step["sites"].values()] == [None, 0.5]
        mend()
        yield from rig.wait(3)

    assert json.loads((rig.folder / "log/summary.json").read_text())["stored_change_kwh"] == 0


@pytest.fixture
def machine(rig, monkeypatch):
    """The machine's clocks, which run with the rig's. `set_s` sets the time of day, and `slept_s` is time asleep."""
    machine = types.SimpleNamespace(set_s=0.0, slept_s=0.0, CLOCK_BOOTTIME=getattr(time, "CLOCK_BOOTTIME", 0))
    machine.time = lambda: 1_767_614_400 + rig() + machine.set_s + machine.slept_s
    machine.monotonic = machine.clock_gettime = lambda *_: rig() + machine.slept_s
    monkeypatch.setattr(sources, "time", machine)
    return machine


@pytest.mark.parametrize(
    ("change", "seconds", "outages"), [("set_s", 3600, []), ("set_s", -10, []), ("slept_s", 3600, [("no_steps", 3600)])]
)
def test_a_step_of_the_clock_is_an_event_but_sleep_is_an_outage(rig, machine, change, seconds, outages):
    @rig.play("--product", "fcr", "--out", "log")
    def _():
        yield from rig.wait(10)
        setattr(machine, change, seconds)
        yield from rig.wait(10)
        assert rig.step["status"] == "delivering"

    found = report(rig.folder / "log", "--json")["outages"]
    assert [(each["cause"], each["seconds"]) for each in found] == outages
    words = f"The clock was set {'forward' if seconds > 0 else 'back'} by {abs(seconds):,} s. Control went on."
    assert [event["text"] for event in events(rig, "clock")] == [words] * (not outages)


def test_a_lost_signal_is_not_delivering_and_the_report_says_that_what_was_due_is_unknown(rig, machine):
    def signalled(steps):
        for _ in range(steps):
            rig.send(b"0.5", "signal")
            yield

    @rig.play("--out", "log")
    def _():
        yield from signalled(5)
        yield from rig.wait(10)
        assert (rig.step["status"], rig.step["due_kw"], rig.step["target_kw"]) == ("not_delivering", None, 0)
        yield from signalled(5)
        assert (rig.step["status"], rig.step["due_kw"]) == ("delivering", 500)

    rows = list(csv.DictReader((rig.folder / "log/steps.csv").read_text().splitlines()))
    assert report(rig.folder / "log", "--json")["due_unknown_s"] == 2 * sum(not float(row["signal"]) for row in rows)
    assert [event["subject"] for event in events(rig, "status")][-2:] == ["not_delivering", "delivering"]


def test_with_a_read_only_folder_the_aggregator_controls_takes_commands_and_reports_it(rig, monkeypatch):
    disk = Disk(Path("log"), monkeypatch)
    disk.fault = errno.EROFS

    @rig.play(*KEPT)
    def _():
        yield from rig.wait(3)
        assert (rig.step["delivered_kw"], rig.step["status"]) == (pytest.approx(500), "at_risk")
        assert [problem["text"] for problem in rig.step["problems"]] == ["The results cannot be written."]
        assert (yield from rig.ask("bid", bid_kw=600))["saved"] is False
        disk.fault = 0
        yield
        while rig.step["status"] != "delivering":  # some files are written on threads
            time.sleep(0.01)
            yield

    assert (rig.folder / "log/steps.csv").read_text().splitlines()[1].startswith("2026-01-05 12:00:00")
    assert json.loads((rig.folder / "log/orders.json").read_text())["bid_kw"] == 600


def test_the_end_of_a_replay_is_told_from_a_stop(rig):
    def finished():
        return msgpack.unpackb(rig.retained["regfleet/aggregator/status"])["finished"]

    rig.run(rig.wait(2), "--signal", "half.csv")
    assert not finished()
    rig.run(rig.wait(100), "--signal", "half.csv", "--hours", 0.01)
    assert finished()
