"""The aggregator gives a site its response time before it holds anything against it."""

import math

import numpy as np
import pytest

from aggregator.core import AggregatorCore
from bess_agent.lock_step import LockStepAgent
from bess_agent.plants.realistic import RealisticPlant
from bess_agent.plants.traits import Traits
from tests.agent.slow_site import RACK, wander
from tests.support.builders import fleet_of

SLOW = Traits(dead_time_s=1.5, lag_s=3.5, meter_delay_s=1, meter_noise_share=0.003)


class Bench:
    """Three sites of two racks. The first delivers at most `most_kw`, and hides that from its own agent."""

    def __init__(self, traits, states_response=True):
        fleet = fleet_of(*[[RACK] * 2] * 3, bid_kw=400, strategy="power-share")
        self.core = AggregatorCore([site.name for site in fleet.sites], fleet.settings, 400, 2.0, "first")
        self.agents = {
            site.name: LockStepAgent(site, fleet.settings, 2.0, "one", lambda own: RealisticPlant(own, 0, [traits] * 2))
            for site in fleet.sites
        }
        self.most_kw, self.now_s, self.derated_steps, self._states_response = math.inf, 0.0, 0, states_response
        self.modules_out = ()
        for name, agent in self.agents.items():
            self._hear(name, agent.latest)

    def run(self, signal):
        delivered_kw = []
        for value in signal:
            setpoints = self.core.begin_step(value, self.now_s, self.now_s)
            setpoints["s0"].power_kw = min(setpoints["s0"].power_kw, self.most_kw)
            setpoints["s0"].modules_out = self.modules_out
            self.now_s += 2
            for name, setpoint in setpoints.items():
                self._hear(name, self.agents[name].answer(setpoint))
            delivered_kw.append(self.core.end_step().delivered_kw)
            self.derated_steps += any(site.delivery.derated_sign for site in self.core.sites.values())
        return np.array(delivered_kw)

    def _hear(self, name, telemetry):
        telemetry.response_s = telemetry.response_s if self._states_response else None
        self.core.sites[name].hear(telemetry, self.now_s)

    def view(self, name="s0"):
        return self.core.sites[name].view(0.0, False, self.now_s)


@pytest.mark.parametrize("states_response", [True, False])
@pytest.mark.parametrize(
    "traits", [SLOW, Traits(dead_time_s=5), Traits(ramp_share_per_s=0.09), Traits(meter_noise_share=0.01)]
)
def test_a_slow_or_noisy_site_is_never_derated(traits, states_response):
    bench = Bench(traits, states_response)
    bench.run([*[1.0] * 20, *[-1.0] * 20, *wander(0, 200, 1), *[0.5] * 60])
    assert bench.derated_steps == 0


@pytest.mark.parametrize("states_response", [True, False])
@pytest.mark.parametrize(("traits", "response_steps"), [(Traits(), 0), (SLOW, 7)])
def test_a_site_that_falls_short_is_made_up_for_and_taken_back(traits, response_steps, states_response):
    bench = Bench(traits, states_response)
    bench.run([*wander(0, 100, 1), *[0.9] * 20])
    bench.most_kw = 40
    # The site's response time passes before it is judged, and then the others take theirs.
    assert bench.run([0.9] * 100)[2 * response_steps + 3 :] == pytest.approx(360, abs=0.04 * 360)
    assert (bench.view().health, bench.view().reasons) == ("degraded", ["under_delivering"])
    bench.most_kw = math.inf
    assert bench.run([0.9] * 150) == pytest.approx(360, abs=0.04 * 360)
    assert (bench.view().health, bench.view().setpoint_kw) == ("ok", pytest.approx(120))


def test_a_site_with_a_module_out_is_sound():
    bench = Bench(SLOW)
    bench.run(wander(0, 60, 1))
    bench.run([0.9] * 20)
    bench.modules_out = ("m0",)
    assert bench.run([0.9] * 30) == pytest.approx(360, abs=0.06 * 360)
    assert (bench.view().health, bench.view().reasons, bench.derated_steps) == ("ok", ["module_out"], 0)
