"""The built-in kernels against the Pyomo model on real solvers."""

import importlib.util
import itertools

import numpy as np
import pytest

import regfleet
from bess_agent.dispatch.solvers import horizon, onoff
from bess_agent.dispatch.solvers.curves import ON, balance
from bess_agent.dispatch.solvers.pyomo_model import PyomoSolver, horizon_model
from bess_agent.dispatch.strategies import pricing
from bess_agent.dispatch.strategies.lookup import efficiency_table
from bess_agent.dispatch.strategies.priority import Priority, scores
from common.errors import InputError
from common.fleet.settings import Settings
from tests.support.builders import random_modules, site_of, used_core

MISMATCH_PRICE = Settings().mismatch_usd_per_kwh
MODELS = ("field", "paper")
# A model, and a price of stored energy.
PRICINGS = [("field", 0.0), ("paper", 0.0), ("field", -0.4), ("field", 0.4)]
STATES = {"mid": ((0.12, 0.88), None), "nearly full": ((0.894, 0.9), -1), "nearly empty": ((0.1, 0.106), 1)}


def solver(name):
    pytest.importorskip({"scip": "pyscipopt", "gurobi": "gurobipy"}[name])
    return PyomoSolver(name)


def worked_modules(site, rng, steps, model):
    return used_core(site, rng, steps, model).dispatcher.modules


def random_plan(seed, modules, steps, state="mid", model="field"):
    rng = np.random.default_rng(seed)
    soc, sign = STATES[state]
    site = site_of(*random_modules(rng, modules, soc, minimum_share=0.3 * (seed % 2)))
    records = worked_modules(site, rng, 0 if sign else 3, model)
    first = (sign or rng.choice([-1, 1])) * rng.uniform(0.02, 0.9)
    requests_kw = (first + np.cumsum([0, *rng.normal(0, 0.08, steps - 1)])) * records["rated_kw"].sum()
    strategy = Priority(site, Settings(horizon=steps, table_step=0.05, model=model), 2.0)
    return strategy.plan(records, requests_kw[0], requests_kw[1:].tolist())


def current_a(curves):
    """From the quadratic formula, apart from the kernels."""
    a, b, c, sign, y = (curves[k] for k in ("square_kw_per_a2", "linear_kw_per_a", "fixed_kw", "sign", "power_kw"))
    slope = curves["kv"] - sign * b
    return (slope - np.sqrt(slope**2 - 4 * sign * a * (y + sign * c))) / (2 * sign * a)


def loss_kw(curves):
    amperes = current_a(curves)
    return curves["square_kw_per_a2"] * amperes**2 + curves["linear_kw_per_a"] * amperes + curves["fixed_kw"]


def running_cost(curves):
    """Per hour, against standing by."""
    stress = curves["stress_price"] * curves["square_kw_per_a2"] * current_a(curves) ** 2
    return curves["loss_price"] * (loss_kw(curves) - curves["standby_kw"]) + stress


def plan_cost_usd(plan):
    """The objective of the powers that a solver left in the plan, which must be feasible."""
    curves = plan.curves
    power_kw = curves["power_kw"]
    assert (power_kw >= curves["low_kw"] * curves["on"]).all()
    assert (power_kw <= curves["high_kw"] * curves["on"]).all()
    missed_kw = np.abs(plan.request_kw - power_kw.sum(axis=1)).sum()
    cost_usd = ((running_cost(curves) * curves["on"]).sum() + MISMATCH_PRICE * missed_kw) * plan.hours
    for wear, first, end in zip(plan.wear, plan.starts, plan.starts[1:], strict=False):
        energy_kwh = power_kw[first:end].sum(axis=0) * plan.hours
        assert (energy_kwh <= wear["room_kwh"] * (1 + 1e-4) + 1e-9).all()
        cost_usd += (wear["usd_per_kwh"] * energy_kwh + 0.5 * wear["usd_per_kwh2"] * energy_kwh**2).sum()
    return cost_usd


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("state", STATES)
@pytest.mark.parametrize(
    ("name", "seed", "modules", "steps"),
    [
        ("scip", 0, 4, 15),
        ("scip", 1, 8, 5),
        ("scip", 2, 30, 1),
        *(("gurobi", k, *s) for k, s in enumerate([(10, 8), (6, 15)] * 3)),
    ],
)
def test_the_built_in_qcp_matches_pyomo(name, seed, modules, steps, state, model):
    plan = random_plan(seed, modules, steps, state, model)
    horizon.solve(plan)
    built_in_usd = plan_cost_usd(plan)
    difference = abs(built_in_usd / solver(name).horizon(plan) - 1)
    print(f"QCP against {name}: {difference:.1e}")
    assert difference <= 1e-4


def test_the_built_in_qcp_converges_to_a_feasible_plan_on_many_states():
    for seed, state in itertools.product(range(100), STATES):
        plan = random_plan(seed, [1, 2, 4, 12][seed % 4], 15, state, MODELS[seed // 4 % 2])
        assert horizon.solve(plan) == pytest.approx(plan_cost_usd(plan), rel=1e-5), (seed, state)


def test_a_solver_invents_no_loss_to_charge_a_full_battery():
    plan = random_plan(4, 4, 15, "nearly full")
    # Within the running modules' power, so that only their SoC can cause a mismatch.
    plan.request_kw[:] = (plan.curves["high_kw"] * plan.curves["on"]).sum(axis=1)
    model = horizon_model(plan)
    solver("scip")._solve(model)
    assert sum(step.mismatch_kw.value for step in model.step.values()) > 10  # so burning power would have paid
    for index, block in model.module.items():
        plan.curves[index]["power_kw"] = block.power_kw.value
        assert block.loss_kw() == pytest.approx(loss_kw(plan.curves[index]), abs=1e-4)


def random_step(seed, most_modules, model, stored_price=0.0):
    """Every other case has identical modules, and so ties. Two in three have minimum powers."""
    rng = np.random.default_rng(seed)
    count, kinds = int(rng.integers(2, most_modules + 1)), [None, 1, None, 2][seed % 4]
    site = site_of(*random_modules(rng, count, minimum_share=[0, 0.3, 0.8][seed % 3], kinds=kinds))
    modules = worked_modules(site, rng, 0 if kinds else 3, model)
    prices, sign = pricing.Prices(site, Settings(model=model)), rng.choice([-1.0, 1.0])
    prices.value_stored(stored_price)
    request_kw = modules["discharge_kw" if sign > 0 else "charge_kw"].sum() * rng.uniform(0.05, 1.03) ** 2
    pricing.price_all(prices.curves[0], modules, prices.weights, sign, request_kw)
    return prices.curves[0], request_kw


def gap_to(optimum, curves, request_kw):
    """The excess of the built-in dispatch over an optimum, as a share of its own loss and aging cost."""
    cost, bound = onoff.solve(curves, request_kw, MISMATCH_PRICE)
    power_kw = curves["power_kw"]
    assert ((power_kw == 0) | ((power_kw >= curves["low_kw"]) & (power_kw <= curves["high_kw"]))).all()
    loss_cost = (running_cost(curves) * (power_kw > 0)).sum()
    true_cost = loss_cost + curves["price"] @ power_kw + MISMATCH_PRICE * abs(request_kw - power_kw.sum())
    assert cost == pytest.approx(true_cost, abs=1e-8)
    assert bound <= optimum + 1e-5 * abs(optimum) + 1e-6
    return (true_cost - optimum) / (loss_cost + curves["aging_price"] @ power_kw or true_cost)


@pytest.mark.parametrize(("model", "stored_price"), PRICINGS)
@pytest.mark.parametrize(("name", "cases", "most_modules"), [("scip", 36, 10), ("gurobi", 36, 30)])
def test_the_on_off_search_is_near_the_miqcp_optimum(name, cases, most_modules, model, stored_price):
    gaps = []
    for seed in range(cases):
        curves, request_kw = random_step(seed, most_modules, model, stored_price)
        gaps.append(gap_to(solver(name).on_off(curves.copy(), request_kw, MISMATCH_PRICE)[0], curves, request_kw))
    print(f"gap to {name}: mean {np.mean(gaps):.5%}, worst {max(gaps):.5%}")
    assert np.mean(gaps) <= 0.001
    assert -0.001 <= min(gaps) <= max(gaps) <= 0.01


def test_the_field_cases_have_standby_and_stress():
    curves, _ = random_step(0, 10, "field")
    assert curves["standby_kw"].all()
    assert curves["stress_price"].all()


def test_the_cases_of_a_filling_fleet_have_rewards_and_some_keep_all_modules_on():
    cases = [random_step(seed, 10, "field", -0.4)[0] for seed in range(36)]
    assert sum(curves["conduction_reward"].any() for curves in cases) > 30
    assert 10 < sum((curves["fixed"] == ON).all() for curves in cases) < 36


def test_the_on_off_search_is_near_the_best_of_all_subsets():
    for seed in range(300):
        curves, request_kw = random_step(seed, 7, *PRICINGS[seed // 12 % 4])
        trial, costs = curves.copy(), []
        for subset in itertools.product([0, 1], repeat=len(curves)):
            trial["on"] = (subset | (curves["fixed"] == ON)) * (curves["high_kw"] > 0)
            costs.append(balance(trial, request_kw, MISMATCH_PRICE, 0.0)[1])
        assert gap_to(min(costs), curves, request_kw) <= 0.001, seed


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("name", "strategy"), [("scip", "marginal"), ("gurobi", "marginal"), ("gurobi", "priority")])
def test_an_agent_on_pyomo_gives_the_built_in_figures(name, strategy, model):
    solver(name)
    signal = regfleet.make_signal([0.3, 0.6, 0.0, -0.2, -0.9])
    theirs, ours = (
        regfleet.simulate("m5bat", signal, strategy=strategy, horizon=4, solver=s, model=model)
        for s in (name, "builtin")
    )
    assert theirs.delivered_kw == pytest.approx(theirs.target_kw, abs=0.01)
    assert theirs.summary["total_usd"] == pytest.approx(ours.summary["total_usd"], rel=0.005)


def test_a_licence_that_is_too_small_says_what_to_do():
    solver("gurobi")
    try:
        regfleet.simulate("five-sites", regfleet.make_signal([0.5]), strategy="priority", solver="gurobi")
    except InputError as error:
        assert "allows 200" in str(error)
        assert "--solver builtin" in str(error)
    else:
        pytest.skip("this machine has a full Gurobi licence")


def test_a_missing_solver_package_says_what_to_install(monkeypatch):
    real = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None if name == "pyscipopt" else real(name))
    with pytest.raises(InputError, match=r"needs .*pyscipopt.*\[scip\]"):
        regfleet.simulate("m5bat", regfleet.make_signal([0.5]), solver="scip")


def test_the_lookup_table_runs_identical_modules_near_their_best_current():
    site = site_of(*[{}] * 20)
    module = site.modules[0]
    table = efficiency_table(site, Settings(model="paper"))
    best_kw = (
        np.sqrt(module.fixed_loss_kw * 1000 / module.resistance_ohm) * 60 / 78.1
    )  # where I²R equals the fixed loss
    assert len(table.power_kw) == 401
    assert np.abs(table.running - np.minimum(np.abs(table.power_kw) / best_kw, 20)).max() < 1.5
    assert (table.running[200], table.efficiency[-1]) == (0, pytest.approx(0.95))


def test_priority_scores_are_half_efficiency_and_half_soc_need():
    flat = {"ocv_slope": 0}
    site = site_of(*({**flat, "efficiency": e, "soc": soc} for e, soc in [(0.90, 0.8), (0.96, 0.2), (0.93, 0.8)]))
    assert scores(used_core(site).dispatcher.modules, 1.0) == pytest.approx([0.5, 0.5, 0.75])
    assert len(set(scores(used_core(site_of({}, {})).dispatcher.modules, -1.0))) == 1
