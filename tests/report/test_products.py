"""What a run's page shows of products, schedules, plants and what was learned."""

import dataclasses
import datetime as dt
import html
import re

import numpy as np
import pytest

import regfleet
from common.markets.frequency import make_frequency
from common.markets.signal import make_signal
from common.markets.synthetic_frequency import synthetic_frequency
from regfleet.money.market import Market
from regfleet.report import write_comparison_report, write_report, write_size_report
from regfleet.report.series import telling_steps
from regfleet.report.wording import adding_up, amount
from regfleet.studies.sizing import size
from tests.report.pages import headline, written


def words(markup, element):
    """The text of the first element whose opening tag is this."""
    inside = re.search(rf"<{element}>(.*?)</{element.split()[0]}>", markup, re.S)[1]
    return " ".join(html.unescape(re.sub("<.*?>", " ", inside)).split())


@pytest.mark.parametrize(
    ("product", "hz", "share", "symbol"),
    [("fcr", 49.9, 0.5, "€"), ("dc", 49.65, 0.525, "£"), ("dm-high", 50.15, -0.525, "£"), ("dr", 49.85, 0.73, "£")],
)
def test_the_response_lies_on_the_products_curve_and_pay_is_in_its_currency(tmp_path, product, hz, share, symbol):
    frequency = make_frequency(np.linspace(50, hz, 40).tolist() + [hz] * 20)
    result = regfleet.simulate("m5bat", frequency, product=product, bid_kw=1000, market=Market(600.0))
    markup, data = written(tmp_path, write_report, result)
    response = data["runs"][0]["response"]
    (curve,) = response["curves"]
    assert np.interp(hz, curve["curve"]["hz"], curve["curve"]["share"]) == pytest.approx(share, abs=1e-3)
    assert (curve["given"]["hz"][-1], curve["given"]["share"][-1]) == pytest.approx((hz, share), abs=1e-3)
    assert response["frequency"]["hz"] == pytest.approx(frequency.hz, abs=1e-4)
    assert response["store"]["kwh"] == pytest.approx(result.stored_kwh, abs=0.1)
    assert headline(markup).startswith(symbol)
    assert "give the real rate with --exchange-rate" in markup
    assert "Synthetic" not in markup


def test_each_product_of_a_schedule_is_held_against_its_own_curve_and_bid(tmp_path):
    frequency = dataclasses.replace(make_frequency([49.85] * 240), day=dt.date(2026, 1, 31), zone=dt.UTC)
    periods = [
        ("00:00", 1000, "dm"),
        ("00:01", 1000, "dm"),
        ("00:02", 0, "dm"),
        ("00:03", 500, "dr"),
        ("00:15", 7, "dc"),
    ]
    schedule = [(f"2026-01-31 {time}Z", bid_kw, product) for time, bid_kw, product in periods]
    markup, data = written(tmp_path, write_report, regfleet.simulate("m5bat", frequency, schedule=schedule))
    (run,) = data["runs"]
    assert run["bids"] == {"edges_s": [0, 120, 180, 240], "kw": [1000, 0, 500], "products": ["dm", "dm", "dr"]}
    shares = {curve["product"]: np.median(curve["given"]["share"]) for curve in run["response"]["curves"]}
    assert shares == pytest.approx({"dm": 0.525, "dr": 0.73}, abs=1e-3)
    assert headline(markup).endswith("of frequency response at up to 1,000 kW")
    assert "Dynamic Moderation (Great Britain): findings" in markup
    assert "Dynamic Regulation (Great Britain): findings" in markup


def test_a_sizing_of_a_product_with_no_score_is_labelled_as_on_synthetic_frequency(tmp_path):
    fleet = regfleet.load_fleet("m5bat").changed(product="fcr")
    sizing = size(fleet, synthetic_frequency(0.02), Market(100.0), jobs=1)
    markup, _ = written(tmp_path, write_size_report, sizing)
    assert words(markup, 'p class="notice" id="synthetic"').startswith("Synthetic frequency.")
    assert re.findall(r'data-figure="(\w+)"', markup)[:5] == ["profit", "pay", "aging_usd", "loss_usd", "missed_share"]
    assert "Score" not in markup


@pytest.fixture(scope="module")
def realistic():
    return regfleet.simulate("m5bat", make_signal([0.5] * 60), model="field", plant="realistic")


def test_the_plants_true_figures_and_calendar_wear_stand_beside_the_booked(realistic, tmp_path):
    markup, summary = written(tmp_path, write_report, realistic)[0], realistic.summary
    true = summary["plant"]
    assert true["loss_kwh"] != summary["loss_kwh"]
    assert f"True ${true['total_usd']:.2f} ${true['aging_usd']:.2f} {true['loss_kwh']:.2f}" in words(
        markup, 'table class="plant"'
    )
    assert words(markup, 'dd class="value" data-figure="calendar_usd"') == f"${summary['calendar_usd']:.2f}" != "$0.00"


def test_a_flagged_module_is_named_at_the_top_and_leads_the_learned_values(realistic, tmp_path):
    ((site, modules),) = realistic.summary["learned"].items()
    *_, (name, values) = modules.items()
    flagged = values | {"resistance_ohm": 0.2, "stated_resistance_ohm": 0.1, "flags": ["resistance_outlier"]}
    summary = realistic.summary | {"learned": {site: modules | {name: flagged}}}
    markup, _ = written(tmp_path, write_report, dataclasses.replace(realistic, summary=summary))
    assert f"{site}/{name} (resistance)." in words(markup, 'p class="notice flagged"')
    assert f"Standby, kW {site}/{name} 200.0 100.0 " in words(markup, 'table class="learned"')
    assert markup.count('<td class="warn">') == 1


def test_a_comparison_gives_its_range_over_the_wear_laws(realistic, tmp_path):
    laws = {"low": -0.12, "high": 0.015, "laws": {"one": -0.12, "other": 0.015}}
    ranged = laws | {"with_calendar": {"low": -0.05, "high": -0.01, "laws": {"one": -0.05, "other": -0.01}}}
    results = [
        dataclasses.replace(realistic, summary=realistic.summary | changes)
        for changes in ({"strategy": "power-share"}, {"strategy": "marginal", "saving_range": ranged})
    ]
    markup, _ = written(tmp_path, write_comparison_report, results, "power-share")
    assert re.findall(r"[−+][\d.]+%", words(markup, 'p class="card lead" id="sure"')) == [
        "−12.0%",
        "+1.5%",
        "−5.0%",
        "−1.0%",
    ]
    assert "other +1.5% −1.0% with calendar aging" in words(markup, 'table id="laws"')


def test_thinning_keeps_a_dip_of_one_sample_beside_an_unknown_one():
    hz = np.full(100_000, 50.0)
    hz[[40_000, 40_001]] = np.nan, 49.2
    kept = telling_steps(len(hz), 1000, lambda at: (hz[at],))
    assert {40_000, 40_001} < set(kept.tolist())
    assert len(kept) < 1100


def test_cents_that_are_lost_in_rounding_get_a_line():
    lines = [{"label": "third", "amount": 1 / 3}] * 3
    assert adding_up(lines, 1.0) == [*lines, {"label": "Rounding", "amount": 0.01}]
    assert [amount(-1234.5, symbol) for symbol in ("€", "SEK")] == ["−€1,234.50", "−1,234.50 SEK"]
