"""What the first release wrote opens, whole, with today's code. record.py made the files."""

import csv
import json
import re
import shutil
import subprocess
from dataclasses import asdict
from pathlib import Path

import msgpack
import numpy as np
import pytest

from common.bus import messages, wire
from common.bus.link import Link
from common.bus.topics import Topics
from tests.promises.surface import keys
from tests.support.programs import REGFLEET, run_regfleet, wait_until

STORED = Path(__file__).with_name("format_1")


@pytest.fixture
def stored(tmp_path):
    return Path(shutil.copytree(STORED, tmp_path / "stored"))


def load(path):
    return json.loads(path.read_text())


def differences(old, new, path=""):
    """Where `new` lacks or changes something of `old`. It may hold more."""
    if isinstance(old, dict) and isinstance(new, dict):
        return [d for key in old for d in differences(old[key], new.get(key, "missing"), f"{path}/{key}")]
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return [d for i, pair in enumerate(zip(old, new, strict=True)) for d in differences(*pair, f"{path}/{i}")]
    return [] if old == new else [f"{path}: {old!r} became {new!r}"]


def test_a_fleet_file_means_what_it_meant_under_the_papers_model(stored):
    (stored / "fleet.toml").write_text('model = "paper"\n' + (STORED / "fleet.toml").read_text())
    checked = run_regfleet("check", "fleet.toml", "--json", cwd=stored)
    assert differences(load(STORED / "fleet.json"), json.loads(checked.stdout)) == []


def test_a_fleet_file_runs_unchanged_and_gives_every_key_and_column(stored):
    arguments = ["--fleet", "fleet.toml", "--signal", "signal.csv", "--prices", "30,2", "--mileage-ratio", "3"]
    run = run_regfleet("simulate", *arguments, "--in-process", "--out", "again", cwd=stored)
    assert run.returncode == 0, run.stderr
    assert keys(load(stored / "run" / "summary.json")) <= keys(load(stored / "again" / "summary.json"))
    old, new = (list(csv.reader((stored / name / "steps.csv").read_text().splitlines())) for name in ("run", "again"))
    assert new[0][: len(old[0])] == old[0]
    assert [row[:2] for row in new] == [row[:2] for row in old]


def test_the_papers_model_repeats_a_stored_run(stored):
    arguments = ["--fleet", "fleet.toml", "--signal", "signal.csv", "--prices", "30,2", "--mileage-ratio", "3"]
    run = run_regfleet("simulate", *arguments, "--model", "paper", "--in-process", "--out", "again", cwd=stored)
    assert run.returncode == 0, run.stderr
    old, new = (load(stored / name / "summary.json") for name in ("run", "again"))
    for figure in ("throughput_kwh", "loss_kwh", "aging_usd", "total_usd", "score", "basepoint_traded_kwh"):
        assert new[figure] == pytest.approx(old[figure], rel=1e-3), figure
    assert new["money"]["profit_usd"] == pytest.approx(old["money"]["profit_usd"], rel=1e-3)


@pytest.mark.parametrize("folder", ["run", "log"])
def test_a_run_and_a_live_log_keep_their_score(stored, folder):
    scored = run_regfleet("score", folder, cwd=stored)
    assert "450 steps of 2 s" in scored.stdout, scored.stderr
    assert re.search(rf"score.*: {load(stored / folder / 'summary.json')['score']:.3f}", scored.stdout)


def test_an_agent_goes_on_from_its_state(stored, broker):
    old = load(stored / "state" / "north.json")["state"]
    link = Link(broker.endpoint, "watcher", [Topics().telemetry("north")])
    command = [*REGFLEET, "agent", "--fleet", "fleet.toml", "--site", "north", "--state", "state"]
    with subprocess.Popen([*command, "--broker", broker.url], cwd=stored) as agent:
        try:
            telemetry = wire.decode(messages.Telemetry, wait_until(lambda: link.poll(0.05))[0].payload)
        finally:
            agent.terminate()
            link.close()
    assert "state_damaged" not in telemetry.reasons
    states = np.frombuffer(telemetry.modules, messages.MODULE_STATE)
    assert states["aging_usd"].sum() == pytest.approx(old["totals"]["aging_usd"], rel=1e-3)
    new = load(stored / "state" / "north.json")["state"]
    assert new["totals"].pop("seconds") >= old["totals"].pop("seconds")
    for name, total in old["totals"].items():
        # Standing still for a moment loses a little.
        assert new["totals"][name] == pytest.approx(total, rel=0.02, abs=1e-6), name
    for name, module in old["modules"].items():
        for field, value in module.items():
            assert new["modules"][name][field] == pytest.approx(value, rel=1e-3, abs=1e-3 * (field == "loss_kwh"))


@pytest.mark.parametrize(("topic", "payload"), load(STORED / "messages.json").items(), ids=lambda text: text[:32])
def test_a_recorded_message_is_read_and_written_again_with_every_value(topic, payload):
    kinds = {"basepoint": messages.Basepoint, "status": messages.Status, "setpoint": messages.Setpoint}
    kinds["telemetry"] = messages.FleetTelemetry if "aggregator" in topic else messages.Telemetry
    message = wire.decode(kinds[topic.rpartition("/")[2]], bytes.fromhex(payload))
    old = msgpack.unpackb(bytes.fromhex(payload))
    assert differences(old, {"format": 1} | asdict(message)) == []
    assert differences(old, msgpack.unpackb(wire.encode(message))) == []
