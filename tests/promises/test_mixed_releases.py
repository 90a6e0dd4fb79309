"""Sites upgrade one at a time, so a fleet holds agents of both releases, under either aggregator."""

import contextlib
import csv
import json
import shutil
import statistics
import subprocess
from pathlib import Path

import pytest

from common.bus.link import Link
from tests.support.first_release import FIRST_REGFLEET, first_release_environment
from tests.support.programs import REGFLEET, wait_until

STORED = Path(__file__).with_name("format_1")
SPEED = 10


@pytest.mark.parametrize(("aggregator", "north", "south"), [("new", "old", "new"), ("old", "new", "old")])
def test_both_releases_track_the_signal_together(aggregator, north, south, broker, tmp_path):
    folder = Path(shutil.copytree(STORED, tmp_path / "fleet"))
    releases = {"old": (FIRST_REGFLEET, first_release_environment()), "new": (REGFLEET, None)}
    # Neither site can give 240 kW alone.
    rows = (f"12:{i // 30:02}:{i % 30 * 2:02},{(0.8 + 0.01 * (i % 3)) * (-1) ** (i // 30)}\n" for i in range(60))
    (folder / "signal.csv").write_text("time,signal\n" + "".join(rows))

    def start(release, *arguments):
        program, variables = releases[release]
        command = [*program, *arguments, "--fleet", "fleet.toml", "--broker", broker.url, "--speed", str(SPEED)]
        process = stack.enter_context(subprocess.Popen(command, cwd=folder, env=variables))
        stack.callback(process.kill)
        return process

    with contextlib.ExitStack() as stack:
        link = stack.enter_context(contextlib.closing(Link(broker.endpoint, "watcher", ["regfleet/sites/+/telemetry"])))
        start(north, "agent", "--site", "north", "--state", "state")
        start(south, "agent", "--site", "south", "--state", "state")
        heard = set()
        wait_until(lambda: heard.update(m.topic for m in link.poll(0.05)) or len(heard) == 2, 240, "both agents")
        arguments = ["--signal", "signal.csv", "--bid-kw", "300", "--no-basepoint", "--out", "mixed"]
        assert start(aggregator, "aggregator", *arguments).wait(240) == 0

    steps = [row for path in (folder / "mixed").rglob("steps.csv") for row in csv.DictReader(path.open())][10:]
    assert statistics.median(abs(float(row["delivered_kw"]) - float(row["target_kw"])) for row in steps) < 1.0
    assert min(abs(float(row["target_kw"])) for row in steps) >= 240
    sites = json.loads((folder / "mixed" / "summary.json").read_text())["sites"]
    assert all(site["throughput_kwh"] > 1 for site in sites.values()) and len(sites) == 2
