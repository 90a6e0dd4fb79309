"""A live fleet on three NATS nodes, over TLS, loses each node in turn. Run with -s to see the step counts."""

import contextlib
import os
import signal
import subprocess
import time

import numpy as np
import pytest

from bess_agent.sunspec.simulator import SunSpecSimulator
from tests.support.builders import fleet_of
from tests.support.nats import Cluster
from tests.support.programs import REGFLEET, run_regfleet, wait_until

SITES = ["s0", "s1", "s2"]
SPEED = float(os.environ.get("CLUSTER_SPEED", 2))
STEP_S = 2 / SPEED
# The fleet's target counts the steps: 102 kW, 105 kW and so on, then again. A site takes a third of it, or a half or
# all while others are silent, and those ranges do not overlap. So a unit's power tells which step it obeys.
LOWEST_KW, RISE_KW, CYCLE = 102.0, 3.0, 16


def is_settled(steps):
    """Whether a time lies in the part of its step in which the setpoints have arrived, and the next are not yet due."""
    return np.abs(steps % 1 - 0.6) < 0.2


class Rig(contextlib.ExitStack):
    def launch(self, folder):
        fleet = fleet_of(*[[{"power_kw": 200, "current_a": 260, "energy_kwh": 4000}]] * 3, bid_kw=300, model="paper")
        self.devices = self.enter_context(SunSpecSimulator(fleet, speed=SPEED))
        self.devices.write_fleet(folder / "fleet.toml")
        values = (LOWEST_KW + RISE_KW * (np.arange(1800) % CYCLE)) / 300
        (folder / "signal.csv").write_text("signal\n" + "".join(f"{value:.4f}\n" for value in values))
        certs = folder / "certs"
        run_regfleet(
            "certs", certs, "--broker-host", "127.0.0.1", "--nats", "--fleet", folder / "fleet.toml", check=True
        )
        self.cluster = self.enter_context(Cluster(certs)).launch()
        commands = [(f"sites/{s}", ["agent", "--site", s, "--state", s, "--device", "sunspec"]) for s in SITES]
        commands.append(("aggregator", ["aggregator", "--signal", "signal.csv", "--out", "log", "--split", "power"]))
        for number, (party, arguments) in enumerate(commands):
            # Each lists the nodes in another order, so that every node is the first of someone.
            for port in np.roll(self.cluster.ports, -number):
                arguments += ["--broker", f"mqtts://127.0.0.1:{port}"]
            for option, name in (("--ca-file", "ca.crt"), ("--cert-file", "cert.pem"), ("--key-file", "key.pem")):
                arguments += [option, certs / party / name]
            command = [*REGFLEET, *arguments, "--fleet", "fleet.toml", "--speed", str(SPEED)]
            process = self.enter_context(subprocess.Popen(command, cwd=folder))
            self.callback(process.kill)
        return self

    def sample(self, steps):
        """The time in steps, and each site's power."""
        rows, began_s = [], time.monotonic()
        while (now_s := time.monotonic()) < began_s + steps * STEP_S:
            rows.append([now_s / STEP_S, *map(self.devices.power_kw, SITES)])
            time.sleep(STEP_S / 25)
        return np.array(rows)[:, 0], np.array(rows)[:, 1:]

    def find_step_zero(self):
        """A time at which the count began again, or None unless all three sites follow every step."""
        time_s, site_kw = self.sample(3)
        counts = np.round((3 * site_kw - LOWEST_KW) / RISE_KW)
        changes = np.flatnonzero(np.diff(counts[:, 0])) + 1
        if len(changes) != 3 or counts.min() < 0 or counts.max() >= CYCLE:
            return None
        zero_s = time_s[changes[0]] - counts[changes[0], 0]
        return None if np.ptp(counts[is_settled(time_s - zero_s)], axis=1).any() else zero_s


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    with Rig() as rig:
        yield rig.launch(tmp_path_factory.mktemp("cluster"))


@pytest.mark.parametrize(("node", "how"), [(0, signal.SIGKILL), (1, signal.SIGSTOP), (2, signal.SIGTERM)])
def test_the_loss_of_a_node_costs_at_most_five_steps_and_no_stale_setpoint_is_applied(rig, node, how):
    zero_s = wait_until(rig.find_step_zero, 120, "all sites to follow")
    process = rig.cluster.processes[node]
    process.send_signal(how)
    first = rig.sample(10)
    if how == signal.SIGSTOP:
        process.send_signal(signal.SIGCONT)  # and it delivers what it had held
    else:
        process.wait()
        rig.cluster.start(node)
    time_s, site_kw = map(np.concatenate, zip(first, rig.sample(6), strict=True))

    step = np.floor(time_s - zero_s + 0.1)
    error_kw = np.abs(site_kw.sum(axis=1) - LOWEST_KW - RISE_KW * (step % CYCLE))
    missed = len(set(step[is_settled(time_s - zero_s) & (error_kw > 1)]))
    print(f"node {node}, {how.name}: {missed} steps missed")
    assert missed <= 5

    for power_kw in site_kw.T:
        for i in np.flatnonzero(np.abs(np.diff(power_kw)) > 0.3) + 1:
            if power_kw[i]:
                fleet_kw = next(n * power_kw[i] for n in (1, 2, 3) if n * power_kw[i] > LOWEST_KW - 1)
                age = (step[i] - round((fleet_kw - LOWEST_KW) / RISE_KW) + 1) % CYCLE - 1
                assert age <= 1, f"a site took up a setpoint that was {age} steps old"
    rig.cluster.await_node(node)
