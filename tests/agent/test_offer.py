"""What a site keeps from step to step, to make its offer quickly, changes nothing in it."""

import numpy as np
import pytest

import regfleet
from bess_agent.dispatch.strategies.pricing import Prices
from bess_agent.dispatch.survey import Survey
from bess_agent.lock_step import LockStepAgent
from common.bus.messages import Setpoint
from common.fleet.settings import Settings
from common.numerics.sharing import rerank
from tests.support.builders import random_modules, site_of


@pytest.mark.parametrize("size", [1, 2, 30, 500])
def test_reranking_any_order_equals_a_stable_sort(size):
    rng = np.random.default_rng(size)
    for _ in range(20):
        keys, order = rng.choice([-np.inf, *rng.normal(size=size // 2 + 1)], size), rng.permutation(size)
        rerank(keys, order)
        assert order.tolist() == sorted(range(size), key=lambda i: -keys[i])


@pytest.mark.parametrize("kinds", [None, 2])
def test_a_running_agents_offers_equal_those_made_from_nothing(kinds):
    site = site_of(*random_modules(np.random.default_rng(1), 20, soc=(0.1, 0.2), minimum_share=0.3, kinds=kinds))
    agent = LockStepAgent(site, Settings(), 2.0, "agent")
    core = agent.core
    for step, value in enumerate(regfleet.synthetic_signal(0.3).values.tolist()):
        sent = agent.answer(Setpoint("a", "agent", step, value * agent.latest.rated_kw, [], 6.0, agent.latest.number))
        fresh = Survey(Prices(site, Settings()), core.dispatcher.modules)
        assert fresh.take(np.inf, np.inf)[3:5] == (sent.discharge, sent.charge)
