"""`regfleet aggregator` in the test's own process, on a clock that never waits, with a broker and sites in memory.

The sites are written from docs/protocol.md, and share no code with the agent.
"""

import collections
import functools
import itertools
import signal

import msgpack
import numpy as np
from click.testing import CliRunner

from common.bus.link import Incoming
from regfleet.cli import main

MODULE = 'chemistry = "lfp", power_kw = 500, energy_kwh = 900, current_a = 650, efficiency = 0.95, cycle_life = 4000'
TOTALS = "seconds throughput_kwh mismatch_kwh loss_kwh aging_usd module_kwh efficient_kwh starts gap_usd"


def pack(**fields):
    return msgpack.packb({"format": 1, **fields})


class Site:
    """It delivers `share` of its setpoint at once."""

    def __init__(self, name):
        self.name, self.alive, self.share, self.limit_kw, self.meter_kwh = name, True, 1.0, 900.0, (700.0, 700.0)
        self.setpoint, self.frequency_hz, self._numbers = {}, 50.0, itertools.count()
        self.stray_kw, self.received, self.reports = 0.0, [], {"stopped": False}  # `reports` overrides its telemetry

    @property
    def power_kw(self):
        if curve := self.setpoint.get("curve"):
            return float(np.interp(self.frequency_hz, *np.frombuffer(curve).reshape(-1, 3).T[:2]))
        return self.share * self.setpoint.get("power_kw", 0.0) + self.stray_kw

    def telemetry(self):
        number, offer = next(self._numbers), np.array([0.0, 0.01, self.limit_kw, 0.02]).tobytes()
        able = {"limit_kw": self.limit_kw, "power_limit_kw": self.limit_kw, "least_kw": 0.0, "offer": offer}
        discharge, charge = (able | {"room_kwh": kwh, "meter_kwh": kwh} for kwh in self.meter_kwh)
        fields = functools.partial(
            pack,
            agent_boot=self.name,
            number=number,
            aggregator_boot=self.setpoint.get("aggregator_boot", ""),
            step=self.setpoint.get("step", -1),
            setpoint_kw=(self.power_kw - self.stray_kw) / self.share,
            expires_in_s=self.setpoint.get("lifetime_s", 0.0),
            power_kw=self.power_kw,
            rated_kw=1000.0,
            energy_kwh=1800.0,
            soc=0.5,
            soc_spread=0.0,
            discharge=discharge,
            charge=charge,
            totals=dict.fromkeys(TOTALS.split(), 0.0) | {"loss_kwh": 0.01 * number},
            modules=b"",
            reasons=[],
            frequency_hz=self.frequency_hz,
            autonomy_s=900.0,
        )
        return fields(**self.reports)


class Rig:
    """`run` takes a generator, which goes on after each fleet telemetry. `step` is the latest of those."""

    speed, connected, connections, broker_expires_s = 1.0, True, 1, None

    def __init__(self, folder, monkeypatch):
        self.folder, self.sites = folder, {name: Site(name) for name in ("north", "south")}
        self.retained, self.replies, self.step = {}, [], None
        self._inbox, self._now_s, self._ids = collections.deque(), 0.0, itertools.count()
        modules = f'modules = [{{name = "a", {MODULE}}}, {{name = "b", {MODULE}}}]'
        sites = "".join(f'[[sites]]\nname = "{name}"\n{modules}\n' for name in self.sites)
        (folder / "fleet.toml").write_text("bid_kw = 1000\n" + sites)
        monkeypatch.chdir(folder)
        monkeypatch.setattr("aggregator.service.Link", lambda *_: self)
        monkeypatch.setattr("regfleet.cli.aggregator.Clock", lambda speed: self)
        monkeypatch.setattr("regfleet.cli.aggregator.Stop", lambda: self)

    def run(self, script, *options):
        self._script, self._ended, self._stopped, self._report_s = script, False, False, self._now_s
        self._inbox = collections.deque(Incoming(topic, payload, True) for topic, payload in self.retained.items())
        for site in self.sites.values():
            site.setpoint = {}
        handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGHUP)}
        try:
            arguments = ["aggregator", "--fleet", "fleet.toml", "--broker", "mqtt://127.0.0.1:1", *map(str, options)]
            return CliRunner().invoke(main, arguments, catch_exceptions=False)
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)

    def play(self, *options):
        """A decorator that runs a script to its end."""

        def decorate(script):
            done = self.run(script(), *options)
            assert (done.exit_code, self._stopped) == (0, True), done.output

        return decorate

    def command(self, action, **fields):
        cited = {"aggregator_boot": self.step["aggregator_boot"], "step": self.step["step"]}
        return pack(**{"id": f"c{next(self._ids)}", "sender": "desk", "action": action} | cited | fields)

    def send(self, payload, topic="operator/command", retained=False):
        self._inbox.append(Incoming(f"regfleet/{topic}", payload, retained))

    def ask(self, action, **fields):
        """Returns the reply, once a step under the command has ended."""
        count = len(self.replies)
        self.send(self.command(action, **fields))
        yield from self.wait(2)
        (reply,) = self.replies[count:]
        return reply

    def wait(self, steps):
        yield from range(steps)

    # The rest stands in for the aggregator's Stop, Clock and Link.

    def __bool__(self):
        if self._ended:
            self._ended = False
            self._stopped = next(self._script, self) is self
        return self._stopped

    def __call__(self):
        return self._now_s

    def real_wait_s(self, until_s):
        return max(until_s - self._now_s, 0.0)

    def poll(self, timeout_s):
        if self._now_s >= self._report_s:
            self._report_s = self._now_s + 1
            for site in self.sites.values():
                if site.alive and not site.setpoint:
                    self.send(site.telemetry(), f"sites/{site.name}/telemetry")
        idle = any(site.alive and not site.setpoint for site in self.sites.values())
        self._now_s += 1e-6 + (0 if self._inbox else min(timeout_s, 1) if idle else timeout_s)
        return [self._inbox.popleft() for _ in range(len(self._inbox))]

    def publish(self, topic, payload, retain=False):
        name, _, kind = topic.removeprefix("regfleet/sites/").partition("/")
        if retain:
            self.retained[topic] = payload
        if kind == "setpoint":
            self.sites[name].received.append(msgpack.unpackb(payload))
        if kind == "setpoint" and (site := self.sites[name]).alive:
            site.setpoint = msgpack.unpackb(payload)
            self.send(site.telemetry(), f"sites/{name}/telemetry")
        elif kind == "aggregator/telemetry":
            self.step, self._ended = msgpack.unpackb(payload), True
        elif kind == "aggregator/reply":
            self.replies.append(msgpack.unpackb(payload))

    def publish_all(self, messages):
        for topic, payload in messages:
            self.publish(topic, payload)

    def close(self):
        pass
