"""Curves against clearing the offers centrally, on random fleets."""

import numpy as np
import pytest

from aggregator.curves.dispatch import CurveDispatch
from aggregator.split import split
from bess_agent.lock_step import LockStepAgent
from common.bus import wire
from common.bus.curve import points, power_at
from common.bus.messages import Setpoint
from common.markets.catalog import product_named
from tests.support.builders import fleet_of, random_modules

PRODUCTS = ["fcr", "dc", "dm-low", "dr-high", "dc:0.5+dm:0.2+dr:0.3"]


def cleared(seed, minimum_share=0.0, load=0.6, **settings):
    rng = np.random.default_rng(seed)
    modules = [random_modules(rng, rng.integers(1, 6), minimum_share=minimum_share) for _ in range(rng.integers(1, 7))]
    fleet = fleet_of(*modules, **settings)
    sites = [LockStepAgent(site, fleet.settings, 2.0, "agent").latest for site in fleet.sites]
    power_kw = min(sum(getattr(site, way).limit_kw for site in sites) for way in ("charge", "discharge"))
    bid_kw, baseline_kw = load * power_kw, rng.choice([0, 1]) * rng.uniform(-0.3, 0.3) * power_kw
    curve, dispatch = product_named(PRODUCTS[seed % len(PRODUCTS)], fleet.settings).curve, CurveDispatch(fleet.settings)
    dispatch.sell(curve, bid_kw, baseline_kw)
    shares = dispatch.split(sites, [], 0.0, rng.normal(50, 0.05), None)
    hz = rng.uniform(49.4, 50.6, 100)
    return sites, shares, hz, np.interp(hz, curve.hz, curve.shares) * bid_kw + baseline_kw, baseline_kw


@pytest.mark.parametrize("split_by", ["offers", "available", "capacity"])
def test_curves_add_up_at_every_frequency_and_keep_to_each_sites_limits(split_by):
    for seed in range(25):
        sites, shares, hz, fleet_kw, baseline_kw = cleared(seed, split=split_by)
        site_kw = np.array([[power_at(curve, each) for each in hz] for curve in shares.curves])
        assert site_kw.sum(axis=0) == pytest.approx(fleet_kw, abs=1e-3)
        assert sum(shares.baselines_kw) == pytest.approx(baseline_kw, abs=1e-6)
        assert (site_kw * fleet_kw > -1e-6).all(), "one site charges another"
        for site, own_kw, curve in zip(sites, site_kw, shares.curves, strict=True):
            assert -site.charge.limit_kw - 1e-6 <= own_kw.min() and own_kw.max() <= site.discharge.limit_kw + 1e-6
            assert wire.decode(Setpoint, wire.encode(Setpoint("a", "b", 0, 0.0, [], 6.0, 0, curve))).curve == curve


def test_at_each_of_its_points_a_curve_is_the_central_split():
    for seed in range(25):
        sites, shares, *_ = cleared(seed)
        tables = [points(curve) for curve in shares.curves]
        for point, fleet_kw in enumerate(tables[0]["fleet_kw"]):
            if (
                abs(fleet_kw) > 1e-6
                and np.diff(tables[0]["frequency_hz"], prepend=0, append=99)[point:][:2].min() > 1e-6
            ):
                central_kw = split(float(fleet_kw), sites, "offers", True)
                assert [table["power_kw"][point] for table in tables] == pytest.approx(central_kw, abs=0.05)


def test_a_site_is_seldom_asked_for_less_than_its_minimum_power_and_never_for_much():
    below = asked = 0
    for seed in range(40):
        sites, shares, hz, fleet_kw, _ = cleared(seed, minimum_share=0.15)
        unserved_kw = np.zeros(len(hz))
        for site, curve in zip(sites, shares.curves, strict=True):
            site_kw = np.array([power_at(curve, each) for each in hz])
            least_kw = np.where(site_kw > 0, site.discharge.least_kw, site.charge.least_kw)
            too_small = (site_kw != 0) & (np.abs(site_kw) < least_kw - 1e-6) & (abs(fleet_kw) > 40)
            asked, below = asked + np.count_nonzero(site_kw), below + np.count_nonzero(too_small)
            unserved_kw += np.abs(site_kw) * too_small
        assert unserved_kw.max() <= 0.1 * np.abs(fleet_kw).max()
    assert below < 0.002 * asked


def test_a_bid_beyond_the_fleets_power_is_served_as_far_as_it_goes():
    sites, shares, *_ = cleared(0, load=3.0)
    assert [power_at(curve, 49.0) for curve in shares.curves] == pytest.approx([s.discharge.limit_kw for s in sites])
