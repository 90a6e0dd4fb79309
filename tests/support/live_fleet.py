"""A live fleet to inflict faults on: Mosquitto, an aggregator and five agents as processes, and SunSpec units.

The units live in the test's process, so their true power is known whatever the agents say or suffer.
They are the realistic plant's. With LIVE_PLANT=ideal they answer at once, and every step must meet its own target.
"""

import collections
import contextlib
import math
import os
import queue
import subprocess
import threading
import time
from dataclasses import dataclass

from bess_agent.sunspec.simulator import SunSpecSimulator
from common.bus import wire
from common.bus.link import Link
from common.bus.messages import FleetTelemetry, Telemetry
from common.bus.topics import Topics
from regfleet.hosting.broker import running_broker
from tests.support.builders import fleet_of
from tests.support.programs import REGFLEET, program, wait_until
from tests.support.proxy import Proxy

SITES = ["s0", "s1", "s2", "s3", "s4"]
BID_KW = 200
PLANT = os.environ.get("LIVE_PLANT", "realistic")
# The slowest unit settles in 14 s. One that stands at its SoC bound goes on drawing its standby.
RESPONSE_STEPS, _WIGGLE, _STANDBY_SOC = (7, 0.002, 0.005) if PLANT == "realistic" else (0, 0.05, 0.0)
TOLERANCE_KW = (0.04 if RESPONSE_STEPS else 0.01) * BID_KW
# The large modules of four sites can carry the bid. The small one is cheap to wear, and soon meets its SoC bounds.
MODULES = [{"energy_kwh": 900}, {"energy_kwh": 3, "cycle_life": 400_000, "soc": 0.15}]
_HALF_WAVE = 150


def signal_at(index):
    """Never near zero, and never the same as in the last step, so that a stale setpoint shows."""
    return (0.75 + _WIGGLE * (index * 3 % 7 - 3)) * (-1) ** (index // _HALF_WAVE)


@dataclass
class Step:
    began_s: float
    ended_s: float
    error_kw: float  # the worst at the devices, from the nearest target of the last response time
    overview: FleetTelemetry


class LiveFleet(contextlib.ExitStack):
    def __init__(self, folder, speed):
        super().__init__()
        program("mosquitto")
        self.folder, self.speed, self.step_s, self.topics = folder, speed, 2 / speed, Topics()
        self.processes, self.steps, self.telemetry, self.broken_limits = {}, [], {}, []
        self.setpoints = collections.deque(maxlen=200)
        self._samples, self._outbox, self._done = collections.deque(maxlen=5000), queue.Queue(), threading.Event()
        self._port = 0

    def launch(self):
        fleet = fleet_of(*[MODULES] * 5, bid_kw=BID_KW)
        self.devices = self.enter_context(SunSpecSimulator(fleet, speed=self.speed, plant=PLANT))
        self.devices.write_fleet(self.folder / "fleet.toml")
        rows = (f"{i // 1800:02}:{i // 30 % 60:02}:{i % 30 * 2:02},{signal_at(i):.3f}\n" for i in range(43_200))
        (self.folder / "signal.csv").write_text("time,signal\n" + "".join(rows))
        self.start("broker")
        self.proxies = {name: self.enter_context(contextlib.closing(Proxy(self._port))) for name in SITES}
        watcher = threading.Thread(target=self._watch)
        watcher.start()
        self.callback(watcher.join)
        self.callback(self._done.set)
        for name in [*SITES[:2], "aggregator", *SITES[2:]]:
            self.start(name)
        self.settle()
        return self

    def start(self, name):
        """`s1` is that site's agent. A name that ends in `-twin` is a second process, with a folder of its own."""
        if name == "broker":
            broker = self.enter_context(running_broker("mosquitto", port=self._port))
            self.endpoint, self._port, self.processes[name] = broker.endpoint, broker.endpoint.port, broker.process
            return
        role = name.removesuffix("-twin")
        if role == "aggregator":
            arguments = ["aggregator", "--signal", "signal.csv", "--out", name, "--broker", self.endpoint]
        else:
            arguments = ["agent", "--site", role, "--state", name, "--device", "sunspec"]
            arguments += ["--broker", self.proxies[role].url]
        command = [*REGFLEET, *map(str, [*arguments, "--fleet", "fleet.toml", "--speed", self.speed])]
        with (self.folder / f"{name}.log").open("ab") as log:
            process = self.processes[name] = subprocess.Popen(command, cwd=self.folder, stderr=log)
        self.callback(process.wait)
        self.callback(process.kill)

    def kill(self, name):
        self.processes[name].kill()
        self.processes[name].wait()

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def publish(self, topic, payload, retain=False):
        self._outbox.put((topic, payload, retain))

    def wait_steps(self, count):
        time.sleep(count * self.step_s)

    def next_steps(self, count):
        """The next steps that the aggregator finishes."""
        first = len(self.steps)
        wait_until(lambda: len(self.steps) >= first + count, 120, "the aggregator's steps")
        return self.steps[first : first + count]

    def settle(self):
        """Wait until every site follows and the devices track."""

        def settled():
            return all(
                step.error_kw < TOLERANCE_KW and all(follows(view) for view in step.overview.sites.values())
                for step in self.next_steps(2)
            )

        wait_until(settled, 120, "all sites to track")

    def steps_to_track(self, since_s, watch=8 + RESPONSE_STEPS):
        """How many steps after `since_s` the last step that missed its target ended."""
        wait_until(lambda: self.steps[-1].ended_s > since_s + watch * self.step_s, 120, "the aggregator's steps")
        later = [step for step in self.steps if step.ended_s > since_s]
        missed_s = [step.ended_s for step in later if step.error_kw >= TOLERANCE_KW]
        return (max([since_s, later[0].began_s, *missed_s]) - since_s) / self.step_s

    def steps_to_zero(self, since_s, watch=6):
        """How many steps after `since_s` any unit was last told to run."""
        wait_until(lambda: self._samples[-1][0] > since_s + watch * self.step_s, 120, "the meter")
        return (max([since_s, *(at_s for at_s, _, running in list(self._samples) if running)]) - since_s) / self.step_s

    def _watch(self):
        topics = self.topics
        wanted = [topics.aggregator_telemetry, topics.telemetry("+"), topics.setpoint("+")]
        with contextlib.closing(Link(self.endpoint, "watcher", wanted, retry_s=0.02, quiet=True)) as link:
            while not self._done.is_set():
                if not self._samples or time.monotonic() - self._samples[-1][0] > self.step_s / 12:
                    self._measure()
                while not self._outbox.empty():
                    link.publish(*self._outbox.get())
                for message in link.poll(self.step_s / 10):
                    with contextlib.suppress(wire.BadMessage):
                        self._hear(message)

    def _measure(self):
        units = [unit for site in self.devices.units.values() for unit in site]
        powers_kw = [unit.power_kw for unit in units]
        self._samples.append((time.monotonic(), sum(powers_kw), any(unit.setpoint_kw for unit in units)))
        for unit in units:
            # What it is told counts, since a unit that limits itself would hide a bad command.
            module, told_kw, soc = unit.module, unit.setpoint_kw, unit.soc
            cell_kw = module.current_a * (module.k0_v + module.k1_v * soc) / 1000
            if not (
                -1.06 * cell_kw <= told_kw <= 0.96 * cell_kw and module.soc_min - _STANDBY_SOC < soc < module.soc_max
            ):
                self.broken_limits.append((module.name, told_kw, soc))

    def _hear(self, message):
        site, kind = self.topics.site_of(message.topic)
        if kind == "setpoint":
            self.setpoints.append((message.topic, message.payload))
        elif kind == "telemetry":
            self.telemetry[site] = wire.decode(Telemetry, message.payload)
        else:
            # This message marks the end of a step, and follows the setpoints of the next.
            overview, now_s = wire.decode(FleetTelemetry, message.payload), time.monotonic()
            hours, minutes, seconds = map(int, overview.time[-8:].split(":"))
            index = 1800 * hours + 30 * minutes + seconds // 2
            # A ramp takes two response times over a reversal.
            targets_kw = [BID_KW * signal_at(max(index - back, 0)) for back in range(2 * RESPONSE_STEPS + 1)]
            # Every sample counts, from when the step's setpoints have arrived until the next ones may have.
            samples = list(self._samples)[-20:]
            powers_kw = [kw for at_s, kw, _ in samples if 0.2 < (now_s - at_s) / self.step_s < 0.7] or [math.inf]
            error_kw = max(max(powers_kw) - max(targets_kw), min(targets_kw) - min(powers_kw), 0.0)
            self.steps.append(Step(now_s - self.step_s, now_s, error_kw, overview))


def follows(view):
    return view.health in ("ok", "degraded") and not {"not_following", "no_setpoint"} & set(view.reasons)
