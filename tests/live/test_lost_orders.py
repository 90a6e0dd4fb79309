"""Two aggregators that hold different orders meet again, as processes on a real broker."""

import contextlib
import json
import subprocess

from regfleet.hosting.broker import running_broker
from tests.support.gateway import Gateway
from tests.support.programs import REGFLEET, ROOT, free_port, run_regfleet, wait_until

SPEED = 10
FLEET = ROOT / "tests/promises/format_1/fleet.toml"


def test_a_pause_returns_with_the_aggregator_that_saved_it_though_the_standby_was_given_a_bid(tmp_path):
    port = free_port()
    url = f"mqtt://127.0.0.1:{port}"

    def start(stack, *arguments):
        command = [*REGFLEET, *map(str, [*arguments, "--fleet", FLEET, "--broker", url, "--speed", SPEED])]
        stack.callback(stack.enter_context(subprocess.Popen(command, cwd=tmp_path)).kill)

    def command(*words):
        run_regfleet("ctl", *words, "--broker", url, "--timeout-s", 120, check=True)

    with contextlib.ExitStack() as stack:
        start(stack, "agent", "--site", "north", "--state", "state")
        with contextlib.ExitStack() as lost:
            lost.enter_context(running_broker(port=port))
            start(lost, "aggregator", "--out", "first")
            command("take-out", "south")
            command("pause")

        gateway = stack.enter_context(Gateway(stack.enter_context(running_broker(port=port)).endpoint, 2 / SPEED))
        start(stack, "aggregator", "--out", "standby")
        command("bid", 120)
        gateway.hold(0.5, lambda step: step.delivered_kw > 30, timeout_s=240)
        start(stack, "aggregator", "--out", "first")
        step = gateway.hold(0.5, lambda step: step.paused and step.delivered_kw == 0, timeout_s=120)
        assert (step.bid_kw, step.out) == (120, ["south"])

        def saved(folder):
            orders = json.loads((tmp_path / folder / "orders.json").read_text())
            return orders["paused"], orders["bid_kw"], orders["out"]

        wait_until(lambda: saved("first") == saved("standby") == (True, 120, ["south"]))
        command("resume")
        gateway.hold(0.5, lambda step: step.delivered_kw > 30)
        wait_until(lambda: saved("first") == saved("standby") == (False, 120, ["south"]))
