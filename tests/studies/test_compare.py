import json

import pytest
from click.testing import CliRunner

from common.fleet.settings import STRATEGIES
from regfleet import load_fleet, simulate, synthetic_signal
from regfleet.cli import main
from regfleet.studies import comparison
from regfleet.studies.comparison import line_up
from tests.support.builders import fleet_of
from tests.support.programs import run_regfleet

SHORT = ["--fleet", "m5bat", "--hours", "0.25"]


def compare(*arguments):
    return CliRunner().invoke(main, ["compare", *SHORT, "--jobs", "1", *map(str, arguments)], catch_exceptions=False)


def rows(text):
    return [line.split() for line in text.splitlines()]


@pytest.mark.parametrize(
    ("strategies", "baseline", "expected"),
    [
        (["marginal"], None, ["power-share", "marginal"]),
        (["marginal", "power-share", "marginal"], None, ["power-share", "marginal"]),
        (["staged", "marginal"], None, ["staged", "marginal"]),
        (["staged", "marginal"], "priority", ["priority", "staged", "marginal"]),
    ],
)
def test_the_baseline_always_runs_and_comes_first(strategies, baseline, expected):
    assert line_up(strategies, baseline) == expected


def test_workers_give_the_figures_of_single_runs_in_the_table_and_the_files(tmp_path):
    done = run_regfleet("compare", *SHORT, "--strategy", "marginal", "--jobs", 2, "--bid-kw", 3000, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["format"], summary["kind"], summary["baseline"]) == (1, "compare", "power-share")
    totals = []
    for name, run in summary["strategies"].items():
        alone = simulate("m5bat", synthetic_signal(0.25), strategy=name, bid_kw=3000).summary
        assert run | {"seconds_per_step": 0} == alone | {"seconds_per_step": 0}
        totals.append(alone["total_usd"])
    table = rows(done.stdout)
    at = table.index(["Total", "$", *(f"{total:.2f}" for total in totals)])
    assert table[at + 1] == ["change", f"{totals[1] / totals[0] - 1:+.1%}"]
    assert "synthetic" in done.stdout
    assert "marginal" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_all_strategies_with_money_fit_80_columns_uncut():
    text = compare("--prices", "30,0").stdout
    table = text.split("\n\n")[1]
    assert max(map(len, table.splitlines())) <= 80
    assert "…" not in table
    assert "\x1b" not in text
    assert {len(row) for row in rows(table) if row[0] in ("Loss", "Aging", "Profit")} == {2 + len(STRATEGIES)}
    assert all(name in text for name in STRATEGIES)


def test_a_run_too_short_for_a_score_shows_none():
    assert ["Score", "-", "-"] in rows(compare("--strategy", "staged", "--hours", 0.05).stdout)


def test_earlier_results_survive_unless_new_ones_replace_them(tmp_path):
    (tmp_path / "summary.json").write_text("mine")
    refused = compare("--out", tmp_path)
    assert (refused.exit_code, refused.stdout) == (2, "")
    assert "--overwrite" in refused.stderr
    assert compare("--out", tmp_path, "--overwrite", "--prices", "30,2").exit_code == 2
    assert (tmp_path / "summary.json").read_text() == "mine"
    assert compare("--out", tmp_path, "--overwrite", "--strategy", "staged").exit_code == 0
    assert json.loads((tmp_path / "summary.json").read_text())["kind"] == "compare"


def test_the_range_is_what_runs_under_each_published_law_would_book():
    """The two proportional strategies dispatch alike under every law, so a run under one is a fair oracle."""
    signal, names = synthetic_signal(0.5), ["power-share", "capacity-share"]
    modules = [{"soc": 0.3, "state_of_health": 0.9}, {"chemistry": "nmc", "soc": 0.7}, {"chemistry": "lead-acid"}]
    baseline, run = (each.summary for each in comparison.compare(fleet_of(modules), signal, names, jobs=1))
    spread = run["saving_range"]
    assert "saving_range" not in baseline
    assert len(spread["laws"]) == 3 * 8
    assert (spread["low"], spread["high"]) == (min(spread["laws"].values()), max(spread["laws"].values()))
    for lfp, nmc in [("lfp-250ah", "nmc-b1"), ("lfp-sony-naumann", "nmc-kokam")]:
        fleet = fleet_of([modules[0] | {"wear_law": lfp}, modules[1] | {"wear_law": nmc}, modules[2]])
        first, second = (simulate(fleet, signal, strategy=name).summary for name in names)
        assert spread["laws"][f"{lfp} + {nmc} + own"] == pytest.approx(second["total_usd"] / first["total_usd"] - 1)
        whole = [each["total_usd"] + each["calendar_usd"] for each in (first, second)]
        assert spread["with_calendar"]["laws"][f"{lfp} + {nmc} + own"] == pytest.approx(whole[1] / whole[0] - 1)


def test_the_range_is_printed_for_the_field_model_only():
    assert "marginal under the published wear laws: -" in compare("--strategy", "marginal", "--model", "field").stdout
    assert "published" not in compare("--strategy", "marginal").stdout


def test_a_frequency_product_is_compared_with_its_own_currency(tmp_path):
    options = ["--product", "fcr", "--bid-kw", 2000, "--model", "field", "--strategy", "marginal", "--prices", 10]
    done = compare(*options, "--out", tmp_path)
    assert done.exit_code == 0, done.stderr
    assert ["Pay", "€"] in [row[:2] for row in rows(done.stdout)]
    runs = json.loads((tmp_path / "summary.json").read_text())["strategies"]
    assert runs["marginal"]["product"] == "fcr"
    assert runs["marginal"]["saving_range"]["high"] < 0


def test_a_schedule_that_sits_out_costs_only_standby(tmp_path):
    (tmp_path / "bids.csv").write_text("start,bid_kw\n00:00,0\n00:30,3000\n")
    done = compare("--schedule", tmp_path / "bids.csv", "--strategy", "marginal", "--model", "field")
    assert done.exit_code == 0, done.stderr
    standby_kwh = 0.25 * 0.002 * sum(module.power_kw for module in load_fleet("m5bat").sites[0].modules)
    assert ["Loss", "kWh", *[f"{standby_kwh:.2f}"] * 2] in rows(done.stdout)
