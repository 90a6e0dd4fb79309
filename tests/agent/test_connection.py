"""The guard at a limited grid connection, with a meter whose reading the test sets."""

import math

import pytest

from tests.agent.bench import Bench


class Factory(Bench):
    """`shows` takes the place of the meter's true reading."""

    def __init__(self, **limits):
        self.load_kw, self.shows = 0.0, None
        super().__init__("power-share", site=limits)

    def connection(self):
        return self.load_kw - self.measured["power_kw"].sum() if self.shows is None else self.shows, 0.0

    def settle(self, power_kw, **changes):
        return [self.ask(power_kw, **changes).sum() for _ in range(5)][-1]


@pytest.mark.parametrize(("key", "sign"), [("max_import_kw", -1), ("max_export_kw", 1)])
def test_the_batteries_take_and_offer_only_what_the_connection_leaves(key, sign):
    factory = Factory(**{key: 100})
    factory.load_kw = -sign * 40
    assert factory.settle(sign * 150) == pytest.approx(sign * 60, abs=0.5)
    limited, free = (factory.telemetry.discharge, factory.telemetry.charge)[::sign]
    assert (limited.limit_kw, free.limit_kw > 160) == (pytest.approx(60, abs=0.5), True)
    assert (factory.telemetry.reasons, getattr(factory.telemetry.connection, key)) == (["connection_limit"], 100)
    assert factory.settle(-sign * 150) == pytest.approx(-sign * 150)


def test_the_batteries_give_way_between_steps_but_do_not_shave_the_loads_own_peak():
    factory = Factory(max_import_kw=100)
    factory.settle(-90)
    writes = len(factory.writes)
    factory.agent.give_way()
    factory.load_kw, factory.now_s = 250, factory.now_s + 0.25
    factory.agent.give_way()
    assert ([power_kw for power_kw, *_ in factory.writes[writes:]], factory.settle(-90)) == ([[0, 0, 0]], 0)
    factory.load_kw = 0
    assert factory.settle(-90) == pytest.approx(-90)


@pytest.mark.parametrize("shows", [math.nan, math.inf, 20.0])
def test_with_a_lost_or_frozen_meter_the_site_does_not_push_in_the_limited_direction_and_says_so(shows):
    factory = Factory(max_import_kw=100)
    factory.shows = shows
    factory.settle(-70)
    assert (factory.settle(-70), "no_connection_meter" in factory.telemetry.reasons) == (0, True)
    assert (factory.telemetry.connection.import_kw, factory.telemetry.charge.limit_kw) == (None, 0)
    assert factory.settle(70) == pytest.approx(70)
    factory.shows = None
    assert (factory.settle(-70), factory.telemetry.reasons) == (pytest.approx(-70), [])


def test_an_order_applies_at_once_outlasts_its_setpoint_and_never_loosens_the_sites_own_limit():
    factory = Factory(max_import_kw=100)
    assert factory.ask(150, max_export_kw=30.0).sum() == pytest.approx(30, abs=0.5)
    factory.idle(60)
    assert factory.telemetry.connection.max_export_kw == 30
    assert factory.settle(-150, max_import_kw=500.0) == pytest.approx(-100, abs=1)
    assert factory.settle(150) == pytest.approx(150)


def test_a_site_with_no_limit_of_its_own_obeys_an_order():
    factory = Factory()
    assert (factory.ask(90).sum(), factory.telemetry.connection) == (pytest.approx(90), None)
    assert not factory.ask(90, max_export_kw=0.0).any()
