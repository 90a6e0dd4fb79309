"""An agent's core on the realistic plant, timed as it is live, with the true power sampled between its steps."""

import collections
import math

import numpy as np

from bess_agent.agent import Agent
from bess_agent.core import AgentCore
from bess_agent.plants.plant import PlantDevice
from bess_agent.plants.realistic import RealisticPlant
from bess_agent.plants.traits import Traits
from common.bus.messages import Setpoint
from common.bus.reasons import HEALTH_STATES
from tests.support.builders import fleet_of

STEP_S, SAMPLES = 2.0, 4
RACK = {"power_kw": 100, "energy_kwh": 150, "current_a": 140}
ACCUSATIONS = {"module_tapering", "setpoint_not_applied", "power_wrong_sign", "power_beyond_rating", "power_unexpected"}


class Spoiled(PlantDevice):
    """`meter` may change each measurement on its way out, and `wire` gives the commands that reach the plant."""

    meter = wire = None

    def read(self):
        measured = super().read().copy()
        if self.meter:
            self.meter(measured)
        return measured

    def apply(self, power_kw, hold_s, yielding=False):
        super().apply(np.array(self.wire(power_kw.copy()), float) if self.wire else power_kw, hold_s)

    send = apply


class SlowSite:
    """A rack of 100 kW for each of `traits`. `device` can be spoiled, and `units` is the plant's truth."""

    def __init__(self, traits, strategy="marginal", modules=None, seed=0, max_power_kw=None, **settings):
        modules = [RACK | changes for changes in modules or [{}] * len(traits)]
        limit = {"s0": {"max_power_kw": max_power_kw}} if max_power_kw else None
        self.fleet = fleet_of(modules, site_changes=limit, strategy=strategy, table_step=0.1, horizon=3, **settings)
        self.site, self.now_s, self.out = self.fleet.sites[0], 0.0, ()
        plant = RealisticPlant(self.site, seed, traits)
        self.units, self.device = plant.units, Spoiled(self.site, plant, lambda: self.now_s)
        self.reasons = collections.Counter()
        # A row for each sample.
        self.module_kw, self.command_kw, self.soc = [], [], []
        self.boot()

    def boot(self, state=None):
        self.core = AgentCore(self.site, self.fleet.settings, STEP_S, "agent")
        if state:
            state.restore(self.core.estimator)
        self.agent, self.estimator = Agent(self.core, self.device, lambda: self.now_s), self.core.estimator
        self.agent.observe()
        self.telemetry = self.agent.telemetry()

    def run(self, requests_kw):
        """Returns the site's true power, with a row for each step and a column for each sample."""
        first = len(self.module_kw)
        for request_kw in requests_kw:
            self.agent.observe()
            self.hear(request_kw)
            self.agent.dispatch()
            for sample in range(SAMPLES):
                self.wait(STEP_S / SAMPLES / 2)
                self._sample()
                if not sample:
                    self.agent.observe()
                    self.telemetry = self.agent.telemetry()
                    self.reasons.update(self.telemetry.reasons)
                self.wait(STEP_S / SAMPLES / 2)
        return np.sum(self.module_kw[first:], axis=1).reshape(-1, SAMPLES)

    def hold(self, request_kw, seconds):
        return self.run([request_kw] * round(seconds / STEP_S))

    def hear(self, request_kw):
        """A request of None is a stop."""
        step, echo = self.core.follower.step + 1, self.telemetry.number
        setpoint = Setpoint("aggregator", "agent", step, float(request_kw or 0), [], 6.0, echo, modules_out=self.out)
        setpoint.stop = request_kw is None
        assert self.core.follower.accept(setpoint, self.now_s)

    def tick(self, request_kw, seconds):
        """One dispatch of a fast loop. Returns the true power at its end."""
        self.agent.observe()
        self.agent.dispatch(request_kw, wait=False)
        self.wait(seconds)
        return self.units["power_kw"].sum()

    def wait(self, seconds):
        self.now_s += seconds
        PlantDevice.read(self.device)

    def accused(self):
        return {reason: count for reason, count in self.reasons.items() if reason in ACCUSATIONS}

    def states(self):
        return [HEALTH_STATES[state] for state in self.telemetry.module_health]

    def _sample(self):
        self.module_kw.append(self.units["power_kw"].copy())
        self.command_kw.append(self.agent.guard.command_kw.copy())
        self.soc.append(self.units["soc"].copy())


def random_traits(rng):
    ramps = rng.random() < 0.25
    return Traits(
        dead_time_s=rng.uniform(0, 4),
        lag_s=0 if ramps or rng.random() < 0.2 else rng.uniform(0, 4),
        ramp_share_per_s=1 / rng.uniform(2, 12) if ramps else math.inf,
        wake_s=rng.uniform(2, 6) * (rng.random() < 0.2),
        control_error_share=rng.uniform(-0.01, 0.01),
        meter_delay_s=rng.uniform(0, 2),
        meter_gain=rng.uniform(0.995, 1.005),
        meter_noise_share=rng.choice([0, 0.002, 0.01]),
        soc_step=rng.choice([0, 0.001, 0.01]),
        standby_share=0.002,
        capacity_factor=rng.uniform(0.98, 1.02),
    )


def wander(seed, steps, size_kw):
    """A request that moves about as briskly as RegD, with a sudden change now and then."""
    rng, value, slope, values = np.random.default_rng(seed), 0.0, 0.0, []
    for _ in range(steps):
        slope = 0.8 * slope + rng.normal(0, 0.025) - 0.01 * value
        value = np.clip(value + slope + rng.normal(0, 0.4) * (rng.random() < 0.03), -1, 1)
        values.append(value * size_kw)
    return np.array(values)


def delay_error_kw(traits, requests_kw):
    """The mean error of racks with these traits that are simply handed equal shares."""
    plant, errors_kw = RealisticPlant(fleet_of([RACK] * len(traits)).sites[0], 0, traits), []
    for request_kw in requests_kw:
        for sample in range(2 * SAMPLES):
            plant.step([request_kw / len(traits) or 1e-9] * len(traits), STEP_S / SAMPLES / 2)
            if sample % 2 == 0:
                errors_kw.append(abs(plant.units["power_kw"].sum() - request_kw))
    return np.mean(errors_kw)
