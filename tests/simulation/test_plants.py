"""The Plant seam, and the realistic plant against closed forms."""

import json
import math

import numpy as np
import pytest

import regfleet
from bess_agent.plants.realistic import RealisticPlant
from bess_agent.plants.traits import Traits, draw_traits
from tests.support.builders import fleet_of, site_of
from tests.support.programs import run_regfleet


def response(traits, seconds=12, step_s=0.5, command_kw=30.0):
    """The time, the true power and the metered power after a step."""
    plant, rows = RealisticPlant(site_of({}), traits=[traits]), []
    for time_s in np.arange(1, seconds / step_s + 1) * step_s:
        (reading,) = plant.step([command_kw], step_s)
        rows.append((time_s, plant.units["power_kw"][0], reading.power_kw))
    return np.array(rows).T


@pytest.mark.parametrize("step_s", [0.1, 0.5, 2.0])
def test_dead_time_lag_and_meter_delay_follow_their_closed_form_at_any_step(step_s):
    time_s, true_kw, metered_kw = response(Traits(dead_time_s=1.3, lag_s=2.0, meter_delay_s=0.4), step_s=step_s)
    assert true_kw == pytest.approx(30 * (1 - np.exp(-np.maximum(time_s - 1.3, 0) / 2)), abs=1e-6)
    assert metered_kw == pytest.approx(30 * (1 - np.exp(-np.maximum(time_s - 1.7, 0) / 2)), abs=1e-6)


def test_a_module_wakes_and_then_ramps():
    time_s, true_kw, _ = response(Traits(dead_time_s=1, wake_s=3, ramp_share_per_s=0.1), command_kw=-30.0)
    assert true_kw == pytest.approx(-np.clip(6 * (time_s - 4), 0, 30), abs=1e-6)


def test_energy_is_conserved():
    plant, rng = RealisticPlant(site_of({}, {}, {})), np.random.default_rng(0)
    for _ in range(500):
        plant.step(rng.uniform(-60, 60, 3) * (rng.random(3) < 0.7), 2.0)
    units = plant.units
    assert (0.5 - units["soc"]) * units["capacity_kwh"] == pytest.approx(units["delivered_kwh"] + units["loss_kwh"])
    assert (units["loss_kwh"] > 0).all()


def test_traits_are_unequal_repeatable_and_within_the_measured_ranges():
    modules = site_of(*[{}] * 200).modules
    traits = [draw_traits("north", module) for module in modules]
    assert traits == [draw_traits("north", module) for module in modules] and len(set(traits)) == 200
    for t in traits:
        settling_s = t.dead_time_s + t.meter_delay_s + 3 * t.lag_s + 1 / t.ramp_share_per_s
        assert 0.6 <= t.dead_time_s <= 1.6 and 2.7 <= settling_s <= 14
        assert 0.0004 <= abs(t.control_error_share) <= 0.0044 and 0.0009 <= t.standby_share <= 0.0035
    stated = draw_traits("north", site_of({"dead_time_s": 3, "lag_s": 0.5, "wake_s": 20, "standby_kw": 0.6}).modules[0])
    assert (stated.dead_time_s, stated.lag_s, stated.wake_s, stated.standby_share) == (3, 0.5, 20, 0.01)


def test_the_realistic_plant_gives_the_same_figures_through_the_broker(broker, tmp_path):
    summaries = []
    for name, where in (("here", ["--in-process"]), ("there", ["--broker", broker.url])):
        arguments = ["--fleet", "m5bat", "--model", "field", "--hours", 0.2, "--plant", "realistic", *where]
        run_regfleet("simulate", *arguments, "--out", tmp_path / name, check=True)
        summaries.append(json.loads((tmp_path / name / "summary.json").read_text()) | {"seconds_per_step": 0})
    assert summaries[0] == summaries[1]
    booked, true = summaries[0], summaries[0]["plant"]
    assert true["loss_kwh"] != booked["loss_kwh"] == pytest.approx(true["loss_kwh"], rel=0.1)
    assert true["throughput_kwh"] == pytest.approx(booked["throughput_kwh"], rel=0.03)
    assert len(booked["learned"]["m5bat"]) == 10


class Bucket:
    """A user's plant: no loss, and never more than 10 kW."""

    def __init__(self, site):
        self.soc, self.calls = [module.soc for module in site.modules], []

    def step(self, power_kw, seconds):
        self.calls.append(seconds)
        power_kw = [math.copysign(min(abs(kw), 10), kw) for kw in power_kw]
        self.soc = [soc - kw * seconds / 3600 / 90 for soc, kw in zip(self.soc, power_kw, strict=True)]
        return [regfleet.Reading(kw, soc) for kw, soc in zip(power_kw, self.soc, strict=True)]


def test_a_users_plant_is_made_once_a_site_and_decides_what_is_delivered():
    made = []
    signal = regfleet.make_signal([1.0] * 30)
    result = regfleet.simulate(fleet_of([{}, {}], [{}]), signal, plant=lambda s: made.append(Bucket(s)) or made[-1])
    assert [plant.calls for plant in made] == [[0.0] + [2.0] * 30] * 2
    assert result.delivered_kw[-1] == pytest.approx(30)


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        ("real", 'must be "ideal", "realistic", the name of an installed plug-in, or a function'),
        (lambda site: None, "which has no step method"),
        (lambda site: type("P", (), {"step": lambda *_: [1.0]})(), "must return a regfleet.Reading"),
    ],
)
def test_a_plant_that_does_not_fit_is_named(plant, message):
    with pytest.raises(regfleet.InputError, match=message):
        regfleet.simulate(fleet_of([{}]), regfleet.make_signal([0.5]), plant=plant)
