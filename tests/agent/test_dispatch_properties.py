"""What holds for every strategy, on random fleets and signals."""

import numpy as np
import pytest
import rainflow
from hypothesis import given, settings
from hypothesis import strategies as st

import regfleet
from bess_agent.core import AgentCore
from bess_agent.lock_step import LockStepAgent
from common.bus.messages import MAX_OFFER_POINTS, OFFER_POINT, Setpoint
from common.fleet.settings import STRATEGIES, Settings
from tests.support.builders import fleet_of, random_modules, site_of

STEP_S = 20.0  # long steps reach the SoC bounds quickly


def random_run(seed, strategy, minimum_share):
    rng = np.random.default_rng(seed)
    soc = [(0.1, 0.9), (0.08, 0.13), (0.87, 0.92)][seed % 3]
    sites = [random_modules(rng, rng.integers(1, 6), soc, minimum_share) for _ in range(rng.integers(1, 4))]
    sites[0][0] = sites[0][0] | {"max_power_kw": 0.6 * sites[0][0]["power_kw"]}
    fleet = fleet_of(*sites, bid_kw=sum(module["power_kw"] for site in sites for module in site), model="paper")
    signal = regfleet.make_signal(np.clip(rng.normal(0, 0.6, 30), -1, 1) ** 3, STEP_S)
    result = regfleet.simulate(fleet, signal, strategy=strategy, table_step=0.1, horizon=4, trace=True)
    modules = [module for site in fleet.sites for module in site.modules]
    return result, modules, np.vstack([[module.soc for module in modules], result.history.modules["soc"]])


@pytest.mark.parametrize("strategy", STRATEGIES)
@settings(max_examples=25)
@given(seed=st.integers(0, 10**6), minimum_share=st.sampled_from([0.0, 0.5]))
def test_limits_hold_and_energy_is_conserved(strategy, seed, minimum_share):
    result, modules, soc = random_run(seed, strategy, minimum_share)
    assert result.module_kw.sum(axis=1) == pytest.approx(result.delivered_kw, abs=1e-9)
    assert (result.module_kw * result.target_kw[:, None] >= 0).all()
    loss_kwh = aging_usd = 0.0
    for module, power_kw, path in zip(modules, result.module_kw.T, soc.T, strict=True):
        running = power_kw != 0
        cell_kw = -np.diff(path) * module.energy_kwh * 3600 / STEP_S
        current_a = np.abs(cell_kw) * 1000 / (module.k0_v + module.k1_v * path[:-1])
        loss_w = module.resistance_ohm * current_a**2 + module.switching_drop_v * current_a
        assert cell_kw - power_kw == pytest.approx((loss_w / 1000 + module.fixed_loss_kw) * running, abs=1e-7)
        assert (current_a <= module.current_a * (1 + 1e-9)).all()
        assert (np.abs(power_kw[running]) >= module.min_power_kw).all()
        assert (np.abs(power_kw) <= (module.max_power_kw or np.inf)).all()
        assert min(module.soc, 0.1) <= path.min() <= path.max() <= max(module.soc, 0.9)
        loss_kwh += (cell_kw - power_kw).sum() * STEP_S / 3600
        cycles = rainflow.extract_cycles(path)
        aging_usd += (
            sum(n * d**module.aging_exponent for d, _, n, _, _ in cycles) * module.replacement_usd / module.cycle_life
        )
    summary = result.summary
    assert summary["loss_kwh"] == pytest.approx(loss_kwh, abs=1e-8)
    assert summary["aging_usd"] == pytest.approx(aging_usd, abs=1e-9)
    assert sum(summary["shortfall_kwh"].values()) == pytest.approx(summary["mismatch_kwh"], abs=1e-4)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_request_within_reach_is_met_exactly(strategy):
    rng = np.random.default_rng(1)
    fleet = fleet_of(*(random_modules(rng, 5, (0.3, 0.7)) for _ in range(3)), bid_kw=300)
    values = rng.uniform(0.02, 1, 100) * rng.choice([-1, 1], 100)
    result = regfleet.simulate(fleet, regfleet.make_signal(values), strategy=strategy, horizon=3)
    assert result.delivered_kw == pytest.approx(300 * values, abs=1e-5)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_request_beyond_the_fleets_power_is_served_as_far_as_possible(strategy):
    result = regfleet.simulate(fleet_of([{}, {}], [{}], bid_kw=1000), regfleet.make_signal([1.0]), strategy=strategy)
    assert result.delivered_kw[0] == pytest.approx(3 * 60 * 0.95)
    assert result.summary["shortfall_kwh"] == {"power_limit": pytest.approx((1000 - 171) / 1800)}


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_sites_own_cap_holds_and_the_others_take_the_rest(strategy):
    fleet = fleet_of([{"efficiency": 0.97}] * 2, [{}] * 2, site_changes={"s0": {"max_power_kw": 25}}, model="paper")
    result = regfleet.simulate(fleet, regfleet.make_signal([1.0, -1.0]), strategy=strategy)
    assert result.delivered_kw == pytest.approx([100, -100])
    # The other site can discharge 114 kW and charge 126 kW. Every split but `available` wants more than the cap.
    by_limit = Settings(strategy=strategy).site_split == "available"
    capped_kw = [100 * 25 / (25 + 114), -100 * 25 / (25 + 126)] if by_limit else [25, -25]
    assert result.site_kw[:, 0] == pytest.approx(capped_kw, rel=1e-4)


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("minimums_kw", [(20, 20, 20, 20), (50, 50, 50, 10)])
def test_a_small_request_runs_one_module_when_all_have_a_minimum_power(strategy, minimums_kw):
    modules = [{"min_power_kw": kw, "efficiency": 0.92 + kw / 1000} for kw in minimums_kw]
    fleet = fleet_of(modules[:2], modules[2:])
    result = regfleet.simulate(fleet, regfleet.make_signal([0.25, -0.25]), strategy=strategy, trace=True)
    assert result.delivered_kw == pytest.approx([25, -25])
    assert np.count_nonzero(result.module_kw, axis=1).tolist() == [1, 1]


def test_without_reshare_what_a_limit_clips_is_missed():
    fleet, signal = fleet_of([{"max_power_kw": 10}, {}], bid_kw=60), regfleet.make_signal([1.0])
    plain = regfleet.simulate(fleet, signal, strategy="power-share", reshare=False, trace=True)
    assert plain.module_kw[0] == pytest.approx([10, 30])
    assert list(plain.summary["shortfall_kwh"]) == ["not_reshared"]
    assert regfleet.simulate(fleet, signal, strategy="power-share", trace=True).module_kw[0] == pytest.approx([10, 50])


def test_staged_adds_the_fullest_modules_until_they_run_at_70_percent():
    fleet = fleet_of([{"soc": soc, "max_power_kw": 50} for soc in (0.4, 0.7, 0.6, 0.3)])
    result = regfleet.simulate(fleet, regfleet.make_signal([0.34, 0.36, -0.34]), strategy="staged", trace=True)
    assert result.module_kw.ravel() == pytest.approx([0, 34, 0, 0, 0, 18, 18, 0, 0, 0, 0, -34])


def test_dispatching_the_forecast_lags_the_signal_and_says_so():
    signal = regfleet.make_signal([0.1, 0.4, 0.2])
    result = regfleet.simulate(fleet_of([{}, {}]), signal, strategy="priority", dispatch_forecast=True)
    assert result.delivered_kw == pytest.approx([10, 10, 40])
    assert result.summary["shortfall_kwh"] == {"forecast_error": pytest.approx(50 / 1800)}


@pytest.mark.parametrize("count", [1, 7, 30, 400])
def test_an_offer_is_short_rising_and_ends_at_the_sites_limit(count):
    site = site_of(*random_modules(np.random.default_rng(count), count, minimum_share=0.3))
    agent = LockStepAgent(site, Settings(), 2.0, "b")
    telemetry = agent.answer(Setpoint("a", "b", 0, 20.0 * count, [], 6.0, 0))
    for capability in (telemetry.discharge, telemetry.charge):
        offer = np.frombuffer(capability.offer, OFFER_POINT)
        assert 2 <= len(offer) <= MAX_OFFER_POINTS == 32
        assert (np.diff(offer["power_kw"]) >= 0).all()
        assert (np.diff(offer["price_usd_per_kwh"]) >= 0).all()
        assert offer["power_kw"][[0, -1]] == pytest.approx([0, capability.limit_kw])


def test_offers_lower_the_cost_of_another_strategy_too():
    signal = regfleet.synthetic_signal(0.25)
    plain, offered = (regfleet.simulate("five-sites", signal, strategy="staged", split=way) for way in (None, "offers"))
    assert offered.summary["total_usd"] < 0.95 * plain.summary["total_usd"]


def test_each_weight_of_marginal_trades_what_it_should():
    def run(**weights):
        return regfleet.simulate("m5bat", regfleet.synthetic_signal(1), **weights).summary

    # Without the balance term, which would otherwise take the place of aging and cost loss of its own.
    aging, no_aging = (run(aging_weight=weight, balance_usd_per_kwh=0) for weight in (1, 0))
    assert no_aging["loss_kwh"] < aging["loss_kwh"]
    assert no_aging["aging_usd"] > aging["aging_usd"]
    default = run()
    assert run(balance_usd_per_kwh=0.2)["soc_spread_end"] < default["soc_spread_end"]
    assert run(running_bonus_usd_per_kwh=0)["starts_per_module_hour"] > default["starts_per_module_hour"]


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_leaving_a_plan_for_exact_modules_unshaped_changes_no_result(strategy, monkeypatch):
    observe, skipped = AgentCore.observe, []

    def never_plain(core, *arguments):
        observe(core, *arguments)
        skipped.append(core.dispatcher.plain)
        core.dispatcher.plain = False

    short = [random_run(seed, strategy, 0.5)[0].module_kw for seed in range(6)]
    monkeypatch.setattr(AgentCore, "observe", never_plain)
    for seed, module_kw in enumerate(short):
        assert random_run(seed, strategy, 0.5)[0].module_kw == pytest.approx(module_kw, abs=1e-8)
    assert np.mean(skipped) > 0.9
