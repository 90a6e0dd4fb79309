"""What the earlier releases wrote opens, whole, with today's code. record.py made the files."""

import csv
import json
import re
import shutil
import subprocess
import time
from dataclasses import asdict
from pathlib import Path

import msgpack
import numpy as np
import pytest

from common.bus import commands, messages, wire
from common.bus.link import Link
from common.bus.topics import Topics
from tests.drivers import vendor
from tests.promises.surface import keys
from tests.support.programs import REGFLEET, run_regfleet, wait_until

FIRST, SECOND = (Path(__file__).with_name(f"format_{number}") for number in (1, 2))
first_release = pytest.mark.parametrize("stored", [FIRST], ids=["first"], indirect=True)
second_release = pytest.mark.parametrize("stored", [SECOND], ids=["second"], indirect=True)


@pytest.fixture(params=[FIRST, SECOND], ids=["first", "second"])
def stored(request, tmp_path):
    return Path(shutil.copytree(request.param, tmp_path / "stored"))


def load(path):
    return json.loads(path.read_text())


def differences(old, new, path=""):
    """Where `new` lacks or changes something of `old`. It may hold more."""
    if isinstance(old, dict) and isinstance(new, dict):
        return [d for key in old for d in differences(old[key], new.get(key, "missing"), f"{path}/{key}")]
    if isinstance(old, list) and isinstance(new, list | tuple) and len(old) == len(new):
        return [d for i, pair in enumerate(zip(old, new, strict=True)) for d in differences(*pair, f"{path}/{i}")]
    return [] if old == new else [f"{path}: {old!r} became {new!r}"]


@first_release
def test_a_fleet_file_means_what_it_meant_under_the_papers_model(stored):
    (stored / "fleet.toml").write_text('model = "paper"\n' + (FIRST / "fleet.toml").read_text())
    checked = run_regfleet("check", "fleet.toml", "--json", cwd=stored)
    assert differences(load(FIRST / "fleet.json"), json.loads(checked.stdout)) == []


@second_release
@pytest.mark.parametrize("name", ["fleet", "devices"])
def test_a_fleet_file_and_its_register_maps_mean_what_they_meant(stored, name):
    checked = run_regfleet("check", f"{name}.toml", "--json", cwd=stored)
    assert checked.returncode == 0, checked.stderr
    assert differences(load(SECOND / f"{name}.json"), json.loads(checked.stdout.replace(f"{stored}/", ""))) == []


@second_release
def test_a_register_map_still_drives_its_device(stored):
    inverter, fleet = vendor.Inverter(lambda: 10 * time.monotonic()), stored / "devices.toml"
    with vendor.serving(inverter) as port:
        fleet.write_text(fleet.read_text().replace("5020", str(port)))
        probed = run_regfleet("probe", "--fleet", fleet, "--module", "pcs", "--step-kw", 20, "--yes", "--speed", 10)
    assert re.search(r"SoC +50.0%", probed.stdout), probed.stdout + probed.stderr
    # The device counts charging as positive, in watts, and takes the low word first.
    assert [45536, 65535] in [values for _, address, values in inverter.writes if address == 200]


def test_a_fleet_file_runs_unchanged_and_gives_every_key_and_column(stored):
    arguments = ["--fleet", "fleet.toml", "--signal", "signal.csv", "--prices", "30,2", "--mileage-ratio", "3"]
    run = run_regfleet("simulate", *arguments, "--in-process", "--out", "again", cwd=stored)
    assert run.returncode == 0, run.stderr
    old, new = (keys(load(stored / name / "summary.json")) for name in ("run", "again"))
    # A cause of shortfall is listed only if it occurred.
    assert {key for key in old - new if not key.startswith("/shortfall_kwh/")} == set()
    old, new = (list(csv.reader((stored / name / "steps.csv").read_text().splitlines())) for name in ("run", "again"))
    assert new[0][: len(old[0])] == old[0]
    assert [row[:2] for row in new] == [row[:2] for row in old]


@first_release
def test_the_papers_model_repeats_a_stored_run(stored):
    arguments = ["--fleet", "fleet.toml", "--signal", "signal.csv", "--prices", "30,2", "--mileage-ratio", "3"]
    run = run_regfleet("simulate", *arguments, "--model", "paper", "--in-process", "--out", "again", cwd=stored)
    assert run.returncode == 0, run.stderr
    old, new = (load(stored / name / "summary.json") for name in ("run", "again"))
    for figure in ("throughput_kwh", "loss_kwh", "aging_usd", "total_usd", "score", "basepoint_traded_kwh"):
        assert new[figure] == pytest.approx(old[figure], rel=1e-3), figure
    assert new["money"]["profit_usd"] == pytest.approx(old["money"]["profit_usd"], rel=1e-3)


@first_release
@pytest.mark.parametrize("folder", ["run", "log"])
def test_a_run_and_a_live_log_keep_their_score(stored, folder):
    scored = run_regfleet("score", folder, cwd=stored)
    assert "450 steps of 2 s" in scored.stdout, scored.stderr
    assert re.search(rf"score.*: {load(stored / folder / 'summary.json')['score']:.3f}", scored.stdout)


@second_release
def test_a_run_of_either_kind_keeps_its_verdict(stored):
    regd, fcr = (run_regfleet("score", folder, cwd=stored).stdout for folder in ("run", "run_fcr"))
    assert "450 steps of 2 s" in regd and f": {load(stored / 'run/summary.json')['score']:.3f}" in regd
    assert load(stored / "run_fcr/summary.json")["compliance"]["compliant"]
    assert "180 steps of 1 s" in fcr and "Off the curve: never" in fcr


@second_release
@pytest.mark.parametrize(("day", "steps", "event"), [("05", 300, "forget retired"), ("06", 150, "take-out north/lto1")])
def test_each_day_of_a_live_log_is_scored_and_reported(stored, day, steps, event):
    assert f"{steps} steps of 2 s" in run_regfleet("score", "log", "--day", f"2026-01-{day}", cwd=stored).stdout
    reported = run_regfleet("report", "log", "--day", f"2026-01-{day}", "--out", "day.html", cwd=stored)
    assert reported.returncode == 0, reported.stderr
    assert event in (stored / "day.html").read_text("utf-8")


@second_release
def test_an_aggregator_goes_on_from_its_log_its_orders_and_its_basepoint(stored, broker):
    rows = "".join(f"2026-01-06 00:{second // 60:02}:{second % 60:02},0.5\n" for second in range(300, 320, 2))
    (stored / "signal.csv").write_text((SECOND / "signal.csv").read_text() + rows)
    inputs = ["--fleet", "fleet.toml", "--signal", "signal.csv", "--schedule", "schedule.csv", "--out", "log"]
    live = ["--timezone", "Europe/Berlin", "--broker", broker.url, "--speed", 10]
    ran = run_regfleet("aggregator", *inputs, *live, cwd=stored)
    assert ran.returncode == 0, ran.stderr
    assert "paused, a bid of 120 kW, north/lto1 is out, retired is out" in ran.stderr
    assert differences(load(SECOND / "log/orders.json"), load(stored / "log/orders.json")) == []

    def steps(folder):
        return [row for path in sorted(folder.rglob("steps*.csv")) for row in csv.DictReader(path.open())]

    old, new = steps(SECOND / "log"), sorted(steps(stored / "log"), key=lambda row: row["time"])
    assert differences(old, new[: len(old)]) == []
    assert (new[len(old)]["bid_kw"], new[len(old)]["basepoint_kw"]) == ("120", old[-1]["basepoint_kw"])
    for name in ("trades.csv", "2026-01-05/events.csv", "2026-01-06/events.csv"):
        assert (stored / "log" / name).read_text().startswith((SECOND / "log" / name).read_text())
    before, after = (load(folder / "log/2026-01-06/day.json")["totals"] for folder in (SECOND, stored))
    assert after["loss_kwh"] == pytest.approx(before["loss_kwh"]) and before["loss_kwh"] > 0


@pytest.mark.parametrize("site", ["north", "south"])
def test_an_agent_goes_on_from_its_state(stored, site, broker):
    old = load(stored / "state" / f"{site}.json")["state"]
    link = Link(broker.endpoint, "watcher", [Topics().telemetry(site)])
    command = [*REGFLEET, "agent", "--fleet", "fleet.toml", "--site", site, "--state", "state"]
    with subprocess.Popen([*command, "--broker", broker.url], cwd=stored) as agent:
        try:
            telemetry = wire.decode(messages.Telemetry, wait_until(lambda: link.poll(0.05))[0].payload)
        finally:
            agent.terminate()
            link.close()
    assert "state_damaged" not in telemetry.reasons
    states = np.frombuffer(telemetry.modules, messages.MODULE_STATE)
    assert states["aging_usd"].sum() == pytest.approx(old["totals"]["aging_usd"], rel=1e-3)
    new = load(stored / "state" / f"{site}.json")["state"]
    assert new["totals"].pop("seconds") >= old["totals"].pop("seconds")
    for name, total in old["totals"].items():
        # Standing still for a moment loses a little.
        assert new["totals"][name] == pytest.approx(total, rel=0.02, abs=1e-6), name
    for name, module in old["modules"].items():
        for field, value in module.items():
            assert new["modules"][name][field] == pytest.approx(value, rel=1e-3, abs=1e-3 * (field == "loss_kwh"))


RECORDED = [item for release in (FIRST, SECOND) for item in load(release / "messages.json").items()]


@pytest.mark.parametrize(("topic", "payload"), RECORDED, ids=lambda text: text[:32])
def test_a_recorded_message_is_read_and_written_again_with_every_value(topic, payload):
    kinds = {"basepoint": messages.Basepoint, "status": messages.Status, "setpoint": messages.Setpoint}
    kinds |= {"orders": commands.StandingOrders, "command": commands.Command, "reply": commands.Reply}
    kinds["telemetry"] = messages.FleetTelemetry if "aggregator" in topic else messages.Telemetry
    message = wire.decode(kinds[topic.rpartition("/")[2]], bytes.fromhex(payload))
    old = msgpack.unpackb(bytes.fromhex(payload))
    assert differences(old, {"format": 1} | asdict(message)) == []
    assert differences(old, msgpack.unpackb(wire.encode(message))) == []
