"""Plug-ins that are installed as a package of their own, through the real commands."""

import contextlib
import json
import os
import signal
import subprocess

import pytest

from common.bus import wire
from common.bus.link import Link
from common.bus.messages import Setpoint, Telemetry
from common.bus.topics import Topics
from tests.agent.test_plugins import EXAMPLE
from tests.support.programs import REGFLEET, run_regfleet, wait_until

DEVICES = """
import json, regfleet

class Half:
    def __init__(self, site):
        pass

    def step(self, power_kw, seconds):
        return [regfleet.Reading(min(kw, 20), 0.5) for kw in power_kw]

class Racks:
    def __init__(self, site):
        self.power_kw = [0.0] * len(site.modules)

    def read(self):
        return [regfleet.Reading(kw, soc) for kw, soc in zip(self.power_kw, (0.4, 0.7))]

    def write(self, power_kw, hold_s):
        self.power_kw = power_kw
        with open("writes", "a") as file:
            print(json.dumps(power_kw), file=file)

class Failing(Racks):
    def read(self):
        if any(self.power_kw):
            raise OSError("the bus is down")
        return super().read()
"""
ENTRY_POINTS = """
[regfleet.strategies]
fullest-first = mine:FullestFirst
broken = absent:Strategy
[regfleet.devices]
half = mine:Half
racks = mine:Racks
failing = mine:Failing
"""
FLEET = """
bid_kw = 50
[[sites]]
name = "north"
defaults = { chemistry = "lfp", power_kw = 60, energy_kwh = 90, current_a = 80, efficiency = 0.95, cycle_life = 4000 }
modules = [{ name = "a", soc = 0.4, modbus_host = "127.0.0.1", modbus_port = 1 }, { name = "b", soc = 0.7 }]
"""


@pytest.fixture
def installed(tmp_path):
    """Options for a command that finds the package."""
    (info := tmp_path / "site" / "mine-1.dist-info").mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: mine\nVersion: 1\n")
    (info / "entry_points.txt").write_text(ENTRY_POINTS)
    (tmp_path / "site" / "mine.py").write_text(EXAMPLE + DEVICES)
    (tmp_path / "fleet.toml").write_text(FLEET)
    (tmp_path / "signal.csv").write_text("time,regd\n" + "".join(f"00:00:{2 * i:02},1\n" for i in range(30)))
    path = os.pathsep.join(filter(None, [str(tmp_path / "site"), os.environ.get("PYTHONPATH")]))
    return {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": path}}


RUN = ("--fleet", "fleet.toml", "--signal", "signal.csv", "--out", "out")


def test_simulate_and_compare_run_a_plug_ins_strategy_on_its_plant(installed, tmp_path):
    run = run_regfleet("simulate", *RUN, "--strategy", "fullest-first", "--device", "half", **installed)
    assert run.returncode == 0, run.stderr
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert (summary["strategy"], summary["plant"]["name"], summary["mismatch_kwh"] > 0.1) == (
        "fullest-first",
        "half",
        True,
    )
    strategies = ("--strategy", "power-share", "--strategy", "fullest-first")
    run = run_regfleet("compare", *RUN[:-1], "compared", *strategies, "--device", "half", **installed)
    assert run.returncode == 0, run.stderr
    compared = json.loads((tmp_path / "compared" / "summary.json").read_text())["strategies"]
    assert compared["fullest-first"]["mismatch_kwh"] == pytest.approx(summary["mismatch_kwh"])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("--strategy", "broken"), "cannot be loaded from absent:Strategy"),
        (("--strategy", "fullest"), "Did you mean fullest-first?"),
        (("--device", "racks"), "runs only in `regfleet agent`"),
    ],
)
def test_a_plug_in_that_cannot_run_is_named(installed, options, words):
    run = run_regfleet("simulate", *RUN, "--in-process", *options, **installed)
    assert (run.returncode, words in " ".join(run.stderr.split()), "Traceback" in run.stderr) == (2, True, False), (
        run.stderr
    )


@contextlib.contextmanager
def agent(installed, broker, *options):
    """Gives a live agent, and a function that asks it for 50 kW and returns its latest telemetry."""
    topics, heard = Topics(f"plugins/{installed['cwd'].name}"), []
    command = [*REGFLEET, "agent", "--fleet", "fleet.toml", "--site", "north", "--state", "state", *options]
    command += ["--broker", broker.url, "--prefix", topics.prefix]
    link = Link(broker.endpoint, "aggregator", [topics.telemetry("north")], quiet=True)

    def ask():
        for message in link.poll(0.05):
            heard.append(last := wire.decode(Telemetry, message.payload))
            setpoint = Setpoint("a", last.agent_boot, len(heard), 50.0, [], 6.0, last.number, stop=False)
            link.publish(topics.setpoint("north"), wire.encode(setpoint))
        return heard[-1] if heard and heard[-1].power_kw else None

    with contextlib.closing(link), (installed["cwd"] / "log").open("w") as log:
        process = subprocess.Popen(command, stderr=log, **installed)
        try:
            yield process, ask
        finally:
            process.kill()
            process.wait()


def writes(folder):
    return [json.loads(line) for line in (folder / "writes").read_text().splitlines()]


@pytest.mark.parametrize("name", ["SIGTERM", "SIGUSR1"])
def test_a_live_agent_runs_a_plug_ins_strategy_and_driver_and_leaves_them_at_zero(installed, broker, tmp_path, name):
    with agent(installed, broker, "--strategy", "fullest-first", "--device", "racks") as (process, ask):
        telemetry = wait_until(ask, 120)
        process.send_signal(signal.Signals[name])
        assert process.wait(30) == 0
    assert (telemetry.simulated, [0, 50] in writes(tmp_path), writes(tmp_path)[-1]) == (False, True, [0, 0])


def test_an_agent_whose_driver_fails_writes_zero_and_saves_its_state(installed, broker, tmp_path):
    with agent(installed, broker, "--device", "failing") as (process, ask):
        wait_until(lambda: ask() or process.poll() is not None, 120)
    assert (process.returncode, sum(writes(tmp_path)[-2]), writes(tmp_path)[-1]) == (1, pytest.approx(50), [0, 0])
    assert "the bus is down" in (tmp_path / "log").read_text()
    assert (tmp_path / "state" / "north.json").exists()


def test_an_agent_that_simulates_modules_with_addresses_says_so(installed, broker, tmp_path):
    with agent(installed, broker) as (_, ask):
        assert wait_until(ask, 120).simulated
    assert "is SIMULATED, although 1 of its modules have Modbus addresses" in (tmp_path / "log").read_text()
