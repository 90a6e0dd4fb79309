"""A site writes only as fast as its product needs."""

import itertools
import random
from types import SimpleNamespace

import numpy as np
import pytest

from bess_agent.local_response import LocalResponse

CURVE = np.array([[49.8, 100.0, 100.0], [50.2, -100.0, -100.0]]).tobytes()


def dispatches(allowed_delay_s, frequency_hz, expires_s=1e9):
    """The times and powers of a minute, with a step every 2 s."""
    setpoint = SimpleNamespace(curve=CURVE, power_kw=0.0, allowed_delay_s=allowed_delay_s)
    response, found, now_s = (
        LocalResponse(SimpleNamespace(setpoint=setpoint, expires_s=expires_s, stopped=False)),
        [],
        0.0,
    )
    while now_s < 60:
        power_kw = response.due_kw([frequency_hz(now_s)] * 3, now_s, now_s % 2 < response.tick_s)
        found += [] if power_kw is None else [(now_s, power_kw)]
        now_s += response.tick_s
    return found


@pytest.mark.parametrize("resolution_hz", [1e-6, 0.01])
def test_under_fcr_a_noisy_frequency_is_written_at_most_five_times_a_step(resolution_hz):
    noise = random.Random(1)
    found = dispatches(2.0, lambda _: round(noise.gauss(49.955, 0.002) / resolution_hz) * resolution_hz)
    assert 30 < len(found) <= 150


@pytest.mark.parametrize(("allowed_delay_s", "within_s"), [(0.55, 0.06), (None, 0.06), (2.0, 0.6), (1e9, 0.6)])
def test_a_moving_frequency_is_followed_within_a_part_of_the_delay_that_is_allowed(allowed_delay_s, within_s):
    times_s = [at_s for at_s, _ in dispatches(allowed_delay_s, lambda at_s: 49.9 + at_s / 600)]
    assert max(b - a for a, b in itertools.pairwise(times_s)) <= within_s


def test_a_change_after_a_lull_and_the_end_of_a_curve_do_not_wait():
    found = dispatches(2.0, lambda at_s: 49.9 if at_s < 10.5 else 49.88, expires_s=10.7)
    (moved_s, moved_kw), (ended_s, ended_kw) = [each for each in found if 10.5 <= each[0] < 12]
    assert (moved_kw, ended_kw) == (pytest.approx(60), 0) and moved_s < 10.5 + 0.2 and ended_s < 10.7 + 0.2


def test_a_jump_does_not_wait_for_its_turn():
    found = dispatches(2.0, lambda at_s: 49.9 + at_s / 6000 + 0.2 * (at_s > 10.2))
    assert 10.2 < next(at_s for at_s, kw in found if kw < 0) < 10.2 + 0.2
