"""A day of 48 bids pays what the rules say, simulated and from a live aggregator's log."""

import csv
import datetime as dt
import json
import re
import zoneinfo

import numpy as np
import pytest
from click.testing import CliRunner

from regfleet.cli import main

NEW_YORK = zoneinfo.ZoneInfo("America/New_York")
MIDNIGHT = dt.datetime(2026, 7, 1, tzinfo=NEW_YORK)
STEP_S, STEPS = 60, 1440
BIDS_KW = [0 if half % 7 == 3 else 300 + 13 * half for half in range(48)]
CAPABILITY = [20 + (7 * hour) % 11 for hour in range(24)]
PERFORMANCE, MILEAGE_RATIO = 2.0, 1.5
SIGNAL = np.round(0.8 * np.sin(np.arange(STEPS) / 2), 6)


@pytest.fixture
def inputs(rig):
    """The signal is in UTC, and the bids and prices on New York's clock."""
    with (rig.folder / "day.csv").open("w") as file:
        file.write("time,signal\n")
        for step, value in enumerate(SIGNAL):
            file.write(f"{MIDNIGHT.astimezone(dt.UTC) + dt.timedelta(seconds=STEP_S * step):%FT%T}Z,{value}\n")
    rows = (f"7/1/2026 {half // 2}:{half % 2 * 30:02},{bid_kw}\n" for half, bid_kw in enumerate(BIDS_KW))
    (rig.folder / "bids.csv").write_text("start,bid_kw\n" + "".join(rows))
    rows = (f"2026-07-01 {hour:02}:00,{price},{PERFORMANCE}\n" for hour, price in enumerate(CAPABILITY))
    (rig.folder / "prices.csv").write_text("datetime_beginning_ept,reg_ccp,reg_pcp\n" + "".join(rows))
    return ["--product", "pjm", "--signal", "day.csv", "--schedule", "bids.csv", "--timezone", "America/New_York"]


def pay_usd(share):
    """For a fleet that delivers a share of the request. Samples are 10 s apart, and it may be one late."""
    bids_kw = np.repeat(BIDS_KW, 180)
    asked_kw = bids_kw * np.repeat(SIGNAL, STEP_S // 10)
    later_kw = np.where(np.r_[bids_kw[1:], 0] > 0, share * np.r_[asked_kw[1:], 0], share * asked_kw)
    errors_kw = np.minimum(np.abs(share * asked_kw - asked_kw), np.abs(later_kw - asked_kw))
    pay = 0.0
    for first in range(0, 8640, 30):
        if bid_kw := bids_kw[first]:
            part = slice(first, first + 30)
            score = 1 - errors_kw[part].mean() / (0.5 * np.abs(asked_kw[part]).mean() + 0.5 * bid_kw)
            pay += bid_kw / 1000 * score * (CAPABILITY[first // 360] + MILEAGE_RATIO * PERFORMANCE) / 12
    return pay


def run(*arguments):
    done = CliRunner().invoke(main, [*map(str, arguments), "--prices", "prices.csv", "--mileage-ratio", MILEAGE_RATIO])
    assert done.exit_code == 0, done.output
    return done


def test_simulated(rig, inputs):
    run("simulate", "--fleet", "fleet.toml", "--in-process", "--basepoint", "--out", "run", *inputs)
    assert json.loads((rig.folder / "run/summary.json").read_text())["money"]["pay"] == pytest.approx(
        pay_usd(1), abs=0.01
    )
    with (rig.folder / "run/steps.csv").open() as file:
        assert [float(row["bid_kw"]) for row in csv.DictReader(file)][::30] == BIDS_KW


def test_from_the_log_of_a_live_fleet_that_falls_short(rig, inputs):
    for site in rig.sites.values():
        site.share = 0.99
    assert rig.run(rig.wait(2 * STEPS), *inputs, "--out", "log").exit_code == 0
    assert pay_usd(0.99) < pay_usd(1) - 1
    done = run("report", "log", "--day", "2026-07-01", "--timezone", "America/New_York")
    assert re.search(r"^Pay +([\d.]+)", done.stdout, re.MULTILINE)[1] == f"{pay_usd(0.99):.2f}"
