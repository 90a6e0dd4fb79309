"""Mosquitto, an aggregator, two agents and their realistic SunSpec units as processes, seen through the dashboard."""

import contextlib
import json
import subprocess
import time
import urllib.request

from common.bus.topics import Topics
from regfleet.dashboard import serving
from regfleet.hosting.broker import running_broker
from tests.support.builders import LFP
from tests.support.programs import REGFLEET, program, run_regfleet, wait_until

SITES = ("s0", "s1")
BID_KW = 160


class WatchedFleet(contextlib.ExitStack):
    """Either site alone can carry the bid."""

    def __init__(self, folder, speed):
        super().__init__()
        program("mosquitto")
        self.folder, self.speed, self.processes = folder, speed, {}

    def launch(self, *options, frequency_hz=50.13):
        keys = ", ".join(f"{key} = {json.dumps(value)}" for key, value in LFP.items())
        modules = ", ".join(f'{{name = "m{number}", {keys}}}' for number in range(4))
        sites = "".join(f'[[sites]]\nname = "{site}"\nmodules = [{modules}]\n' for site in SITES)
        (self.folder / "units.toml").write_text(f"bid_kw = {BID_KW}\n{sites}")
        rows = (f"00:{second // 60:02}:{second % 60:02},{frequency_hz}\n" for second in range(60))
        (self.folder / "grid.csv").write_text("time,frequency\n" + "".join(rows))
        units = ["--fleet", "units.toml", "--plant", "realistic", "--frequency", "grid.csv", "--wait-s", 3600]
        self.start("units", "sunspec-sim", *units, "--port", 0, "--write-fleet", "fleet.toml")
        wait_until((self.folder / "fleet.toml").exists, what="the units")
        self.broker = self.enter_context(running_broker("mosquitto"))
        self.url = self.enter_context(serving(self.broker.endpoint, Topics()))
        shared = ["--fleet", "fleet.toml", "--broker", self.broker.endpoint]
        for site in SITES:
            self.start(site, "agent", "--site", site, "--state", site, "--device", "sunspec", *shared)
        self.start("aggregator", "aggregator", "--out", "log", *options, *shared)
        self.until("delivering", within_steps=120)
        return self

    def start(self, name, *arguments):
        command = [*REGFLEET, *map(str, [*arguments, "--speed", self.speed])]
        with (self.folder / f"{name}.log").open("ab") as log:
            process = subprocess.Popen(command, cwd=self.folder, stdout=log, stderr=log)
        self.processes[name] = process
        self.callback(process.wait)
        self.callback(process.kill)

    def signal(self, number, *names):
        for name in names:
            self.processes[name].send_signal(number)

    def ctl(self, *arguments):
        done = run_regfleet("ctl", "--broker", self.broker.endpoint, *arguments)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def get(self, route):
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(self.url + route, timeout=60) as answer:
            return answer.read().decode()

    def state(self):
        return json.loads(self.get("state"))

    def steps(self):
        """The page's state for each step that ends from now on."""
        last, deadline_s = _time(self.state()), time.monotonic() + 120
        while True:
            assert time.monotonic() < deadline_s, "no step has ended for two minutes"
            time.sleep(0.2 / self.speed)
            if _time(state := self.state()) != last:
                last, deadline_s = _time(state), time.monotonic() + 120
                yield state

    def until(self, status, within_steps):
        """The first state with this status. Its `steps` says how many steps ended until then."""
        for count, state in enumerate(self.steps(), 1):
            if state["status"] == status:
                return state | {"steps": count}
            if count == within_steps:
                break
        raise AssertionError(f"After {count} steps the status is {state['status']}: {state['problems']}")


def _time(state):
    return state["fleet"] and state["fleet"]["time"]
