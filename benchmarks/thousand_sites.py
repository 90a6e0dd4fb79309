"""A real aggregator process with 1,000 sites of 30 modules on one broker, in real time.

The sites share this process. Each has a connection of its own, and answers with telemetry recorded from a real agent.
"""

import selectors
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import paho.mqtt.client as mqtt
import psutil

from benchmarks.inputs import FIVE_SITES, shown, site_of
from bess_agent.lock_step import LockStepAgent
from common.bus import wire
from common.bus.curve import power_at
from common.bus.link import Link
from common.bus.messages import FleetTelemetry, Setpoint
from common.bus.topics import Topics
from regfleet.hosting.broker import local_broker

SITES, STEPS, STEP_S = 1000, 15, 2.0
_TOPICS = Topics()
_FREQUENCY_HZ = 49.96


class _RecordedSite:
    def __init__(self, name, port, telemetry):
        self._name, self._telemetry = name, replace(telemetry, agent_boot=name, lock_step=False, reasons=[])
        self._telemetry.frequency_hz, self.answered = _FREQUENCY_HZ, False
        self.client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, name)
        self.client.on_message = self._answer
        self.client.connect("127.0.0.1", port, keepalive=0)
        self.client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.client.subscribe(_TOPICS.setpoint(name))

    def report(self):
        self._telemetry.number += 1
        self.client.publish(_TOPICS.telemetry(self._name), wire.encode(self._telemetry))

    def _answer(self, _client, _data, message):
        setpoint, telemetry = wire.decode(Setpoint, bytes(message.payload)), self._telemetry
        telemetry.aggregator_boot, telemetry.step = setpoint.aggregator_boot, setpoint.step
        power_kw = power_at(setpoint.curve, _FREQUENCY_HZ) if setpoint.curve else setpoint.power_kw
        telemetry.setpoint_kw = telemetry.power_kw = power_kw
        self.answered = True
        self.report()


def _allow_sockets():
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(4 * SITES, hard)), hard))


def _busy_seconds(aggregator, sites, viewer):
    """The aggregator's processor time, on all its threads, for each step in which every site followed."""
    selector, busy, used_s = selectors.DefaultSelector(), [], None
    for site in sites:
        selector.register(site.client.socket(), selectors.EVENT_READ, site.client)
    deadline_s, greet_at_s = time.monotonic() + 120 + STEPS * STEP_S, 0.0
    while len(busy) < STEPS:
        assert aggregator.poll() is None and time.monotonic() < deadline_s, "the sites never all followed"
        if time.monotonic() > greet_at_s:
            greet_at_s = time.monotonic() + STEP_S
            for site in sites:
                if not site.answered:
                    site.report()
        for key, _ in selector.select(0.01):
            key.data.loop_read()
            key.data.loop_write()  # paho only queues what a callback publishes
        for message in viewer.poll(0):
            step = wire.decode(FleetTelemetry, message.payload)
            now_s = sum(aggregator.cpu_times()[:2])
            if used_s is not None and all(view.health == "ok" and not view.estimated for view in step.sites.values()):
                assert abs(step.delivered_kw - step.target_kw) < 1e-3 * step.bid_kw
                busy.append(now_s - used_s)
            used_s = now_s
    return busy


def _mean_busy_s(*selling):
    recorded = [LockStepAgent(site_of(30, seed=seed), FIVE_SITES.settings, STEP_S, "b").latest for seed in range(50)]
    names = [f"s{number}" for number in range(SITES)]
    with local_broker() as endpoint, tempfile.TemporaryDirectory() as folder:
        fleet = Path(folder, "fleet.toml")
        fleet.write_text(f"bid_kw = {1200 * SITES}\n" + "".join(f'[[sites]]\nname = "{name}"\n' for name in names))
        viewer = Link(endpoint, "viewer", [_TOPICS.aggregator_telemetry])
        while not viewer.connected:  # first, since select() cannot watch a socket numbered above 1,023
            viewer.poll(0.1)
        sites = [_RecordedSite(name, endpoint.port, recorded[i % len(recorded)]) for i, name in enumerate(names)]
        options = ["--fleet", fleet, "--broker", str(endpoint), *selling, "--out", folder]
        aggregator = psutil.Popen([sys.executable, "-m", "regfleet", "aggregator", *options], stderr=subprocess.DEVNULL)
        try:
            return statistics.mean(_busy_seconds(aggregator, sites, viewer))
        finally:
            aggregator.kill()
            aggregator.wait()
            viewer.close()
            for site in sites:
                site.client.socket().close()


def measure():
    _allow_sockets()
    for product, options in (("regd", ["--signal", "synthetic"]), ("fcr", [])):
        busy_s = _mean_busy_s("--product", product, *options)
        what = f"share of a 2 s step that the aggregator uses for 1,000 sites, {product} ({shown(busy_s)})"
        yield what, busy_s / STEP_S, "< 0.2"
