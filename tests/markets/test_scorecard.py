"""A run judged as it goes, in bounded memory, against the same run judged whole."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from common.markets.product_settings import ProductSettings
from common.markets.scorecard import Scorecard
from tests.markets.support import product, run_lump, trace_of

TIME_S = np.arange(0, 30 * 3600, 10.0)


def fed(trace, names):
    card = Scorecard(ProductSettings(), trace.step_s, str)
    columns = {name: values for name, values in vars(trace).items() if isinstance(values, np.ndarray)}
    columns |= {
        "target_kw": trace.asked_kw + trace.basepoint_kw,
        "delivered_kw": trace.response_kw + trace.basepoint_kw,
    }
    columns["product"] = np.broadcast_to(names, trace.time_s.shape)
    for values in zip(*(column.tolist() for column in columns.values()), strict=True):
        card.add(SimpleNamespace(**dict(zip(columns, values, strict=True))))
    return card


def wandering(seed):
    return np.convolve(np.random.default_rng(seed).normal(size=len(TIME_S)), np.hanning(90), "same") / 6


@pytest.mark.parametrize("name", ["regd", "pjm", "fcr", "dc", "dr-low"])
def test_judging_in_pieces_changes_nothing(name):
    if product(name).curve:
        trace = run_lump(name, 50 + 0.08 * wandering(1), 10.0, hours=1.0)[0]
        trace = replace(trace, response_kw=np.roll(trace.response_kw, 2))
    else:
        bid_kw, signal = 1000.0 * (TIME_S // 1800 % 5), np.clip(wandering(2), -1, 1)
        trace = trace_of(TIME_S, bid_kw, signal, np.roll(signal, 3) * bid_kw)
    ((_, pieces),) = fed(trace, name).periods()
    whole = product(name).judge(trace)
    assert [(p.start_s, p.first_step, p.samples) for p in pieces] == [
        (p.start_s, p.first_step, p.samples) for p in whole
    ]
    for one, other in zip(pieces, whole, strict=True):
        assert one.figures | {"score": one.score} == pytest.approx(other.figures | {"score": other.score}, abs=1e-6)


def test_the_summary_leads_with_the_product_sold_longest_and_lists_all():
    time_s = TIME_S[: 3 * 360]
    card = fed(trace_of(time_s, 1000, 0.5, 350, frequency_hz=49.9), np.where(time_s < 3600, "fcr", "pjm"))
    summary = card.summary()
    assert (summary["product"], summary["score"], card.last_hour()) == ("pjm", pytest.approx(0.8), pytest.approx(0.8))
    assert [(hour["hour"], hour["samples"]) for hour in summary["hourly_scores"]] == [("3600.0", 360), ("7200.0", 360)]
    assert [(each["name"], each["compliance"]["compliant"]) for each in summary["products"]] == [
        ("pjm", True),
        ("fcr", False),
    ]


@pytest.mark.parametrize("name", ["regd", "pjm", "fcr", "dc"])
def test_a_run_with_no_bid_or_no_step_has_a_summary(name):
    idle = fed(trace_of(TIME_S[:400], 0, 0.5, 0, frequency_hz=50), name)
    for card in (idle, Scorecard(ProductSettings(product=name), 2.0, str)):
        summary = card.summary()
        assert (summary["product"], summary["score"], summary["hourly_scores"]) == (name, None, [])
        assert card.last_hour() is None
