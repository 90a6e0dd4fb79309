"""The live aggregator and real agent cores, on a fake clock."""

from dataclasses import replace

import numpy as np
import pytest

from aggregator.core import AggregatorCore
from bess_agent.lock_step import LockStepAgent
from common.fleet.settings import STRATEGIES
from tests.support.builders import fleet_of


class Bench:
    """Three sites of 114 kW. `muted` ones get setpoints but are not heard, and `most_kw` caps what a site delivers."""

    def __init__(self, strategy="marginal"):
        self.fleet = fleet_of(*[[{}, {}]] * 3, bid_kw=200, strategy=strategy, table_step=0.1)
        self.core = AggregatorCore(["s0", "s1", "s2"], self.fleet.settings, 200, 2.0, "first")
        self.agents, self.muted, self.most_kw, self.now_s = {}, set(), {}, 0.0
        for name in self.core.sites:
            self.boot(name, "one")

    def boot(self, name, boot):
        self.agents[name] = LockStepAgent(self.fleet.site(name), self.fleet.settings, 2.0, boot)
        return self.core.sites[name].hear(self.agents[name].latest, self.now_s)

    def step(self, signal):
        self.now_s += 1.9
        self.sent = self.core.begin_step(signal, self.now_s, self.now_s)
        self.now_s += 0.1
        for name, setpoint in self.sent.items():
            most_kw = self.most_kw.get(name, np.inf)
            setpoint.power_kw = float(np.clip(setpoint.power_kw, -most_kw, most_kw))
            answer = self.agents[name].answer(setpoint)
            if name not in self.muted:
                self.core.sites[name].hear(answer, self.now_s)
        return self.core.end_step()

    def view(self, name):
        return self.core.sites[name].view(0.0, False, self.now_s)


def test_a_silent_site_is_counted_until_its_setpoint_expires():
    bench = Bench()
    bench.step(0.9)
    bench.muted = {"s1"}
    rows = [bench.step(0.9) for _ in range(4)]
    assert [row.site_kw[1] > 30 for row in rows] == [True, True, False, False]
    assert [row.delivered_kw for row in rows] == pytest.approx([180] * 4)
    assert all(row.estimated == ["s1"] for row in rows)
    assert bench.view("s1").health == "silent"


def test_a_site_whose_messages_come_too_late_gets_no_share_until_it_answers_in_time():
    bench = Bench()
    bench.step(0.9)
    agent, record = bench.agents["s1"], bench.core.sites["s1"]
    bench.muted = {"s1"}
    bench.step(0.9)
    stuck = agent.latest
    for _ in range(4):
        bench.step(0.9)
    assert stuck.power_kw > 30
    assert not record.hear(stuck, bench.now_s)
    agent.latest = replace(agent.agent.telemetry(), power_kw=0.0, expires_in_s=0.0)
    assert record.hear(agent.latest, bench.now_s)
    bench.muted.clear()
    rows = [bench.step(0.9) for _ in range(2)]
    assert [row.site_kw[1] > 30 for row in rows] == [False, True]
    assert [row.delivered_kw for row in rows] == pytest.approx([180, 180])


@pytest.mark.parametrize("strategy", [name for name in STRATEGIES if not name.startswith("priority")])
@pytest.mark.parametrize("sign", [1, -1])
def test_what_a_site_does_not_deliver_is_shared_out_and_given_back_later(strategy, sign):
    bench = Bench(strategy)
    bench.most_kw["s0"] = 20
    rows = [bench.step(0.9 * sign) for _ in range(20)]
    assert rows[0].shortfall_kw["not_delivered"] > 20
    assert [row.delivered_kw for row in rows[3:]] == pytest.approx([180 * sign] * 17, abs=2)
    assert (bench.view("s0").health, bench.view("s0").reasons) == ("degraded", ["under_delivering"])
    bench.most_kw.clear()
    assert abs([bench.step(0.9 * sign) for _ in range(40)][-1].site_kw[0]) > 30
    assert bench.view("s0").health == "ok"


def test_a_shortfall_for_want_of_sites_says_so():
    bench = Bench()
    bench.muted = {"s1", "s2"}
    row = [bench.step(1.0) for _ in range(5)][-1]
    assert row.shortfall_kw == {"sites_missing": pytest.approx(200 - row.delivered_kw)}


def test_a_second_agent_is_reported_and_never_addressed():
    bench = Bench()
    bench.step(0.5)
    first = bench.agents["s0"]
    assert not bench.boot("s0", "two")
    bench.agents["s0"] = first
    bench.step(0.5)
    assert (bench.sent["s0"].agent_boot, bench.view("s0").reasons) == ("one", ["two_agents"])


def test_a_will_counts_only_for_its_own_boot():
    bench = Bench()
    bench.core.sites["s0"].lose("earlier")
    bench.core.sites["s1"].lose("one")
    assert (bench.view("s0").health != "offline", bench.view("s1").health) == (True, "offline")


def test_totals_go_on_across_an_agents_restart():
    bench = Bench()
    delivered_kwh = sum(bench.step(0.9).site_kw[0] for _ in range(10)) / 1800
    bench.core.sites["s0"].lose("one")
    assert bench.boot("s0", "two")
    delivered_kwh += sum(bench.step(0.9).site_kw[0] for _ in range(5)) / 1800
    site = bench.core.sites["s0"]
    assert (site.restarts, site.totals().throughput_kwh) == (1, pytest.approx(delivered_kwh))


def test_a_second_aggregator_yields_to_the_one_that_sites_follow():
    bench = Bench()
    bench.step(0.5)
    second = AggregatorCore(bench.agents, bench.fleet.settings, 200, 2.0, "a-second")
    for name, agent in bench.agents.items():
        second.sites[name].hear(agent.latest, bench.now_s)
    assert (bench.core.rival(bench.now_s), second.rival(bench.now_s)) == ("", "first")
