"""A short stretch of `python -m benchmarks devices`."""

import numpy as np

from tests.live.mixed_site import follow_then_cut


def test_a_mapped_inverter_and_a_storage_unit_follow_and_stop_when_the_link_is_cut(broker, tmp_path):
    outcome = follow_then_cut(0.9 * np.sin(np.arange(30) / 4), broker.endpoint, tmp_path, speed=10)
    # A step lasts 0.2 s, so a busy machine makes some late.
    assert ((np.abs(outcome.error_share) < 0.02).mean(axis=0) > 0.7).all(), outcome.error_share
    assert (outcome.cut_at_kw > 30).all()
    assert (outcome.stopped_after_s < 20).all()
