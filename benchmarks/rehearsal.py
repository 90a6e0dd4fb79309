"""A fleet that answers frequency: a broker, an aggregator and agents as processes, and SunSpec units in this one."""

import contextlib
import subprocess
import sys
import time

import numpy as np

from bess_agent.sunspec.simulator import SunSpecSimulator
from common.bus import wire
from common.bus.link import Link
from common.bus.messages import FleetTelemetry
from common.bus.topics import Topics
from common.markets.catalog import product_named
from common.markets.trace import Ticks, Trace
from regfleet.hosting.broker import running_broker


class Rehearsal(contextlib.ExitStack):
    """The units follow their setpoints `response_s` late. Every clock runs `speed` times faster than real time."""

    def __init__(self, fleet, folder, response_s=0.2, speed=1.0, aggregator_options=()):
        super().__init__()
        self.fleet, self.folder, self.speed, self.processes = fleet, folder, speed, {}
        self._response_s, self._port, self._aggregator = response_s, 0, ["aggregator", *aggregator_options]

    def launch(self):
        self.devices = self.enter_context(SunSpecSimulator(self.fleet, speed=self.speed, response_s=self._response_s))
        self.devices.write_fleet(self.folder / "fleet.toml")
        for name in ("broker", "aggregator", *self.devices.units):
            self.start(name)
        self.wait_for_all()
        return self

    def start(self, name):
        if name == "broker":
            broker = self.enter_context(running_broker(port=self._port))
            self.endpoint, self._port, self.processes[name] = broker.endpoint, broker.endpoint.port, broker.process
            return
        role = self._aggregator if name == "aggregator" else ["agent", "--site", name, "--device", "sunspec"]
        options = ["--out" if name == "aggregator" else "--state", name, "--fleet", "fleet.toml"]
        options += ["--broker", str(self.endpoint), "--speed", str(self.speed)]
        with (self.folder / f"{name}.log").open("ab") as log:
            command = [sys.executable, "-m", "regfleet", *role, *options]
            process = self.processes[name] = subprocess.Popen(command, cwd=self.folder, stderr=log)
        self.callback(process.wait)
        self.callback(process.kill)

    def kill(self, name):
        self.processes[name].kill()
        self.processes[name].wait()

    def wait_for(self, condition, steps=1, timeout_s=120):
        """The fleet's telemetry, once it has met the condition for this many steps on end."""
        deadline_s, met, latest = time.monotonic() + timeout_s, 0, None
        link = Link(self.endpoint, "viewer", [Topics().aggregator_telemetry], retry_s=0.05, quiet=True)
        with contextlib.closing(link):
            while met < steps:
                assert time.monotonic() < deadline_s, f"The fleet stayed at {latest}"
                for message in link.poll(0.1):
                    latest = wire.decode(FleetTelemetry, message.payload)
                    met = met + 1 if condition(latest) else 0
        return latest

    def wait_for_all(self):
        self.wait_for(lambda step: all(site.health == "ok" and not site.estimated for site in step.sites.values()), 2)

    def play(self, recording, events=(), every_s=0.025):
        """The trace of the units' true power. Each event is a time in the recording and a function to call then."""
        grid = self.devices.grid
        grid.hold(recording.hz[0])
        time.sleep(3 / self.speed)
        grid.play(recording)
        with self.devices.watch(every_s / self.speed) as trace:
            for at_s, happen in [*events, ((len(recording) - 1) * recording.step_s, lambda: None)]:
                time.sleep(max(at_s - grid.played_s, 0.0) / self.speed)
                happen()
        return trace

    def error(self, trace):
        """NESO's E of a trace that is too short to hold a trade."""
        time_s = np.arange(trace.played_s[0], trace.played_s[-1])
        zeros, unknown = np.zeros(len(time_s)), np.full(len(time_s), np.nan)
        ticks = Ticks(trace.played_s, trace.hz, trace.power_kw)
        steps = Trace(1.0, time_s, zeros + self.fleet.bid_kw, *[zeros] * 4, zeros + 50, *[unknown] * 3, ticks)
        product = product_named(self.fleet.settings.product, self.fleet.settings)
        return product.compliance(product.judge(steps))["error"]
