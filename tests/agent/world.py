"""A site's units, its agents and a plain aggregator on one fake clock. It shares no code with the guard.

The agents are the real service. Each reaches the same units through a port of its own, as over Modbus.
"""

import collections
import contextlib
import math
from dataclasses import replace

import numpy as np

from bess_agent.agent import Agent
from bess_agent.core import AgentCore
from bess_agent.drivers.device import Fault, new_measurements
from bess_agent.plants.realistic import RealisticPlant
from bess_agent.service import AgentService
from common.bus.messages import ANY_BOOT, CURVE_POINT, Setpoint

STEP_S, HOLD_S, TICK_S = 2.0, 6.0, 0.25
Write = collections.namedtuple("Write", "at_s power_kw")


class Units:
    """Each holds the last setting that reached it, until its timer ends. A `silent` one neither answers nor hears."""

    def __init__(self, site, traits, seed):
        self.plant, count = RealisticPlant(site, seed, traits), len(site.modules)
        self.setting_kw, self.ends_s = np.zeros(count), np.zeros(count)
        self.writer, self.writes = [None] * count, np.zeros(count, int)
        self.silent = np.zeros(count, bool)
        self.shown = self.plant.step(self.setting_kw, 0.0)

    def write(self, i, writer, power_kw, ends_s):
        self.setting_kw[i], self.ends_s[i], self.writer[i] = power_kw, ends_s, writer
        self.writes[i] += 1

    def run(self, now_s):
        self.setting_kw[self.ends_s <= now_s] = 0.0
        self.shown = self.plant.step(self.setting_kw, TICK_S)


class Port:
    """A Device that states the facts which the seam asks for. It finds a unit silent only a step after it fell so."""

    simulated = False

    def __init__(self, world):
        self.world, self.units, self.writes, self.closed = world, world.units, [], False
        count = len(self.units.silent)
        self.measured = new_measurements(count)
        self.seen, self.read_s = self.units.writes.copy(), np.full(count, -math.inf)
        self.sent = [collections.deque() for _ in range(count)]  # (end, power) of each setting that may be in force
        self.owed_zero = np.zeros(count, bool)
        self.told, self.foreign_s = 0, -math.inf  # the count of foreign writes as last read, and when it rose

    def read(self):
        units, now_s = self.units, self.world.now_s
        for i, m in enumerate(self.measured):
            while self.sent[i] and self.sent[i][0][0] <= now_s:
                self.sent[i].popleft()
            if not units.silent[i]:
                if self.owed_zero[i]:
                    self._write(i, 0.0, now_s + HOLD_S, True)
                self._poll(i)
                m["power_kw"], m["soc"] = units.shown[i][:2]
                m["fault"], m["setpoint_kw"], self.read_s[i] = Fault.NONE, units.setting_kw[i], now_s
                self.sent[i] = collections.deque([(units.ends_s[i], units.setting_kw[i])])
            elif now_s > self.read_s[i] + STEP_S:
                m["setpoint_kw"] = max((kw for _, kw in self.sent[i]), key=abs, default=0.0)
                m["fault"], m["soc"], m["power_kw"] = Fault.UNREACHABLE, math.nan, m["power_kw"] * bool(self.sent[i])
            m["age_s"] = min(now_s - self.read_s[i], STEP_S)
        if (foreign := self.measured["foreign_writes"].sum()) > self.told:
            self.told, self.foreign_s = foreign, now_s
        return self.measured

    def apply(self, power_kw, hold_s, yielding=False):
        self.writes.append(Write(self.world.now_s, power_kw.copy()))
        for i, kw in enumerate(power_kw.tolist()):
            self._write(i, kw, self.world.now_s + hold_s, yielding)

    send = apply

    def frequency_hz(self, *_):
        return np.full(3, self.world.hz)

    def close(self):
        self.closed = True

    def _poll(self, i):
        if self.units.writes[i] != self.seen[i]:
            self.measured["foreign_writes"][i] += 1
            self.seen[i] = self.units.writes[i]

    def _write(self, i, kw, ends_s, yielding):
        units = self.units
        self.owed_zero[i] = units.silent[i] and not kw
        if units.silent[i]:
            return
        self._poll(i)
        theirs = units.writer[i] not in (self, None) and units.ends_s[i] > self.world.now_s
        if not (yielding and theirs):
            units.write(i, self, kw, ends_s)
            self.seen[i] = units.writes[i]
            self.sent[i] = collections.deque([(ends_s, kw)])


class Process:
    """One agent, with its link and its state file. A stalled one is not run, and its messages queue up."""

    reasons = ()

    def __init__(self, world, boot):
        self.world, self.boot, self.port = world, boot, Port(world)
        self.inbox, self.heard, self.sent_s = [], [], {}
        self.cut, self.stalled_until_s, self.alive, self.saved, self.busy = False, 0.0, True, False, False
        self.core = AgentCore(world.site, world.settings, STEP_S, boot)
        self.agent = Agent(self.core, self.port, world)
        self.service = AgentService(self.agent, self, self, world)
        self.leaving = self.service.in_service()

    def serve(self):
        if self.alive and not self.busy and self.world.now_s >= self.stalled_until_s:
            self.busy = True
            try:
                self.service.serve()
            except Injected:
                self.exit()
            self.busy = False

    def exit(self):
        self.busy = True
        with contextlib.suppress(Injected):
            self.leaving.close()
        self.alive = False

    def receive(self, until_s):
        messages, self.inbox = self.inbox, []
        self.heard += [(self.world.now_s, message) for message in messages]
        return messages

    def report(self, telemetry):
        self.sent_s[telemetry.number] = self.world.now_s
        if not self.cut:
            self.world.hear(telemetry)

    def announce(self):
        return False

    def watch_for_kill(self):
        pass

    def save_if_due(self, *_):
        pass

    def close(self, *estimator):
        self.saved |= bool(estimator)


class Injected(Exception):
    pass


class World:
    """It is the agents' clock too. The aggregator keeps to one agent for as long as it hears that one."""

    speed = 1.0

    def __init__(self, fleet, traits, seed=0, on_frequency=False):
        self.site, self.settings, self.on_frequency = fleet.sites[0], fleet.settings, on_frequency
        self.now_s, self.units, self.processes = 0.0, Units(self.site, traits, seed), []
        self.request_kw, self.hz, self.paused, self.out, self.sending = 0.0, 50.0, False, (), True
        self.step, self.latest, self.heard_s = 0, None, -math.inf
        self.each_tick = lambda: None

    def __call__(self):
        return self.now_s

    def start(self):
        self.processes.append(Process(self, f"agent{len(self.processes)}"))
        return self.processes[-1]

    def hear(self, telemetry):
        if self.now_s > self.heard_s + HOLD_S or telemetry.agent_boot == self.latest.agent_boot:
            self.latest, self.heard_s = telemetry, self.now_s

    def run(self, seconds):
        until_s = self.now_s + seconds
        while self.now_s < until_s:
            if self.sending and self.now_s % STEP_S == 0:
                self._publish()
            for process in self.processes:
                process.serve()
            self.units.run(self.now_s)
            self.now_s += TICK_S
            self.each_tick()

    @property
    def power_kw(self):
        return self.units.plant.units["power_kw"]

    def _publish(self):
        self.step += 1
        heard = self.now_s <= self.heard_s + HOLD_S
        boot, echo = (self.latest.agent_boot, self.latest.number) if heard else (ANY_BOOT, 0)
        setpoint = Setpoint(
            "aggregator", boot, self.step, 0.0, [], HOLD_S, echo, modules_out=self.out, stop=self.paused
        )
        if not self.paused and self.on_frequency:
            curve = np.array([(49.8, 500.0, 500.0), (50.2, -500.0, -500.0)], CURVE_POINT)
            setpoint = replace(setpoint, curve=curve.tobytes(), autonomy_s=900.0)
        elif not self.paused:
            setpoint.power_kw = self.request_kw
        for process in self.processes if heard or self.paused else ():
            if process.alive and not process.cut:
                process.inbox.append(setpoint)
