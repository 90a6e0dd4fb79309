"""What goes into report.html. tests/report/test_browser.py looks at how it comes out."""

import dataclasses
import json
import tracemalloc

import numpy as np
import pytest

import regfleet
from common.errors import InputError, RunError
from common.markets.signal import Signal, make_signal
from common.markets.synthetic import synthetic_signal
from regfleet.report import write_comparison_report, write_report
from regfleet.report.page import public
from regfleet.simulation.result import History
from tests.report.pages import headline, written


@pytest.fixture(scope="module")
def result():
    return regfleet.simulate("five-sites", synthetic_signal(0.1), trace=True)


def stretched(result, days):
    """The result as if it had run for days, following its target exactly."""
    steps = days * 43_200
    values = np.sin(np.arange(steps) / 97)
    return dataclasses.replace(
        result,
        signal=make_signal(values),
        basepoint_kw=np.zeros(steps),
        target_kw=6000 * values,
        delivered_kw=6000 * values,
        site_kw=np.broadcast_to(1200 * values[:, None], (steps, 5)),
        history=History(np.linspace(0, steps - 1, len(result.history.steps)).astype(int), result.history.modules),
    )


def test_the_charts_agree_with_the_run(result, tmp_path):
    markup, data = written(tmp_path, write_report, result)
    (run,), summary = data["runs"], result.summary
    assert "Synthetic signal" in markup
    assert run["tracking"]["target_kw"] == pytest.approx(result.target_kw, abs=0.06)
    assert np.array(run["sites"]["power_kw"]) == pytest.approx(result.site_kw.T, abs=0.6)
    assert np.array(run["states"]["power_kw"]) == pytest.approx(result.module_kw.T, abs=0.06)
    assert run["snapshots"]["soc_spread"][-1] == pytest.approx(summary["soc_spread_end"], rel=1e-3)
    assert run["snapshots"]["cost_usd"][-1] == pytest.approx(summary["total_usd"], rel=1e-3)
    assert sum(module["cost_usd"] for module in run["modules"]) == pytest.approx(summary["total_usd"], rel=1e-3)
    assert sum(run["costs_usd"].values()) == pytest.approx(summary["total_usd"])


def test_the_efficiency_at_a_steady_power_is_the_summarys(tmp_path):
    result = regfleet.simulate("m5bat", make_signal([-0.5] * 5), strategy="power-share")
    _, data = written(tmp_path, write_report, result)
    assert data["runs"][0]["operation"] == [
        {"power_kw": [-1750], "efficiency": [pytest.approx(result.summary["efficiency"], abs=0.002)], "running": [10]}
    ]
    (curve,) = data["curves"]
    assert max(curve["power_kw"]) < sum(m.power_kw * m.efficiency for m in result.fleet.sites[0].modules) + 62


def test_a_miss_of_one_step_in_a_month_is_still_drawn(result, tmp_path):
    month = stretched(result, 31)
    misses_kw = {700_001: 40.0, 700_002: -25.0, 1_000_003: 5.0}
    month.delivered_kw[list(misses_kw)] -= list(misses_kw.values())
    markup, data = written(tmp_path, write_report, month)
    tracking = data["runs"][0]["tracking"]
    assert {s // 2: kw for s, kw in zip(tracking["time_s"], tracking["miss_kw"], strict=True) if kw} == misses_kw
    assert (min(tracking["target_kw"]), max(tracking["target_kw"])) == (-6000, 6000)
    assert len(tracking["time_s"]) < 10_000
    assert "Thinned" in markup


def test_writing_a_month_takes_no_more_memory_than_a_day(result, tmp_path):
    def peak_bytes(run):
        tracemalloc.start()
        try:
            write_report(run, tmp_path / "report.html")
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    write_report(result, tmp_path / "report.html")
    assert peak_bytes(stretched(result, 31)) <= peak_bytes(stretched(result, 1))


def test_a_large_fleet_shows_its_costliest_modules_and_says_so(result, tmp_path):
    sites = [dataclasses.replace(result.fleet.sites[i % 5], name=f"s{i}") for i in range(120)]
    large = regfleet.simulate(dataclasses.replace(result.fleet, sites=tuple(sites)), make_signal([1, 1]), bid_kw=1e5)
    markup, data = written(tmp_path, write_report, large)
    last = large.history.modules[-1]
    costliest = np.sort(last["aging_usd"] + 0.05 * last["loss_kwh"])[-300:]
    assert sorted(module["cost_usd"] for module in data["runs"][0]["modules"]) == pytest.approx(costliest)
    assert "The 300 costliest of 3,600 modules" in markup
    assert "The 100 of 120 sites" in markup


def test_time_runs_on_when_the_clock_is_set_back_and_breaks_at_a_gap(tmp_path):
    time_s = np.array([7196.0, 7198, 3600, 3602, 4000, 4002])
    markup, data = written(tmp_path, write_report, regfleet.simulate("m5bat", Signal(np.full(6, 0.5), time_s)))
    assert data["runs"][0]["tracking"]["time_s"] == [7196, 7198, 7200, 7202, 7600, 7602]
    assert data["runs"][0]["tracking"]["breaks"] == [4]
    assert "clock was set back" in markup
    assert "Synthetic" not in markup


@pytest.mark.parametrize(
    ("totals_usd", "sentence"),
    [
        ([200, 150, 180], "marginal saves $50.00 (25.0%) against power-share"),
        ([200, 260, 210], "Nothing beats power-share: the closest, staged, costs $10.00 (5.0%) more"),
        ([0, 0], "marginal costs $0.00, against $0.00 for power-share"),
        ([1200], "power-share costs $1,200.00"),
    ],
)
def test_a_comparison_leads_with_the_saving_or_its_absence(tmp_path, totals_usd, sentence):
    run = regfleet.simulate("m5bat", make_signal([0.0]))
    results = [
        dataclasses.replace(run, summary=run.summary | {"strategy": strategy, "total_usd": total_usd})
        for strategy, total_usd in zip(("power-share", "marginal", "staged"), totals_usd, strict=False)
    ]
    assert headline(written(tmp_path, write_comparison_report, results, "power-share")[0]) == sentence


def test_a_baseline_that_did_not_run_is_refused(result, tmp_path):
    with pytest.raises(InputError, match=r'baseline is "staged"'):
        write_comparison_report([result], "staged", tmp_path / "report.html")


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("/home/ann/odd: $1/regd.csv", "regd.csv"),
        ("The prices in /home/ann b/Downloads (2)/july.xlsx are 5 $/MW.", "The prices in july.xlsx are 5 $/MW."),
        (r"Against C:\Users\Ann\rega.csv (by date), and \\nas\share\b.csv.", "Against rega.csv (by date), and b.csv."),
        ('See "/srv/a.b/x.csv": 8/1/2017 and/or 1 / 2', 'See "x.csv": 8/1/2017 and/or 1 / 2'),
    ],
)
def test_paths_lose_their_folders_and_nothing_else(text, shown):
    assert public(text, ["/home/ann/odd: $1/regd.csv"]) == shown


def test_no_folder_of_the_user_is_in_the_page(tmp_path):
    source = str(tmp_path / "private folder" / "regd.csv")
    signal = dataclasses.replace(make_signal([0.5]), source=source, notes=(f"{source}: 3 values were clipped.",))
    fleet = dataclasses.replace(regfleet.load_fleet("m5bat"), name=str(tmp_path / "private folder" / "fleet.toml"))
    markup, data = written(tmp_path, write_report, regfleet.simulate(fleet, signal))
    assert "regd.csv: 3 values were clipped." in markup
    assert "private" not in markup + json.dumps(data)


def test_a_page_that_cannot_be_written_is_a_clear_error_and_leaves_nothing(result, tmp_path):
    (tmp_path / "report.html").mkdir()
    with pytest.raises(RunError, match=r"report\.html: the report cannot be written"):
        write_report(result, tmp_path / "report.html")
    assert [path.name for path in tmp_path.iterdir()] == ["report.html"]
