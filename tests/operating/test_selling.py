"""A live aggregator's schedule, products, trades and headroom."""

import csv
import os
import signal
import time

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aggregator.headroom import _hours_at
from tests.operating.rig import pack

SCHEDULED = ("--signal", "half.csv", "--schedule", "bids.csv", "--timezone", "Europe/Berlin", "--out", "log")


def reread(rig, text):
    (rig.folder / "bids.csv").write_text(text)
    before = (rig.folder / "log/2026-01-05/events.csv").read_text().count(",schedule,")
    os.kill(os.getpid(), signal.SIGHUP)
    while (rig.folder / "log/2026-01-05/events.csv").read_text().count(",schedule,") == before:
        time.sleep(0.05)
        yield
    yield


def test_sighup_reads_the_schedule_again_and_a_bad_file_leaves_the_old_one(rig):
    (rig.folder / "bids.csv").write_text("start,bid_kw\n13:00,400\n14:00,0\n")

    @rig.play(*SCHEDULED)
    def _():
        assert [(period["bid_kw"], period["in_s"]) for period in rig.step["schedule"][:2]] == [(400, 0), (0, 3600)]
        for bad in ("start,bid_kw\n13:00,lots\n", "", "start,bid_kw,product\n13:00,9000,fcr\n"):
            yield from reread(rig, bad)
            assert (rig.step["delivered_kw"], rig.step["reasons"]) == (pytest.approx(200), ["schedule_refused"])
        yield from reread(rig, "start;bid (MW)\n05.01.2026 13:00;0,7\n06.01.2026 13:00;0\n")
        assert (rig.step["delivered_kw"], rig.step["reasons"]) == (pytest.approx(350), [])

    assert 'column B is ""lots""' in (rig.folder / "log/2026-01-05/events.csv").read_text()


def test_a_commanded_bid_ends_with_its_period(rig):
    (rig.folder / "bids.csv").write_text("start,bid_kw\n13:00,400\n13:01,800\n")

    @rig.play(*SCHEDULED)
    def _():
        assert "next period, at 2026-01-05" in (yield from rig.ask("bid", bid_kw=100))["text"]
        while rig.step["bid_kw"] == 100:
            yield
        assert (rig.step["step"], rig.step["bid_kw"], rig.step["bid_by_command"]) == (30, 800, False)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        (["--schedule", "bids.csv"], "Give --timezone"),
        (["--schedule", "bids.csv", "--timezone", "UTC", "--bid-kw", 5], "cannot go with --bid-kw"),
        (["--schedule", "none.csv"], "none.csv"),
        (["--product", "fcr", "--bid-kw", 1700], "The largest bid that fits is"),
        (["--product", "custom"], "curve"),
        (["--frequency", "synthetic"], "regd follows a signal"),
    ],
)
def test_what_cannot_be_sold_is_refused_before_anything_is_written(rig, options, complaint):
    (rig.folder / "bids.csv").write_text("start,bid_kw\n13:00,400\n13:01,800\n")
    done = rig.run(iter(()), *options, "--out", "log")
    assert (done.exit_code, (rig.folder / "log").exists()) == (2, False)
    assert complaint in done.stderr


@pytest.mark.parametrize(("product", "hz", "share"), [("fcr", 49.9, 0.5), ("dc", 49.65, 0.525), ("dr-low", 50.2, 0)])
def test_a_frequency_product_needs_no_signal(rig, product, hz, share):
    for site in rig.sites.values():
        site.frequency_hz = hz

    @rig.play("--product", product, "--bid-kw", 500, "--timezone", "Asia/Tokyo")
    def _():
        yield from rig.wait(5)
        assert [rig.step[key] for key in ("product", "zone", "frequency_hz", "reasons")] == [
            product,
            "Asia/Tokyo",
            hz,
            [],
        ]
        assert rig.step["delivered_kw"] == pytest.approx(500 * share, abs=0.01)
        assert rig.step["time"].endswith("+09:00")


@pytest.mark.parametrize("standby", [False, True])
def test_a_pause_takes_the_curves_away_and_so_does_a_stop_with_no_standby(rig, standby):
    for site in rig.sites.values():
        site.frequency_hz = 49.9

    @rig.play("--product", "fcr")
    def _():
        yield from rig.ask("pause")
        assert [(site.setpoint["curve"], site.power_kw) for site in rig.sites.values()] == [(b"", 0)] * 2
        yield from rig.ask("resume")
        rig.send(pack(boot="other", online=standby), "aggregator/status")
        yield

    assert sum(site.power_kw for site in rig.sites.values()) == pytest.approx(500 * standby, abs=0.01)


def test_the_product_changes_with_the_schedule(rig):
    (rig.folder / "bids.csv").write_text("start,bid_kw,product\n13:00,400,regd\n13:00:10,800,dr\n13:00:20,0,\n")
    for site in rig.sites.values():
        site.frequency_hz = 50.2
    assert rig.run(rig.wait(15), *SCHEDULED).exit_code == 0
    with (rig.folder / "log/steps.csv").open() as file:
        rows = [(row["product"], round(float(row["delivered_kw"]))) for row in csv.DictReader(file)]
    assert rows[:15] == [("regd", 200)] * 5 + [("dr", -800)] * 5 + [("dr", 0)] * 5


@pytest.mark.parametrize("keeper", ["disk", "broker"])
def test_a_trade_is_announced_listed_and_kept_by_the_next_aggregator(rig, keeper):
    options = ["--product", "fcr", "--trade-lead-s", 60, "--frequency", "synthetic", "--day", "2026-01-05"]
    for site in rig.sites.values():
        site.meter_kwh = (150.0, 1300.0)

    def announced():
        return msgpack.unpackb(rig.retained.get("regfleet/aggregator/basepoint", pack(trades=[])))["trades"]

    @rig.play(*options, "--start", "10:13", "--out", "log")
    def _():
        while not announced():
            yield

    (trade,) = announced()
    assert (trade["time"], trade["duration_s"], trade["in_s"] >= 60) == ("2026-01-05 10:15:00", 900, True)
    # The reserve and its margin are 0.45 h of the bid, and 300 kWh are stored.
    assert trade["power_kw"] == pytest.approx(-(450 - 300) * 4)
    with (rig.folder / "log/trades.csv").open() as file:
        (listed,) = csv.DictReader(file)
    assert (listed["start"], float(listed["energy_kwh"]), listed["product"]) == (trade["time"], -150, "fcr")
    if keeper == "disk":
        rig.retained.clear()

    @rig.play(*options, "--start", "10:16", "--out", "log" if keeper == "disk" else "standby")
    def _():
        assert rig.step["basepoint_kw"] == trade["power_kw"] == announced()[0]["power_kw"]
        yield


def test_headroom_warns_an_hour_before_a_bid_that_the_fleet_cannot_hold(rig):
    (rig.folder / "bids.csv").write_text("start,bid_kw\n13:00,400\n14:00:10,1200\n")
    rig.sites["north"].meter_kwh = (10.0, 700.0)

    @rig.play(*SCHEDULED)
    def _():
        # North holds 120 kW for five minutes. Both together hold 400 kW until 710 kWh are gone.
        expected = {"power_kw": 1800, "minutes": 106.5, "firm_kw": 1020, "needed_kw": 400, "needed_minutes": 5}
        assert (rig.step["discharge"], rig.step["reasons"]) == (pytest.approx(expected), [])
        yield from rig.wait(5)
        # North must add 300 kW to what south can do.
        expected |= {"needed_kw": 1200, "minutes": 2}
        assert (rig.step["discharge"], rig.step["reasons"]) == (pytest.approx(expected), ["low_headroom"])
        assert rig.step["charge"]["firm_kw"] == 1800
        yield from rig.ask("take-out", target="south")
        assert rig.step["charge"]["firm_kw"] == 900


@given(st.lists(st.tuples(st.floats(1, 1000), st.floats(1, 1000)), min_size=1, max_size=6), st.floats(0.01, 1))
def test_the_minutes_are_the_longest_for_which_the_sites_reach_the_power(sites, share):
    limits_kw, energies_kwh = np.array(sites).T
    power_kw = share * limits_kw.sum()
    hours = _hours_at(power_kw, limits_kw, energies_kwh)
    assert np.minimum(limits_kw, energies_kwh / (hours * 0.999)).sum() >= power_kw * (1 - 1e-9)
    assert np.minimum(limits_kw, energies_kwh / (hours * 1.001)).sum() < power_kw
