"""Lag against a miss, on inverters that are written here from docs/plants.md."""

import math

import numpy as np
import pytest

from aggregator.status.tracking import Tracking
from common.markets.synthetic import synthetic_signal

BID_KW, RATED_KW, RESPONSE_STEPS = 1000.0, 1000.0, 7
REGD_KW = BID_KW * synthetic_signal(1).values
REVERSALS_KW = BID_KW * np.repeat([0.0, 1, -1, 1, 0, -0.3, 1], 40)


def late(due_kw):
    return np.r_[np.zeros(RESPONSE_STEPS), due_kw[:-RESPONSE_STEPS]]


def lagging(due_kw):
    power_kw = 0.0
    return [power_kw := kw + (power_kw - kw) * math.exp(-3 / RESPONSE_STEPS) for kw in due_kw]


def ramping(due_kw):
    power_kw, most_kw = 0.0, RATED_KW / RESPONSE_STEPS
    return [power_kw := min(max(kw, power_kw - most_kw), power_kw + most_kw) for kw in [0.0, *due_kw[:-1]]]


def levels(due_kw, delivered_kw):
    tracking = Tracking()
    pairs = zip(map(float, due_kw), map(float, delivered_kw), strict=True)
    return [tracking.judge(*pair, BID_KW, RATED_KW, RESPONSE_STEPS) for pair in pairs]


@pytest.mark.parametrize("due_kw", [REGD_KW, REVERSALS_KW], ids=["regd", "reversals"])
@pytest.mark.parametrize("inverter", [late, lagging, ramping])
def test_the_slowest_sound_inverters_deliver_in_every_step(inverter, due_kw):
    noise_kw = np.random.default_rng(0).normal(4.4, 3, len(due_kw))
    assert set(levels(due_kw, inverter(due_kw) + noise_kw)) == {"delivering"}


def test_a_fleet_that_drops_out_shows_in_two_steps_and_is_cleared_once_it_is_back():
    found = levels([600] * 80, [600] * 30 + [0] * 30 + [600] * 20)
    assert (set(found[:31]), set(found[31:60]), set(found[63:])) == ({"delivering"}, {"not_delivering"}, {"delivering"})


def test_a_fleet_that_stands_still_is_not_cleared_when_the_signal_passes_through_zero():
    found = levels(REGD_KW, np.zeros(len(REGD_KW)))
    first = found.index("not_delivering")
    assert first < 60
    assert "delivering" not in found[first:]


@pytest.mark.parametrize(
    ("due_kw", "delivered_kw", "level"),
    [(600, 590, "delivering"), (600, 550, "at_risk"), (600, 450, "not_delivering"), (60, 0, "not_delivering")],
)
def test_a_lasting_miss_is_graded_by_its_size(due_kw, delivered_kw, level):
    assert levels([due_kw] * 30, [delivered_kw] * 30)[-1] == level
