"""The kinds of report.html, opened in Chromium."""

import dataclasses
import datetime as dt

import numpy as np
import pytest

import regfleet
from common.markets.signal import Signal, make_signal
from common.markets.synthetic import synthetic_signal
from regfleet.money.market import Market
from regfleet.report import write_comparison_report, write_report, write_size_report
from regfleet.studies.sizing import size
from tests.report.pages import amount, drawn, figures, opened, settle, sums
from tests.support.browser import PHONE, chromium

NAMES = [
    "<b>x</b> &amp; $y$",
    "%{y} {{ 7 * 7 }}",
    '<a href="//x">z</a>',
    "</script><img src=x onerror=document.title=1>",
    "<!--<script>",
    "2020-01-01",
]
MARKET = Market((30.0, 2.0), mileage_ratio=5)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def fleet():
    """Two sites, one of them named like a property of every JavaScript object."""
    m5bat = regfleet.load_fleet("m5bat")
    (site,) = m5bat.sites
    odd = [dataclasses.replace(module, name=name) for module, name in zip(site.modules[4:], NAMES, strict=True)]
    sites = (
        dataclasses.replace(site, name="lead", modules=site.modules[:4]),
        dataclasses.replace(site, name="__proto__", modules=tuple(odd)),
    )
    return dataclasses.replace(m5bat, name="<img src=x>.toml", sites=sites)


def hover_label(page, chart, where):
    element = page.locator(f"[data-chart={chart}]:visible")
    element.evaluate("(chart, where) => Plotly.Fx.hover(chart, where)", where)
    return element.locator(".hovertext").first


@pytest.fixture(scope="module")
def run(browser, fleet, tmp_path_factory):
    """A lopsided signal with a gap, beyond the fleet's power, with a basepoint and prices."""
    values = np.clip(synthetic_signal(1.5).values - 0.3, -1, 1)
    time_s = 18 * 3600 + 2.0 * np.arange(len(values)) + 600 * (np.arange(len(values)) > 2000)
    signal = Signal(values, time_s, day=dt.date(2020, 7, 22))
    result = regfleet.simulate(fleet, signal, market=MARKET, basepoint=True, bid_kw=7000)
    path = tmp_path_factory.mktemp("run") / "report.html"
    write_report(result, path)
    with opened(browser, path) as page:
        yield page, result


def test_a_run_has_every_chart(run):
    fleet_charts = ["tracking", "basepoint", "scores", "pay", "sites", "fleetSoc", "efficiency"]
    assert drawn(run[0]) == [*fleet_charts, "power", "current", "soc", "aging", "cost"]


def test_the_figures_are_those_of_the_summary(run):
    page, summary = run[0], run[1].summary
    expected = {key: summary[key] for key in ("total_usd", "aging_usd", "loss_kwh", "mismatch_kwh")}
    expected |= {
        "profit": summary["money"]["profit_usd"],
        "pay": summary["money"]["pay_usd"],
        "score": round(summary["score"], 3),
    }
    expected["soc_spread_end"] = round(100 * summary["soc_spread_end"], 1)
    assert figures(page) == pytest.approx(expected, abs=0.0051)
    assert sums(page) == pytest.approx([expected["profit"], expected["total_usd"], expected["profit"]], abs=0.0051)
    missed_kwh = map(amount, page.locator(".shortfall td:last-child").all_text_contents())
    assert 1 < sum(missed_kwh) == pytest.approx(summary["mismatch_kwh"], abs=0.03)


def test_tracking_is_drawn_at_the_signals_own_time_and_not_across_its_gap(run):
    page, result = run
    chart = page.locator("[data-chart=tracking]")
    time, delivered_kw = chart.evaluate("chart => [chart.data[1].x[0], chart.data[1].y.filter(Number.isFinite)]")
    assert time == "2020-07-22T18:00:00.000"
    assert delivered_kw == pytest.approx(result.delivered_kw, abs=0.11)
    assert chart.evaluate("chart => chart.data[1].y.filter(kw => kw === null).length") == 2


def test_a_zoom_in_time_reaches_every_chart_over_time_and_a_double_click_undoes_it(run):
    page = run[0]

    def stretches():
        ranges = "charts => charts.map(it => it.layout.xaxis).filter(x => x.type === 'date').map(x => x.range)"
        found = page.locator("[data-chart]").evaluate_all(ranges)
        assert len(found) == 10
        return {tuple(np.array(ends, "datetime64[ms]").astype("datetime64[s]")) for ends in found}

    def after(gesture):
        page.evaluate("document.body.ariaBusy = 'true'")
        gesture()
        settle(page)
        return stretches()

    (whole,) = stretches()
    page.locator("[data-chart=tracking]").scroll_into_view_if_needed()
    box = page.locator("[data-chart=tracking] .nsewdrag").first.bounding_box()
    x, y = box["x"] + box["width"] / 4, box["y"] + box["height"] / 2
    page.mouse.move(x, y)
    page.mouse.down()
    page.mouse.move(x + box["width"] / 4, y)
    (part,) = after(page.mouse.up)
    page.mouse.move(0, 0)
    assert whole[0] < part[0] < part[1] < whole[1]
    # Two real clicks could be too far apart on a busy machine.
    double_click = "chart => Plotly.relayout(chart, {'xaxis.autorange': true})"
    assert after(lambda: page.locator("[data-chart=tracking]").evaluate(double_click)) == {whole}


def test_names_stay_text_in_labels_legends_and_hovers(run):
    from playwright.sync_api import expect

    page = run[0]
    page.select_option("[data-choice=site]", "__proto__")
    settle(page)
    short = [name if len(name) <= 20 else name[:19] + "…" for name in NAMES]
    assert page.locator("[data-chart=power] .ytick text").all_text_contents() == short
    assert page.locator("[data-chart=soc] .legendtext").all_text_contents() == NAMES
    early_ms = 1000 * dt.datetime(2020, 7, 22, 18, 10, tzinfo=dt.UTC).timestamp()
    for i, name in enumerate(NAMES):
        expect(hover_label(page, "cost", [{"curveNumber": 0, "pointNumber": i}])).to_contain_text(f"__proto__/{name}")
        expect(hover_label(page, "soc", [{"curveNumber": i, "pointNumber": 9}])).to_contain_text(name)
        expect(hover_label(page, "power", {"xval": early_ms, "yval": i})).to_contain_text(f"__proto__/{name}")
    assert {f"__proto__/{name}" for name in NAMES} < set(page.locator(".modules tbody th").all_text_contents())
    assert page.title().startswith("<img src=x>.toml")


def test_a_comparison_of_one_step_fits_a_phone_and_shows_each_strategy(browser, tmp_path):
    signal = make_signal([0.9])
    results = [regfleet.simulate("five-sites", signal, strategy=name) for name in ("power-share", "marginal")]
    base, best = (result.summary for result in results)
    write_comparison_report(results, "power-share", tmp_path / "report.html")
    with opened(browser, tmp_path / "report.html", PHONE) as page:
        assert page.locator("#strategies tbody th").all_text_contents() == ["marginal", "power-share"]
        change = amount(page.locator("#strategies small").first.text_content())
        assert change == pytest.approx(100 * (best["total_usd"] / base["total_usd"] - 1), abs=0.051)
        charts = drawn(page)
        assert (charts[:3], len(charts)) == (["totals", "costOverTime", "tracking"], 11)
        page.select_option("#run-choice", label="power-share")
        settle(page)
        assert drawn(page) == charts
        site_kw = page.locator("[data-chart=sites]:visible").evaluate("chart => chart.data.map(trace => trace.y[0])")
        assert site_kw == pytest.approx(results[0].site_kw[0], abs=0.51)


def test_over_many_hours_each_site_has_a_lane_and_all_lanes_have_one_scale(browser, fleet, tmp_path):
    write_report(regfleet.simulate(fleet, make_signal(np.sin(np.arange(240)), step_s=60)), tmp_path / "report.html")
    with opened(browser, tmp_path / "report.html") as page:
        chart = page.locator("[data-chart=sites]")
        upper, lower = chart.evaluate("it => it.data.map(trace => it.layout[trace.yaxis.replace('y', 'yaxis')])")
        assert upper["range"] == lower["range"]
        assert lower["domain"][1] < upper["domain"][0]


def test_a_sizing_leads_with_its_verdict(browser, fleet, tmp_path):
    sizing = size(fleet, synthetic_signal(0.3), MARKET, max_bid_kw=9000, jobs=1)
    write_size_report(sizing, tmp_path / "report.html")
    (chosen,) = (bid for bid in sizing["bids"] if bid["bid_kw"] == sizing["recommended_bid_kw"])
    shortest = min(module["life_years"] or np.inf for module in sizing["modules"])
    with opened(browser, tmp_path / "report.html") as page:
        assert page.locator("h1").inner_text() == f"Bid {chosen['bid_kw']:,.0f} kW"
        assert page.locator("main > :first-child").inner_text() == sizing["verdict"]
        assert page.locator("#synthetic").is_visible()
        assert drawn(page) == ["sweep", "missed", "lives"]
        missed = page.locator("[data-chart=missed]").evaluate("chart => chart.data[0].y")
        assert missed == pytest.approx([100 * bid["missed_share"] for bid in sizing["bids"]])
        assert max(missed) > 0.5
        expected = {key: chosen[key] for key in ("profit", "pay", "aging_usd", "loss_usd", "score")}
        expected["missed_share"] = 100 * chosen["missed_share"]
        assert figures(page) == pytest.approx(expected | {"life_years": round(shortest, 1)}, abs=0.0051)
        assert page.locator("#lives tbody tr").count() == 10


def test_a_sizing_with_no_good_bid_recommends_none(fleet, tmp_path):
    sizing = size(fleet, synthetic_signal(0.3), MARKET, min_score=1, min_bid_kw=500, max_bid_kw=500, jobs=1)
    write_size_report(sizing, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "No bid is recommended" in page
    assert "data-figure" not in page
