"""An agent's core on the realistic plant, timed as it is live, with the true power sampled between its steps."""

import collections

import numpy as np

from bess_agent.core import AgentCore
from bess_agent.plants.plant import PlantDevice
from bess_agent.plants.realistic import RealisticPlant
from common.bus.messages import Setpoint
from tests.support.builders import fleet_of

STEP_S, SAMPLES = 2.0, 4
RACK = {"power_kw": 100, "energy_kwh": 150, "current_a": 140}
ACCUSATIONS = {"module_tapering", "setpoint_not_applied", "power_wrong_sign", "power_beyond_rating"}


class SlowSite:
    """A rack of 100 kW for each of `traits`. `meter` may spoil the measurements, and `units` is the plant's truth."""

    def __init__(self, traits, strategy="marginal", modules=None, seed=0, max_power_kw=None, **settings):
        modules = [RACK | changes for changes in modules or [{}] * len(traits)]
        limit = {"s0": {"max_power_kw": max_power_kw}} if max_power_kw else None
        self.fleet = fleet_of(modules, site_changes=limit, strategy=strategy, table_step=0.1, horizon=3, **settings)
        self.site, self.now_s, self.meter, self.out = self.fleet.sites[0], 0.0, None, ()
        plant = RealisticPlant(self.site, seed, traits)
        self.units, self._device = plant.units, PlantDevice(self.site, plant, lambda: self.now_s)
        self.reasons = collections.Counter()
        # A row for each sample.
        self.module_kw, self.command_kw, self.soc = [], [], []
        self.boot()

    def boot(self, state=None):
        self.core = AgentCore(self.site, self.fleet.settings, STEP_S, "agent")
        if state:
            state.restore(self.core.ledger)
        self.modules = self.core.ledger.modules
        self._observe()
        self.telemetry = self.core.telemetry(self.now_s)

    def run(self, requests_kw):
        """Returns the site's true power, with a row for each step and a column for each sample."""
        first = len(self.module_kw)
        for request_kw in requests_kw:
            self._observe()
            self.hear(request_kw)
            self._device.apply(self.core.dispatch(self.now_s), self.core.hold_s)
            for sample in range(SAMPLES):
                self.wait(STEP_S / SAMPLES / 2)
                self._sample()
                if not sample:
                    self._observe()
                    self.telemetry = self.core.telemetry(self.now_s)
                    self.reasons.update(self.telemetry.reasons)
                self.wait(STEP_S / SAMPLES / 2)
        return np.sum(self.module_kw[first:], axis=1).reshape(-1, SAMPLES)

    def hold(self, request_kw, seconds):
        return self.run([request_kw] * round(seconds / STEP_S))

    def hear(self, request_kw):
        step, echo = self.core.follower.step + 1, self.telemetry.number
        setpoint = Setpoint("aggregator", "agent", step, float(request_kw), [], 6.0, echo, modules_out=self.out)
        assert self.core.follower.accept(setpoint, self.now_s)

    def tick(self, request_kw, seconds):
        """One dispatch of a fast loop. Returns the true power at its end."""
        self._observe()
        self._device.send(self.core.dispatch(self.now_s, request_kw), self.core.hold_s)
        self.wait(seconds)
        return self.units["power_kw"].sum()

    def wait(self, seconds):
        self.now_s += seconds
        self._device.read()

    def accused(self):
        return {reason: count for reason, count in self.reasons.items() if reason in ACCUSATIONS}

    def _observe(self):
        measured = self._device.read().copy()
        if self.meter:
            self.meter(measured)
        self.core.observe(measured, self.now_s)

    def _sample(self):
        self.module_kw.append(self.units["power_kw"].copy())
        self.command_kw.append(self.core.command_kw.copy())
        self.soc.append(self.units["soc"].copy())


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
