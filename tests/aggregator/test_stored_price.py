"""The price of stored energy: when the aggregator sets one, and what a site does with it."""

import math

import numpy as np
import pytest

import regfleet
from aggregator.stored_price import StoredPrice
from bess_agent.lock_step import LockStepAgent
from common.bus.messages import Setpoint, Telemetry
from common.bus.wire import decode, encode
from common.fleet.settings import Settings
from common.markets.energy.rule import Store
from tests.support.builders import fleet_of, random_modules, site_of

BID_KW, MISMATCH = 100.0, Settings().mismatch_usd_per_kwh
UNEQUAL = [{"efficiency": 0.97}, {"efficiency": 0.95}, {"efficiency": 0.93}, {"efficiency": 0.91}]


def price_after(hours, signal, out_h, in_h, limit_kw=BID_KW, bid_kw=BID_KW, **settings):
    """For a fleet that can give `out_h` and take `in_h` hours of the bid throughout."""
    store = Store(1000, 500, out_h * BID_KW, in_h * BID_KW, limit_kw, limit_kw)
    price = StoredPrice(Settings(**settings), 10.0, lambda: store)
    return [price.advance(signal, bid_kw) for _ in range(round(360 * hours))][-1]


def powers_kw(modules, request_kw, stored_price, **settings):
    agent = LockStepAgent(site_of(*modules), Settings(**settings), 2.0, "b")
    agent.answer(Setpoint("a", "b", 0, request_kw, [], 6.0, 0, stored_usd_per_kwh=stored_price))
    return agent.agent.guard.command_kw.copy()


def leaning(lean):
    return regfleet.make_signal(np.clip(regfleet.synthetic_signal(6).values + lean, -1, 1))


@pytest.mark.parametrize(
    ("signal", "out_h", "in_h", "share"),
    [(0, 1, 1, 0), (0, 2, 0.05, -1), (0, 0.05, 2, 1), (0, 2, 0.275, -0.5), (-0.3, 1, 0.6, -1), (0.3, 2, 0.05, 0)],
)
def test_the_price_follows_the_room_and_the_lean(signal, out_h, in_h, share):
    assert price_after(12, signal, out_h, in_h) == pytest.approx(share * MISMATCH)


def test_a_short_burst_sets_no_price():
    assert price_after(0.2, -1, 1, 0.7) == 0


def test_a_basepoint_counts_for_as_much_as_the_power_that_is_left_to_it():
    assert price_after(12, -0.3, 1, 0.3, limit_kw=1.5 * BID_KW, basepoint=True) == 0
    assert price_after(12, -0.3, 1, 0.3, limit_kw=1.5 * BID_KW) == -MISMATCH
    assert price_after(12, -0.3, 1, 0.3, basepoint=True) == -MISMATCH


@pytest.mark.parametrize("changes", [{"bid_kw": 0}, {"model": "paper"}])
def test_where_there_is_no_price(changes):
    assert price_after(1, -0.3, 1, 0, **changes) == 0


@pytest.mark.parametrize("sign", [1, -1])
def test_a_filling_site_keeps_all_modules_on_and_loads_the_one_that_loses_most(sign):
    usual_kw, filling_kw = (sign * powers_kw(UNEQUAL, sign * 40, price) for price in (0, -MISMATCH))
    assert usual_kw.argmax() == 0
    assert filling_kw.argmax() == 3
    assert filling_kw[:3] == pytest.approx(0.6, abs=0.3)
    assert filling_kw.sum() == pytest.approx(40)


@pytest.mark.parametrize("settings", [{"dissipate": False}, {"model": "paper"}, {"mismatch_usd_per_kwh": 0.04}])
def test_a_sites_own_settings_can_forbid_loss_on_purpose(settings):
    assert powers_kw(UNEQUAL, 40, -1e9, **settings).argmax() == 0


def test_a_hot_module_is_not_chosen_for_its_loss():
    assert powers_kw([*UNEQUAL[:3], UNEQUAL[3] | {"ambient_c": 41}], 40, -MISMATCH).argmax() == 2


def test_no_price_makes_a_site_miss_a_request_or_spoils_its_offer():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        site = site_of(*random_modules(rng, int(rng.integers(1, 9)), soc=(0.2, 0.8)))
        agent = LockStepAgent(site, Settings(), 2.0, "b")
        for step in range(30):
            sign, price = rng.choice([-1, 1]), rng.choice([-1e15, -0.5, -0.06, -0.05, 0, 0.2, 1e15])
            able = agent.latest.discharge if sign > 0 else agent.latest.charge
            request_kw = sign * able.limit_kw * rng.uniform(0.1, 1) ** 2
            if abs(request_kw) > 0.02 * max(module.power_kw for module in site.modules):
                setpoint = Setpoint("a", "b", step, request_kw, [], 6.0, agent.latest.number, stored_usd_per_kwh=price)
                telemetry = agent.answer(setpoint)
                assert telemetry.power_kw == pytest.approx(request_kw, abs=1e-5), (seed, step)
                telemetry.lock_step = False  # or its offers would not be checked
                assert decode(Telemetry, encode(telemetry)).charge == telemetry.charge


def test_a_filling_site_loads_one_of_equal_modules_at_a_time_and_keeps_to_it_for_a_while():
    agent, loaded = LockStepAgent(site_of({}, {}, {}, {}), Settings(), 2.0, "b"), []
    for step in range(300):
        agent.answer(Setpoint("a", "b", step, -40, [], 6.0, agent.latest.number, stored_usd_per_kwh=-MISMATCH))
        loaded.append(agent.agent.guard.command_kw.argmin())
    assert agent.agent.guard.command_kw.min() < -35
    assert 0 < np.count_nonzero(np.diff(loaded)) < 10


@pytest.mark.parametrize("plant", ["ideal", "realistic"])
def test_a_fleet_that_fills_misses_less_than_it_would_by_saving_loss(plant):
    fleet = fleet_of(UNEQUAL[::2], UNEQUAL[1::2], bid_kw=130)
    ours, saving, shared = (
        regfleet.simulate(fleet, leaning(-0.3), plant=plant, **settings).summary
        for settings in ({}, {"dissipate": False}, {"strategy": "power-share"})
    )
    for other in (saving, shared):
        assert ours["mismatch_kwh"] < other["mismatch_kwh"] - 3
        assert ours["total_usd"] < other["total_usd"]
        assert "on purpose" not in " ".join(other["hints"])
    assert "on purpose" in ours["hints"][-1]
    assert " ".join(ours["hints"]).count("--basepoint") == 1


def test_an_emptying_site_accepts_more_wear_to_lose_less():
    modules = [{"efficiency": 0.97, "cycle_life": 1000}, {"efficiency": 0.9, "cycle_life": 20_000}]
    assert [powers_kw(modules, 20, price).argmax() for price in (0, MISMATCH)] == [1, 0]


def test_one_full_site_wastes_nothing_while_the_fleet_has_room():
    fleet = fleet_of([module | {"soc": 0.89} for module in UNEQUAL], [{"soc": 0.3}] * 4, bid_kw=130)
    ours, saving = (regfleet.simulate(fleet, regfleet.synthetic_signal(1), dissipate=on) for on in (True, False))
    assert np.array_equal(ours.module_kw, saving.module_kw)


def test_a_setpoint_whose_price_is_no_number_is_dropped():
    with pytest.raises(ValueError, match="stored_usd_per_kwh"):
        decode(Setpoint, encode(Setpoint("a", "b", 0, 1.0, [], 6.0, 0, stored_usd_per_kwh=math.nan)))
