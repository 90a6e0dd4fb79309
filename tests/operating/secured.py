"""Real processes on Mosquitto with TLS and an ACL. The SunSpec units live in the test, which measures their power."""

import contextlib
import json
import subprocess
import threading
import time

from bess_agent.sunspec.simulator import SunSpecSimulator
from common.bus import wire
from common.bus.endpoint import parse_endpoint
from common.bus.link import Link
from common.bus.messages import FleetTelemetry
from common.bus.topics import Topics
from tests.support.mosquitto import mosquitto
from tests.support.programs import REGFLEET, run_regfleet, wait_until


class SecuredFleet(contextlib.ExitStack):
    """The signal is always 0.5. `commands_s` has the time at which the broker carried each new command."""

    def __init__(self, folder, speed, plant="ideal"):
        super().__init__()
        self.folder, self.speed, self.step_s, self._plant = folder, speed, 2 / speed, plant
        self.processes, self.steps, self.samples, self.commands_s = {}, [], [], {}

    def launch(self, fleet, configuration):
        self.units = self.enter_context(SunSpecSimulator(fleet, speed=self.speed, plant=self._plant))
        self.units.write_fleet(self.folder / "fleet.toml")
        self.url = f"mqtts://127.0.0.1:{self.enter_context(mosquitto(self.folder, configuration))}"
        done = threading.Event()
        watcher = threading.Thread(target=self._watch, args=[done])
        watcher.start()
        self.callback(watcher.join)
        self.callback(done.set)
        for site in fleet.sites:
            self.start(
                site.name, f"sites/{site.name}", "agent", "--site", site.name, "--device", "sunspec", "--state", "state"
            )
        return self

    def start(self, name, role, *arguments):
        arguments = [*arguments, *self._link(role), "--fleet", "fleet.toml", "--speed", self.speed]
        with (self.folder / f"{name}.log").open("ab") as log:
            process = subprocess.Popen([*REGFLEET, *map(str, arguments)], cwd=self.folder, stderr=log)
        self.callback(process.wait)
        self.callback(process.kill)
        self.processes[name] = process

    def start_aggregator(self, name):
        self.start(name, "aggregator", "aggregator", "--out", name)

    def ctl(self, *arguments, role="operator"):
        return run_regfleet("ctl", *self._link(role), *arguments)

    def status(self):
        return json.loads(self.ctl("status", "--json", "--timeout-s", 60).stdout)

    def await_step(self, condition):
        first = len(self.steps)
        return wait_until(lambda: next(filter(condition, self.steps[first:]), None), 180, "such a step")

    def steps_until(self, condition, since_s, watch=6):
        """How many steps after `since_s` the units' powers last failed the condition."""
        wait_until(lambda: self.samples[-1][0] > since_s + watch * self.step_s)
        failed_s = [at_s for at_s, powers_kw in list(self.samples) if at_s > since_s and not condition(powers_kw)]
        return (max(failed_s, default=since_s) - since_s) / self.step_s

    def _files(self, role):
        return [self.folder / "certs" / role / name for name in ("ca.crt", "cert.pem", "key.pem")]

    def _link(self, role):
        ca, cert, key = self._files(role)
        return ["--broker", self.url, "--ca-file", ca, "--cert-file", cert, "--key-file", key]

    def _watch(self, done):
        topics = Topics()
        viewer = Link(
            parse_endpoint(self.url, *self._files("viewer")), "viewer", [topics.aggregator_telemetry, topics.command]
        )
        gateway = Link(parse_endpoint(self.url, *self._files("gateway")), "gateway", [])
        with contextlib.closing(viewer), contextlib.closing(gateway):
            while not done.is_set():
                if len(self.samples) % 4 == 0:
                    gateway.publish(topics.signal, b"0.5")
                gateway.poll(0)
                for message in viewer.poll(self.step_s / 10):
                    if message.topic == topics.command:
                        self.commands_s.setdefault(message.payload, time.monotonic())
                    else:
                        self.steps.append(wire.decode(FleetTelemetry, message.payload))
                units = {f"{site}/{unit.module.name}": unit for site, own in self.units.units.items() for unit in own}
                self.samples.append((time.monotonic(), {name: unit.power_kw for name, unit in units.items()}))
