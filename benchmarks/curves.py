"""What answering frequency from local curves costs: in money against central clearing, and in time against RegD."""

import time

import regfleet
from benchmarks.inputs import FIVE_SITES, hour, side_by_side, versus

# Product, bid, and the grid whose frequency stands in. The curves' points were placed on other recordings.
_CASES = (("fcr", 6000, "continental"), ("dc", 6000, "gb"), ("dm", 5000, "gb"), ("dr", 2000, "gb"))
_HOURS, _SEED = 6, 7


def local_over_central(fleet, frequency):
    """The same targets, trades included, cleared centrally at every sample as if they were a signal."""
    local = regfleet.simulate(fleet, frequency)
    scale_kw = float(abs(local.target_kw).max())
    targets = regfleet.make_signal(local.target_kw / scale_kw, frequency.step_s)
    central = regfleet.simulate(fleet, targets, product="regd", bid_kw=scale_kw)
    return local.summary["total_usd"] / central.summary["total_usd"]


def _processor_seconds_per_sample(samples, **settings):
    began_s = time.process_time()
    regfleet.simulate(FIVE_SITES, samples, **settings)
    return (time.process_time() - began_s) / len(samples)


def measure():
    for product, bid_kw, grid in _CASES:
        frequency = regfleet.synthetic_frequency(_HOURS, _SEED, grid=grid)
        ratio = local_over_central(FIVE_SITES.changed(bid_kw, product=product), frequency)
        yield f"% that {product} costs more on local curves than cleared at every sample", 100 * (ratio - 1), "<= 2"
    frequency, signal = regfleet.synthetic_frequency(1), hour()
    sample_s, step_s = side_by_side(
        lambda: _processor_seconds_per_sample(frequency, product="fcr"), lambda: _processor_seconds_per_sample(signal)
    )
    yield f"a simulated sample of FCR over a RegD step {versus(sample_s, step_s)}", sample_s / step_s, "<= 1"
