"""Sites upgrade one at a time, so a fleet holds agents of several releases, under an aggregator of any."""

import contextlib
import csv
import json
import shutil
import statistics
import subprocess
from pathlib import Path

import pytest

from common.bus.link import Link
from tests.support.programs import REGFLEET, wait_until
from tests.support.releases import RELEASED_REGFLEET, release_environment

STORED = Path(__file__).with_name("format_1")
SPEED = 10


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(STORED, tmp_path / "fleet"))


@pytest.fixture
def start(folder, broker):
    """Starts a process of a release, on the folder's fleet.toml."""

    def start(release, *arguments):
        program, variables = (
            (REGFLEET, None) if release == "this" else (RELEASED_REGFLEET, release_environment(release))
        )
        command = [*program, *arguments, "--fleet", "fleet.toml", "--broker", broker.url, "--speed", str(SPEED)]
        process = stack.enter_context(subprocess.Popen(command, cwd=folder, env=variables))
        stack.callback(process.kill)
        return process

    with contextlib.ExitStack() as stack:
        yield start


@pytest.mark.parametrize(
    ("aggregator", "north", "south"),
    [("this", "first", "this"), ("this", "this", "second"), ("first", "this", "first"), ("second", "second", "this")],
)
def test_two_releases_track_the_signal_together(aggregator, north, south, start, folder, broker):
    # Neither site can give 240 kW alone.
    rows = (f"12:{i // 30:02}:{i % 30 * 2:02},{(0.8 + 0.01 * (i % 3)) * (-1) ** (i // 30)}\n" for i in range(60))
    (folder / "signal.csv").write_text("time,signal\n" + "".join(rows))

    with contextlib.closing(Link(broker.endpoint, "watcher", ["regfleet/sites/+/telemetry"])) as link:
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
