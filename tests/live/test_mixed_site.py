"""The units of `python -m benchmarks devices`, which measures how soon they answer."""

import numpy as np

from tests.live.mixed_site import BID_KW, MixedSite
from tests.support.gateway import Gateway

SPEED = 10


def test_a_mapped_inverter_and_a_storage_unit_follow_and_stop_when_the_link_is_cut(broker, tmp_path):
    with MixedSite(broker.endpoint, tmp_path, SPEED) as site, Gateway(broker.endpoint, 2 / SPEED) as gateway:
        site.launch()
        for value in [*0.9 * np.sin(np.arange(1, 30) / 4), 0.5]:
            gateway.hold(value, lambda step: np.abs(site.power_kw() / (BID_KW / 2) - step.signal).max() < 0.02, 60)
        cut_at_kw, stopped_after_s = site.cut()
    assert (cut_at_kw > 30).all()
    assert (stopped_after_s < 20).all()
