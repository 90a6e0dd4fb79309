"""`regfleet broker`, `aggregator` and `agent` together, set up from the environment and fed by a gateway."""

import contextlib
import json
import os
import subprocess

import pytest

from common.bus import wire
from common.bus.endpoint import Endpoint
from common.bus.link import Link
from common.bus.messages import Basepoint, FleetTelemetry
from common.bus.topics import Topics
from tests.support.programs import REGFLEET, free_port, wait_until

MODULE = 'name = "m", chemistry = "lfp", power_kw = 200, energy_kwh = 300, current_a = 260, efficiency = 0.95'


def test_a_site_joins_follows_the_signal_topic_and_rests_at_the_basepoint_when_it_is_stale(tmp_path):
    for name in ("listed", "newcomer"):
        text = f'bid_kw = 100\n[[sites]]\nname = "{name}"\nmodules = [{{ {MODULE}, cycle_life = 4000, soc = 0.8 }}]\n'
        (tmp_path / f"{name}.toml").write_text(text.replace("soc =", "max_cycles_per_day = 2, soc ="))
    endpoint, topics = Endpoint("127.0.0.1", free_port()), Topics("plant/one")
    options = {"BROKER": endpoint, "PREFIX": topics.prefix, "SPEED": 10, "PORT": endpoint.port}
    options |= {"AGENT_FLEET": "newcomer.toml", "SITE": "newcomer", "STATE": "state"}
    options |= {"FLEET": "listed.toml", "ADMIT_UNLISTED": 1, "BASEPOINT": 1, "INTERVAL_S": 20, "OUT": "out"}
    variables = os.environ | {f"REGFLEET_{name}": str(value) for name, value in options.items()}
    announced_kw, steps = [0.0], []

    def await_step(condition, signal=None):
        def arrived():
            if signal is not None:
                link.publish(topics.signal, signal)
            for message in link.poll(0.05):
                if message.topic == topics.basepoint:
                    announced_kw.append(wire.decode(Basepoint, message.payload).basepoint_kw)
                else:
                    steps.append(wire.decode(FleetTelemetry, message.payload))
                    assert steps[-1].basepoint_kw in announced_kw
            return steps and condition(steps[-1]) and steps[-1]

        return wait_until(arrived, 120)

    with contextlib.ExitStack() as stack:
        processes = []
        for command in ("agent", "aggregator", "broker"):  # the broker last: any order must do
            processes.append(stack.enter_context(subprocess.Popen([*REGFLEET, command], env=variables, cwd=tmp_path)))
            stack.callback(processes[-1].kill)
        link = Link(endpoint, "gateway", [topics.aggregator_telemetry, topics.basepoint], retry_s=0.05, quiet=True)
        stack.callback(link.close)
        step = await_step(lambda s: s.basepoint_kw and abs(s.delivered_kw - s.basepoint_kw + 50) < 0.1, b"-0.5")
        assert {name: view.health for name, view in step.sites.items()} == {"listed": "offline", "newcomer": "ok"}
        assert step.basepoint_kw > 10

        step = await_step(lambda s: "stale_signal" in s.reasons and abs(s.delivered_kw - s.basepoint_kw) < 0.1)
        assert (step.signal, step.target_kw) == (0, pytest.approx(step.basepoint_kw))
        await_step(lambda s: s.dropped and "stale_signal" in s.reasons, b"nan")
        for process in processes:
            process.terminate()
            assert process.wait(30) == 0
    assert (tmp_path / "out" / "steps.csv").read_text().count("\n") > len(steps)
    counted = json.loads((tmp_path / "out" / "summary.json").read_text())["cycles"]["newcomer"]["m"]
    assert counted["cycles"] > 0 and counted["max_cycles_per_day"] == 2  # which only the agent's file states
    assert sum(json.loads((tmp_path / "state" / "newcomer.json").read_text())["state"]["modules"]["m"]["hourly_cycles"])
