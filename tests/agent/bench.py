"""An agent on a fake clock, with a device whose readings the test sets."""

from dataclasses import replace

import numpy as np

from bess_agent.agent import Agent
from bess_agent.core import AgentCore
from bess_agent.drivers.device import Fault, new_measurements
from common.bus import wire
from common.bus.messages import Setpoint, Telemetry
from common.bus.reasons import HEALTH_STATES
from tests.support.builders import fleet_of


class Bench:
    """It is the device too. Modules of 60 kW deliver at once, up to `most_kw`. `writes` has them all."""

    simulated = True

    def __init__(self, strategy="marginal", soc=(0.5, 0.5, 0.5), module=None, site=None, **settings):
        modules = [{"dead_time_s": 0.0} if module is None else module] * len(soc)
        fleet = fleet_of(modules, site_changes={"s0": site or {}}, strategy=strategy, table_step=0.1, **settings)
        self.now_s, self.step, self.writes = 0.0, 0, []
        self.measured = new_measurements(len(soc))
        self.measured["soc"], self.measured["energy_kwh"] = soc, 90
        self.most_kw = np.full(len(soc), np.inf)
        self.core = AgentCore(fleet.sites[0], fleet.settings, 2.0, "agent")
        self.agent = Agent(self.core, self, lambda: self.now_s)
        self.idle(0)

    def read(self):
        return self.measured

    def apply(self, power_kw, hold_s, yielding=False):
        self.writes.append((power_kw.tolist(), hold_s, yielding))
        sound = self.measured["fault"] == Fault.NONE
        self.measured["power_kw"][sound] = np.clip(power_kw, -self.most_kw, self.most_kw)[sound]

    send = apply

    def setpoint(self, power_kw, **changes):
        self.step += 1
        sent = Setpoint("first", "agent", self.step, power_kw, [], 6.0, self.telemetry.number, stop=False)
        return replace(sent, **changes)

    def offer(self, setpoint):
        return self.core.follower.accept(setpoint, self.now_s)

    def ask(self, power_kw, **changes):
        """A step later, a setpoint comes. Returns the commands."""
        self.now_s += 2
        assert self.offer(self.setpoint(power_kw, **changes))
        return self.idle(0)

    def idle(self, seconds=2):
        self.now_s += seconds
        self.agent.observe()
        self.agent.dispatch()
        self.agent.observe()
        self.telemetry = wire.decode(Telemetry, wire.encode(self.agent.telemetry()))
        return self.agent.guard.command_kw.copy()

    def states(self):
        return [HEALTH_STATES[state] for state in self.telemetry.module_health]
