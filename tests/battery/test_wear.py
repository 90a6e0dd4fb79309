"""The field model, through whole runs. Expected values are worked out from the equations of docs/wear.md."""

import math

import numpy as np
import pytest
import rainflow as oracle

import regfleet
from bess_agent.dispatch.solvers.curves import CURVE
from bess_agent.dispatch.strategies import pricing
from bess_agent.dispatch.view import MODULE
from common.battery import physics
from common.battery.laws import DEFAULTS, PUBLISHED
from common.battery.module import CHEMISTRIES
from common.errors import InputError
from common.fleet.settings import Settings
from tests.support.builders import fleet_of, site_of

REPLACEMENT_USD = 90 * 167
PLAIN = {"aging_exponent": 2.0, "calendar_wear_per_soc": 0, "calendar_wear_per_kelvin": 0, "standby_kw": 0}


class Lossless:
    """A plant of 90 kWh modules at one temperature, which remembers the SoC of the first."""

    def __init__(self, site, celsius=25.0, noise=0.0):
        self.soc = np.array([module.soc for module in site.modules])
        self.path, self._celsius, self._noise, self._random = [], celsius, noise, np.random.default_rng(0)

    def step(self, power_kw, seconds):
        self.soc -= np.array(power_kw) * seconds / 3600 / 90
        self.path.append(self.soc[0])
        shown = self.soc + self._noise * self._random.standard_normal(len(self.soc))
        return [regfleet.Reading(*each, temperature_c=self._celsius) for each in zip(power_kw, shown, strict=True)]


def swings(share=1.0, steps=225, times=2):
    return regfleet.make_signal(np.tile(np.repeat([share, -share], steps), times))


def rest(hours=0.25):
    return regfleet.make_signal(np.zeros(round(hours * 1800)))


def run(module, signal, bid_kw=45, plant="ideal", **settings):
    return regfleet.simulate(fleet_of([module], bid_kw=bid_kw), signal, plant=plant, **settings).summary


def at(celsius):
    return lambda site: Lossless(site, celsius)


def test_a_stated_exponent_keeps_exactly_the_depth_law():
    result = regfleet.simulate(fleet_of([{"aging_exponent": 1.1, "state_of_health": 0.9}], bid_kw=45), swings(times=1))
    path = [0.5, *result.history.modules["soc"][:, 0]]
    assert len(path) == 451
    wear = sum(count * depth**1.1 for depth, _, count, *_ in oracle.extract_cycles(path))
    assert result.summary["aging_usd"] == pytest.approx(REPLACEMENT_USD / 4000 * wear)
    assert result.summary["calendar_usd"] > 0


@pytest.mark.parametrize("chemistry", ["lfp", "nmc", "nca", "lmo", "lto"])
def test_full_cycles_at_1c_and_25_degrees_use_up_the_cycle_life(chemistry):
    module = {"chemistry": chemistry, "power_kw": 120, "current_a": 156, "efficiency": 0.98, "no_load_kw": 0}
    module |= {"soc": 0.995, "soc_min": 0, "soc_max": 1, "cooling_kw_per_kelvin": 1e6}
    summary = run(module, regfleet.make_signal([1] * 176 + [-1] * 181, 20), bid_kw=90, strategy="power-share")
    one_cycle_usd = 90 * CHEMISTRIES[chemistry].replacement_usd_per_kwh / 4000
    assert summary["aging_usd"] == pytest.approx(one_cycle_usd, rel=0.05)


@pytest.mark.parametrize(
    ("law", "celsius", "factor"),
    [
        ({"rate_wear": 0.6}, 25, 0.4 + 0.6 * 0.5),
        ({"cycle_wear_per_kelvin": 0.05}, 35, math.exp(0.5)),
        ({"shallow_wear": 0.25}, 25, 0.75 + 0.25 / 0.0625),
    ],
)
def test_each_stress_scales_the_wear_of_the_same_cycles(law, celsius, factor):
    """Cycles of depth 1/16 at 0.5C."""
    plain, stressed = (run(PLAIN | each, swings(), plant=at(celsius))["aging_usd"] for each in ({}, law))
    assert plain == pytest.approx(2 * REPLACEMENT_USD / 4000 / 16**2, rel=0.03)
    assert stressed / plain == pytest.approx(factor, rel=0.03)


def test_under_a_square_root_law_a_module_twice_as_faded_wears_half_as_fast():
    law = PLAIN | {"aging_exponent": 1.0, "cycle_fade_exponent": 0.5, "calendar_fade_exponent": 0.5}
    young, old = (run(law | {"state_of_health": health}, swings()) for health in (0.9, 0.8))
    assert old["aging_usd"] / young["aging_usd"] == pytest.approx(0.5 * 0.9 / 0.8, rel=0.01)  # smaller, so deeper
    assert old["calendar_usd"] / young["calendar_usd"] == pytest.approx(0.5)


@pytest.mark.parametrize(("soc", "celsius"), [(0.5, 25), (0.8, 25), (0.2, 40)])
def test_a_module_at_rest_ages_by_soc_and_temperature(soc, celsius):
    law = {"calendar_life_years": 10, "calendar_wear_per_soc": 2, "calendar_wear_per_kelvin": 0.07, "soc": soc}
    summary = run(law | {"standby_kw": 0}, rest(), plant=at(celsius))
    per_hour = REPLACEMENT_USD / (10 * 8766) * math.exp(2 * (soc - 0.5) + 0.07 * (celsius - 25))
    assert summary["calendar_usd"] == summary["sites"]["s0"]["calendar_usd"] == pytest.approx(per_hour / 4)
    assert summary["total_usd"] == 0


@pytest.mark.parametrize("celsius", [math.nan, 3276.7, -273.0])
def test_without_a_believable_temperature_the_losses_heat_the_cells(celsius):
    module = PLAIN | {"calendar_life_years": 10, "calendar_wear_per_kelvin": 0.1, "ambient_c": 30}
    module |= {"battery_ohm": 0.3, "cooling_kw_per_kelvin": 0.2}
    signals = (regfleet.make_signal(np.tile(np.repeat([1, -1], 15), times), 30) for times in (11, 12))
    short, long = (run(module, signal, plant=at(celsius))["calendar_usd"] for signal in signals)
    rise = math.log(4 * (long - short) * 10 * 8766 / REPLACEMENT_USD) / 0.1 - 5
    assert rise == pytest.approx(0.3 * (45 / 60 * 78.1) ** 2 / 1000 / 0.2, rel=0.05)


def test_a_noisy_soc_is_not_booked_as_cycles():
    clean, noisy = (run({}, swings(), plant=lambda site, n=n: Lossless(site, noise=n)) for n in (0, 0.0005))
    assert noisy["aging_usd"] == pytest.approx(clean["aging_usd"], rel=0.05)
    assert run({}, rest(), plant=lambda site: Lossless(site, noise=0.002))["aging_usd"] == 0


@pytest.mark.parametrize(
    ("module", "model", "standby_kw"), [({}, "field", 0.12), ({"standby_kw": 1}, "field", 1), ({}, "paper", 0)]
)
def test_standby_is_booked_and_comes_from_the_cells(module, model, standby_kw):
    summary = run(module, rest(), model=model)
    assert summary["loss_kwh"] == pytest.approx(standby_kw / 4) == -summary["stored_change_kwh"]


def test_the_more_an_idle_converter_loses_the_less_switching_it_off_pays():
    def running(standby_kw):
        fleet = fleet_of([{"aging_exponent": 1.0, "standby_kw": standby_kw}] * 8, bid_kw=46)
        return np.count_nonzero(regfleet.simulate(fleet, regfleet.make_signal([1.0]), trace=True).module_kw)

    assert 2 == running(0) < running(0.27) < running(1) == 8


@pytest.mark.parametrize("strategy", ["marginal", "priority", "power-share"])
def test_the_nameplate_limits_a_charge_unless_the_file_says_otherwise(strategy):
    def most_kw(module, model):
        fleet, signal = fleet_of([module], bid_kw=100), regfleet.make_signal([-1.0] * 3)
        return -regfleet.simulate(fleet, signal, model=model, strategy=strategy).delivered_kw.min()

    assert most_kw({}, "field") == pytest.approx(60)
    assert most_kw({"max_power_kw": 62}, "field") == pytest.approx(62)
    assert most_kw({}, "paper") > 62


def test_wear_by_c_rate_spreads_the_power():
    def running(rate_wear):
        fleet = fleet_of([{"aging_exponent": 1.0, "rate_wear": rate_wear}] * 8, bid_kw=46)
        return np.count_nonzero(regfleet.simulate(fleet, regfleet.make_signal([1.0]), trace=True).module_kw)

    assert running(0.8) > running(0.0)


def test_charge_goes_where_it_ages_least():
    modules = [{"calendar_life_years": 5, "calendar_wear_per_soc": 3}, {"calendar_wear_per_soc": 0}]
    fleet, signal = fleet_of(modules, bid_kw=50), regfleet.synthetic_signal(2)
    priced, unpriced = (regfleet.simulate(fleet, signal, holding_s=seconds) for seconds in (3600, 0))
    assert priced.final_soc[0] < priced.final_soc[1] - 0.05
    assert priced.summary["calendar_usd"] < 0.9 * unpriced.summary["calendar_usd"]


@pytest.mark.parametrize("name", ["square_kw_per_a2", "linear_kw_per_a", "fixed_kw", "standby_kw", "energy_kwh"])
def test_prices_follow_a_learned_value_at_once(name):
    modules, weights = physics.parameters(site_of({}).modules, MODULE, "field"), pricing.weights(Settings())
    modules[["soc", "kv", "discharge_kw", "cycle_stress"]] = (0.5, 0.77, 60.0, 1.0)
    kept, fresh = np.zeros(1, CURVE), np.zeros(1, CURVE)
    pricing.price_all(kept, modules, weights, 1.0, math.inf)
    before = kept.copy()
    modules[name] *= 1.5
    for curves in (kept, fresh):
        pricing.price_all(curves, modules, weights, 1.0, math.inf)
    assert kept == fresh != before


@pytest.mark.parametrize("name", PUBLISHED)
def test_a_published_law_can_be_named_or_written_out(name):
    named = {"wear_law": name.upper(), "state_of_health": 0.9, "standby_kw": 0}
    written = PUBLISHED[name]._asdict() | {"state_of_health": 0.9, "standby_kw": 0}
    first, second = (run(module, swings(steps=60)) for module in (named, written))
    assert [first["aging_usd"], first["calendar_usd"]] == pytest.approx([second["aging_usd"], second["calendar_usd"]])


def test_an_unknown_law_is_refused_with_the_names():
    with pytest.raises(InputError, match=r'module "m0".*wear_law.*lfp-250ah'):
        fleet_of([{"wear_law": "mine"}])


def test_every_chemistry_has_a_law():
    assert set(DEFAULTS) == set(CHEMISTRIES)
