"""The aggregator and real agent cores answering frequency, on a fake clock and with faults."""

import math
from dataclasses import replace

import numpy as np
import pytest

from aggregator.core import AggregatorCore
from aggregator.records.accounts import Accounts
from bess_agent.lock_step import Grid, LockStepAgent
from common.bus import wire
from common.bus.messages import Setpoint, Telemetry
from common.fleet.settings import STRATEGIES
from common.markets.schedule import Period, Schedule
from tests.support.builders import fleet_of

BID_KW = 200
# Two seconds each, wandering over the whole curve.
SWEEP = [(50 + 0.24 * math.sin(step / 3), 50 + 0.24 * math.sin(step / 3 + 0.2)) for step in range(20)]


def fcr_kw(hz, bid_kw=BID_KW):
    return 0.0 if abs(hz - 50) <= 0.01 else bid_kw * min(max((50 - hz) / 0.2, -1), 1)


class Bench:
    """Four unlike sites of about 114 kW. `cut` ones neither hear nor are heard, and `shown` bends a site's meter."""

    def __init__(self, modules=({}, {}), **settings):
        sites = [[{"efficiency": 0.92 + 0.01 * site} | module for module in modules] for site in range(4)]
        self.fleet = fleet_of(*sites, bid_kw=BID_KW, table_step=0.1, **{"product": "fcr", "model": "paper"} | settings)
        self.agents = {
            site.name: LockStepAgent(site, self.fleet.settings, 2.0, site.name, grid=Grid(50.0, 1.0))
            for site in self.fleet.sites
        }
        self.cut, self.old, self.shown, self.now_s = set(), set(), {}, 0.0
        self.restart("first")

    def restart(self, boot):
        self.core = AggregatorCore(self.agents, self.fleet.settings, BID_KW, 2.0, boot)
        for name in self.agents:
            self.hear(name)

    def order(self, **orders):
        self.core.orders = replace(self.core.orders, **orders)

    def hear(self, name):
        telemetry = wire.decode(Telemetry, wire.encode(self.agents[name].latest))
        if name in self.old:
            telemetry.frequency_hz = telemetry.autonomy_s = None
        if name not in self.cut:
            self.core.sites[name].hear(telemetry, self.now_s)

    def step(self, *hz, signal=0.0):
        """How far the batteries were from the curve, at worst."""
        self.sent = self.core.begin_step(signal, self.now_s, self.now_s)
        for name, agent in self.agents.items():
            if name in self.sent and name not in self.cut:
                agent.core.follower.accept(wire.decode(Setpoint, wire.encode(self.sent[name])), self.now_s)
            agent.run([self.shown.get(name, float)(each) for each in hz])
        self.now_s += 2.0
        for name in self.agents:
            self.hear(name)
        self.row = self.core.end_step()
        self.views = self.core.views(self.row, self.now_s)
        self.site_kw = {name: agent.trail.power_kw[-1] for name, agent in self.agents.items()}
        fleet_kw = np.sum([agent.trail.power_kw for agent in self.agents.values()], axis=0)
        return max(abs(kw - self.row.basepoint_kw - fcr_kw(each)) for kw, each in zip(fleet_kw, hz, strict=True))

    def sweep(self):
        return max(self.step(*hz) for hz in SWEEP)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_the_sites_curves_add_up_to_the_products(strategy):
    assert Bench(strategy=strategy).sweep() < 0.1


def test_modules_with_a_minimum_power_still_add_up():
    bench = Bench(modules=[{"min_power_kw": 6}] * 2)
    assert max(bench.step(hz, hz + 0.003) for hz in np.linspace(49.8, 49.985, 60)) < 0.1


def test_a_light_load_runs_on_the_cheapest_site_alone():
    bench = Bench()
    bench.step(49.98, 49.98)
    assert bench.site_kw == pytest.approx({"s0": 0, "s1": 0, "s2": 0, "s3": 20})


@pytest.mark.parametrize("cut", [{"s3"}, {"s0", "s2"}, {"s0", "s1", "s2", "s3"}], ids=len)
def test_a_lost_link_never_interrupts_the_response_nor_does_its_return(cut):
    bench = Bench()
    bench.step(49.9, 49.9)
    bench.cut = cut
    # For one step nobody can know that a site has kept its last curve, which differs a little from the one it missed.
    assert bench.step(49.9, 49.9) < (0.1 if len(cut) == 4 else 0.05 * BID_KW)
    assert max(bench.sweep(), bench.sweep()) < 0.1
    assert all(bench.views[name].reasons == ["autonomous"] for name in cut)
    assert all("autonomous" in bench.agents[name].latest.reasons for name in cut)
    bench.cut = set()
    assert bench.sweep() < 0.01 * BID_KW
    assert {view.health for view in bench.views.values()} == {"ok"}


def test_the_log_estimates_an_unheard_site_from_its_curve():
    bench = Bench()
    bench.step(49.9, 49.9)
    bench.cut = {"s3"}
    for _ in range(5):
        bench.step(50.15, 50.15)
    assert bench.site_kw["s3"] < -30
    assert (bench.row.estimated, bench.row.site_kw[3]) == (["s3"], pytest.approx(bench.site_kw["s3"]))


def test_when_its_autonomy_ends_a_site_stops_and_the_others_take_over_at_once():
    bench = Bench(autonomy_s=20)
    bench.step(49.85, 49.85)
    bench.cut = {"s3"}
    errors_kw, site_kw = zip(*((bench.step(49.85, 49.85), bench.site_kw["s3"]) for _ in range(14)), strict=True)
    assert [kw > 30 for kw in site_kw] == [True] * 9 + [False] * 5
    assert max(errors_kw[1:]) < 0.1


def test_a_site_on_its_own_keeps_to_its_soc_bounds():
    bench = Bench(modules=[{"energy_kwh": 4}] * 2)
    bench.step(49.7, 49.7)
    bench.cut = set(bench.agents)
    for _ in range(150):
        bench.step(49.7, 49.7)
    socs = np.concatenate([agent.core.estimator.socs["soc"] for agent in bench.agents.values()])
    assert socs.min() == pytest.approx(bench.fleet.sites[0].modules[0].soc_min, abs=0.01)
    assert socs.min() >= bench.fleet.sites[0].modules[0].soc_min - 1e-9


@pytest.mark.parametrize("unreachable", [set(), {"s3"}, {"s2", "s3"}], ids=len)
def test_a_new_aggregator_takes_over_the_curves_even_of_sites_that_it_has_never_heard(unreachable):
    bench = Bench()
    bench.step(49.9, 49.9)
    bench.cut = set(bench.agents)
    bench.sweep()
    bench.cut = unreachable
    bench.restart("second")
    assert bench.sweep() < 0.01 * BID_KW


@pytest.mark.parametrize("killed", [True, False])
def test_after_its_will_a_site_is_counted_on_unless_its_agent_was_killed(killed):
    bench = Bench()
    bench.step(49.85, 49.85)
    bench.core.sites["s3"].lose("s3")
    bench.cut = {"s3"}
    if killed:
        bench.core.mark_killed("s3", "s3")
        bench.agents["s3"].core.follower.expire(math.inf)
    assert max([bench.step(49.85, 49.85) for _ in range(6)][3:]) < 0.1


@pytest.mark.parametrize(
    ("shown", "reason"),
    [
        (lambda hz: math.nan, "no_frequency"),
        (lambda hz: hz + 10, "no_frequency"),
        (lambda hz: 49.6, "frequency_disputed"),
    ],
    ids=["unknown", "another grid", "stuck"],
)
def test_a_site_with_no_believable_frequency_goes_to_its_baseline_and_the_others_cover(shown, reason):
    bench = Bench()
    bench.step(49.9, 49.9)
    bench.shown["s3"] = shown
    for _ in range(4):
        bench.step(49.9, 49.9)
    assert max(bench.step(hz, hz) for hz in (49.85, 50.1, 49.9)) < 0.1
    assert (bench.site_kw["s3"], bench.views["s3"].health, bench.views["s3"].reasons) == (0, "degraded", [reason])
    assert ("no_frequency" in bench.agents["s3"].latest.reasons) == (reason == "no_frequency")
    bench.shown.clear()
    assert max(bench.step(49.9, 49.9) for _ in range(5)) < 0.1
    bench.step(49.8, 49.8)
    assert (bench.views["s3"].health, bench.site_kw["s3"] > 10) == ("ok", True)


def test_sites_that_read_a_moment_apart_in_a_fast_event_are_not_disputed():
    bench = Bench()
    bench.shown["s3"] = lambda hz: hz + 0.05
    for step in range(8):
        bench.step(49.9 - 0.2 * step, 49.8 - 0.2 * step)
    assert "frequency_disputed" not in bench.views["s3"].reasons


def test_a_fleet_with_no_frequency_at_all_still_delivers_its_trade():
    bench = Bench(modules=[{"soc": 0.88}] * 2, trade_lead_s=0)
    bench.shown = dict.fromkeys(bench.agents, lambda hz: math.nan)
    while bench.now_s < 904:
        bench.step(49.9, 49.9)
    assert bench.row.basepoint_kw > 50
    assert sum(bench.site_kw.values()) == pytest.approx(bench.row.basepoint_kw)
    assert math.isnan(bench.row.frequency_hz)


def test_an_agent_of_the_first_release_gets_no_share_and_that_is_reported():
    bench = Bench()
    bench.old = {"s3"}
    bench.restart("second")
    assert bench.sweep() < 0.1
    assert (bench.sent["s3"].power_kw, bench.sent["s3"].curve) == (0, b"")
    assert (bench.views["s3"].health, bench.views["s3"].reasons) == ("degraded", ["no_local_response"])


def test_a_pause_stops_every_site_that_can_be_reached_even_one_that_has_just_returned():
    bench = Bench()
    bench.step(49.8, 49.8)
    bench.cut = {"s2", "s3"}
    bench.sweep()
    bench.order(paused=True)
    bench.step(49.8, 49.8)
    assert [kw > 0 for kw in bench.site_kw.values()] == [False, False, True, True]
    assert (bench.row.target_kw, bench.row.bid_kw, list(bench.row.shortfall_kw)) == (0, BID_KW, ["sites_missing"])
    bench.cut = set()
    bench.step(49.8, 49.8)
    bench.step(49.8, 49.8)
    assert not any(bench.site_kw.values())
    bench.order(paused=False)
    assert bench.sweep() < 0.1


def test_a_site_that_is_out_rests_and_is_no_fault():
    bench = Bench()
    bench.order(sites_out=frozenset({"s3"}), modules_out={"s2": ("m0",)})
    assert [bench.step(49.85, 49.85) for _ in range(4)][-1] < 0.1
    assert (bench.site_kw["s3"], bench.views["s3"].health, bench.views["s3"].reasons) == (0, "ok", ["site_out"])
    assert (list(bench.sent["s2"].modules_out), list(bench.sent["s1"].modules_out)) == (["m0"], [])


def test_an_old_agent_that_cannot_take_a_module_out_is_held_at_zero():
    bench = Bench(product="regd")
    bench.old = {"s3"}
    bench.restart("second")
    bench.order(modules_out={"s3": ("m0",)})
    bench.step(50, 50, signal=0.9)
    assert (bench.row.delivered_kw, bench.site_kw["s3"]) == (pytest.approx(180), 0)
    assert "held_out" in bench.views["s3"].reasons


def test_a_forgotten_site_is_not_counted_on_but_its_costs_stay_booked():
    bench = Bench()
    bench.step(49.8, 49.8)
    loss_kwh = Accounts(bench.core, str).summary()["loss_kwh"]
    bench.core.forget("s3")
    del bench.agents["s3"]
    assert Accounts(bench.core, str).summary()["loss_kwh"] == loss_kwh > 0
    assert bench.sweep() < 0.1
    assert list(bench.views) == ["s0", "s1", "s2"]


def test_a_signal_product_leaves_room_for_a_site_that_still_answers_frequency():
    bench = Bench()
    bench.order(schedule=Schedule([Period(0, BID_KW, "fcr"), Period(20, 100, "regd")]))
    bench.step(49.9, 49.9)
    bench.cut = {"s3"}
    while bench.now_s < 30:
        bench.step(49.9, 49.9, signal=-0.5)
    assert (bench.row.product, bench.site_kw["s3"] > 10) == ("regd", True)
    assert sum(bench.site_kw.values()) == pytest.approx(-50, abs=0.1)


def test_what_a_site_does_not_deliver_of_its_curve_is_shared_out():
    bench = Bench()
    battery = bench.agents["s3"].agent.device
    apply = battery.apply
    battery.apply = lambda power_kw, hold_s, _: apply(np.clip(power_kw, -5, 5), hold_s)
    errors_kw = [bench.step(49.85, 49.85) for _ in range(15)]
    assert errors_kw[0] > 20 and max(errors_kw[4:]) < 0.02 * BID_KW
