"""Sites upgrade one at a time, so a fleet holds agents of several releases, under an aggregator of any."""

import contextlib
import json
import shutil
import subprocess
from pathlib import Path

import pytest

from bess_agent.sunspec.simulator import SunSpecSimulator
from tests.support.builders import fleet_of
from tests.support.gateway import Gateway
from tests.support.programs import REGFLEET
from tests.support.releases import RELEASED_REGFLEET, release_environment

STORED = Path(__file__).with_name("format_1")
SPEED = 10


def program_of(release):
    return (REGFLEET, None) if release == "this" else (RELEASED_REGFLEET, release_environment(release))


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(STORED, tmp_path / "fleet"))


@pytest.fixture
def start(folder, broker):
    """Starts a process of a release, on the folder's fleet.toml."""

    def start(release, *arguments):
        program, variables = program_of(release)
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
    start(north, "agent", "--site", "north", "--state", "state")
    start(south, "agent", "--site", "south", "--state", "state")
    process = start(aggregator, "aggregator", "--bid-kw", "300", "--no-basepoint", "--out", "mixed")

    def measured_on_target(step):
        return abs(step.delivered_kw - step.target_kw) < 1 and not any(site.estimated for site in step.sites.values())

    with Gateway(broker.endpoint, 2 / SPEED) as gateway:
        # Neither site can give 240 kW alone.
        for value in (0.8, 0.82, -0.81, -0.8, 0.81, -0.82):
            assert abs(gateway.hold(value, measured_on_target, timeout_s=240).target_kw) >= 240
    process.terminate()
    assert process.wait(60) == 0
    sites = json.loads((folder / "mixed" / "summary.json").read_text())["sites"]
    assert all(site["throughput_kwh"] > 0.1 for site in sites.values()) and len(sites) == 2


def command(broker, *words, release="this"):
    program, variables = program_of(release)
    subprocess.run([*program, "ctl", *words, "--broker", broker.url, "--timeout-s", "60"], env=variables, check=True)


@pytest.mark.parametrize(
    ("aggregator", "agent"), [("this", "first"), ("this", "second"), ("this", "this"), ("second", "this")]
)
def test_under_a_pause_no_module_is_kept_awake_or_offsets_one_that_is_stuck(aggregator, agent, start, folder, broker):
    fleet = fleet_of([{"energy_kwh": 900, "min_power_kw": 2}] * 3, bid_kw=200, strategy="power-share")
    with SunSpecSimulator(fleet, speed=SPEED) as devices, Gateway(broker.endpoint, 2 / SPEED) as gateway:
        # Only keys that the agent's release knows. A module that is said to wake slowly is kept running at 0 kW.
        keys = ["name", "chemistry", "power_kw", "energy_kwh", "current_a", "efficiency", "cycle_life", "min_power_kw"]
        text = 'bid_kw = 200\nstrategy = "power-share"\n[[sites]]\nname = "s0"\n'
        for module in devices.fleet.sites[0].modules:
            stated = {key: getattr(module, key) for key in (*keys, "modbus_host", "modbus_port", "modbus_unit")}
            stated |= {} if agent == "first" else {"wake_s": 5}
            text += "[[sites.modules]]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in stated.items())
        (folder / "fleet.toml").write_text(text)
        start(agent, "agent", "--site", "s0", "--state", "own", "--device", "sunspec")
        start(aggregator, "aggregator")
        stuck, *sound = devices.units["s0"]

        def delivering(_):
            return abs(devices.power_kw() - 150) < 3

        def resting(_):
            return not any(unit.setpoint_kw for unit in sound)

        gateway.hold(0.75, delivering, timeout_s=240)
        stuck.drops_settings, stuck.reverts = True, False
        command(broker, "pause")
        paused = gateway.hold(0.75, lambda step: step.paused)
        # A setpoint's lifetime, and the time that any release takes to see the fault.
        gateway.hold(0.75, lambda step: step.step > paused.step + 8)
        with devices.watch() as trace:
            last = gateway.hold(0.75, lambda step: step.step > paused.step + 20 or not resting(step))
        assert resting(last) and trace.power_kw == pytest.approx(stuck.power_kw, abs=0.5) and stuck.power_kw > 20
        assert aggregator != "this" or "not_stopped" in last.sites["s0"].reasons
        stuck.drops_settings = False
        command(broker, "resume")
        gateway.hold(0.75, delivering, timeout_s=60)


@pytest.mark.parametrize(("leader", "standby"), [("second", "this"), ("this", "second")])
def test_a_standby_of_the_other_release_takes_over_the_orders(leader, standby, start, folder, broker):
    start("this", "agent", "--site", "north", "--state", "state")
    first = start(leader, "aggregator", "--out", "leader")
    with Gateway(broker.endpoint, 2 / SPEED) as gateway:
        boot = gateway.hold(0.2, lambda step: step.delivered_kw > 10, timeout_s=240).aggregator_boot
        start(standby, "aggregator", "--out", "standby")
        gateway.hold(0.2, lambda step: "two_aggregators" in step.reasons, timeout_s=240)
        for words in ("pause", "take-out north/lfp1", "take-out south", "resume", "bid 120", "put-back south"):
            command(broker, *words.split(), release=standby)
        first.kill()
        step = gateway.hold(0.2, lambda step: step.aggregator_boot != boot and step.delivered_kw > 10)
    assert (step.paused, step.out, step.bid_kw) == (False, ["north/lfp1"], 120)
