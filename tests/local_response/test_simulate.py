"""`regfleet simulate` and the Python API on frequency and on schedules."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest

import regfleet
from benchmarks.curves import local_over_central
from regfleet.simulation import columns
from tests.simulation.test_simulate import figures, in_process
from tests.support.builders import fleet_of
from tests.support.programs import run_regfleet

# Each product's points, as deviations in Hz and shares of the bid, from the operators' rules.
CURVES = {
    "dc": ([-0.5, -0.2, -0.015, 0.015, 0.2, 0.5], [1, 0.05, 0, 0, -0.05, -1]),
    "dm-low": ([-0.2, -0.1, -0.015], [1, 0.05, 0]),
    "dr-high": ([0.015, 0.2], [0, -1]),
    "fcr": ([-0.2, -0.0105, -0.0104, 0.0104, 0.0105, 0.2], [1, 0.0525, 0, 0, -0.0525, -1]),
}


def small(*modules, **settings):
    return fleet_of(*[list(modules or [{}, {}])] * 2, bid_kw=100, **settings)


def waves(seconds, step_s=1.0, nominal_hz=50):
    hz = nominal_hz + 0.55 * np.sin(np.arange(0, seconds, step_s) / 9)
    return regfleet.make_frequency(hz.round(3), step_s)


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.mark.parametrize(("product", "step_s"), [("dc", 1), ("dm-low", 0.1), ("dr-high", 15), ("fcr", 0.7)])
def test_every_sample_is_on_the_products_curve(product, step_s):
    frequency = waves(60 * max(step_s, 1), step_s)
    result = regfleet.simulate(small(), frequency, product=product, trace=True)
    shares = np.interp(frequency.hz - 50, *CURVES[product])
    assert result.signal.values == pytest.approx(shares, abs=1e-9)
    assert result.delivered_kw == pytest.approx(100 * shares, abs=0.1)
    assert result.site_kw.sum(axis=1) == pytest.approx(result.module_kw.sum(axis=1))
    summary = result.summary
    assert (summary["product"], summary["compliance"]["compliant"], summary["step_s"]) == (product, True, step_s)
    assert summary["throughput_kwh"] == pytest.approx(np.abs(100 * shares).sum() * step_s / 3600, rel=1e-4)
    assert sum(site["throughput_kwh"] for site in summary["sites"].values()) == pytest.approx(summary["throughput_kwh"])


def test_a_curve_of_ones_own_runs_at_60_hz():
    frequency = waves(30, nominal_hz=60)
    result = regfleet.simulate(small(), frequency, product="custom", curve="59.9:1, 60.1:-1")
    assert result.delivered_kw == pytest.approx(100 * np.clip((60 - frequency.hz) / 0.1, -1, 1), abs=0.01)


def test_trades_are_listed_and_are_the_baseline_that_was_delivered(tmp_path):
    frequency = regfleet.make_frequency(np.full(900, 50.0), 2.0)
    result = regfleet.simulate(small({"soc": 0.15}, {"soc": 0.15}), frequency, product="fcr", out=tmp_path)
    trade, *_ = rows_of(tmp_path / "trades.csv")
    assert (trade["start"], trade["end"], trade["product"]) == ("00:15:00", "00:30:00", "fcr")
    assert trade["booked"] == "00:00:00" and float(trade["power_kw"]) < 0
    assert result.delivered_kw == pytest.approx([0] * 450 + [float(trade["power_kw"])] * 450, abs=1e-3)
    assert result.trades[0].power_kw == result.basepoint_kw[-1]
    assert result.stored_kwh[0] < result.stored_low_kwh[0] == 25 < result.stored_kwh[-1]


def test_a_bid_begins_with_its_period_even_if_the_recording_begins_between_steps():
    frequency = regfleet.make_frequency(np.full(180, 49.5))
    frequency = replace(frequency, time_s=frequency.time_s + 1)
    schedule = [("00:00", 80), ("00:01", 0), ("00:02", 60, "dc-low")]
    result = regfleet.simulate(small(), frequency, product="fcr", schedule=schedule)
    assert result.bid_kw.tolist() == [80] * 59 + [0] * 60 + [60] * 61
    assert result.delivered_kw == pytest.approx(result.bid_kw, abs=0.01)
    assert [each["name"] for each in result.summary["products"]] == ["dc-low", "fcr"]


def test_a_signal_follows_a_schedule(tmp_path):
    (tmp_path / "bids.csv").write_text("start,bid_kw\n00:00,500\n00:01,0\n00:02,1000\n")
    result = in_process("--fleet", "m5bat", "--hours", 0.05, "--schedule", tmp_path / "bids.csv", "--out", tmp_path)
    assert result.exit_code == 0, result.output
    rows = rows_of(tmp_path / "steps.csv")
    bids_kw = [500] * 30 + [0] * 30 + [1000] * 30
    assert [float(row["bid_kw"]) for row in rows] == bids_kw
    expected_kw = [bid_kw * float(row["signal"]) for bid_kw, row in zip(bids_kw, rows, strict=True)]
    assert [float(row["delivered_kw"]) for row in rows] == pytest.approx(expected_kw, abs=0.5)


def test_frequency_through_a_broker_gives_the_figures_of_one_process(broker, tmp_path):
    arguments = ["--fleet", "m5bat", "--product", "dm", "--bid-kw", 500, "--hours", 0.02, "--trace"]
    arguments += ["--plant", "realistic"]
    result = run_regfleet("simulate", *arguments, "--broker", broker.url, "--out", tmp_path / "broker")
    assert result.returncode == in_process(*arguments, "--out", tmp_path / "alone").exit_code == 0, result.stderr
    assert figures(tmp_path / "broker") == figures(tmp_path / "alone")
    assert rows_of(tmp_path / "broker" / "modules.csv") == rows_of(tmp_path / "alone" / "modules.csv")
    assert json.loads((tmp_path / "broker" / "summary.json").read_text())["signal"]["synthetic"]


def late_plant(late_s):
    class Late:
        def __init__(self, site):
            self.commands = [[0.0] * len(site.modules)] * round(late_s / 0.1)

        def step(self, power_kw, seconds):
            self.commands = [*self.commands, power_kw]
            return [regfleet.Reading(kw, 0.5) for kw in self.commands.pop(0)]

    return Late


@pytest.mark.parametrize(("late_s", "paid"), [(0.2, True), (0.8, False)])
def test_a_delay_shorter_than_a_sample_shows_in_the_performance_of_dc(late_s, paid):
    frequency = regfleet.make_frequency([50.0] * 5 + [49.8, 49.65] + [49.5] * 5)
    summary = regfleet.simulate(small(), frequency, product="dc", plant=late_plant(late_s)).summary
    assert summary["compliance"]["compliant"] == paid


def test_local_curves_cost_what_central_clearing_does():
    fleet = regfleet.load_fleet("five-sites").changed(6000, product="fcr")
    assert local_over_central(fleet, regfleet.synthetic_frequency(0.25)) == pytest.approx(1, abs=0.02)


def test_a_run_that_outgrows_the_memory_gives_the_same_arrays(monkeypatch):
    runs = [regfleet.simulate(small(), waves(40), product="fcr", trace=True)]
    monkeypatch.setattr(columns, "_MOST_IN_MEMORY", 40)
    runs.append(regfleet.simulate(small(), waves(40), product="fcr", trace=True))
    for name in ("delivered_kw", "site_kw", "module_kw", "stored_kwh", "soc"):
        assert np.array_equal(*(getattr(run, name) for run in runs))


@pytest.mark.parametrize(
    ("given", "options", "words"),
    [
        (waves(4), {}, "regd follows an operator's signal.*--product fcr"),
        (regfleet.make_signal([0.5]), {"product": "dc"}, "dc answers the grid's frequency.*--frequency"),
        (waves(4, nominal_hz=60), {"product": "fcr"}, "60 Hz, but the curve of fcr is for 50 Hz"),
        (waves(90), {"schedule": [("00:00", 50, "fcr"), ("00:01", 50, "regd")]}, "fcr and regd.*one recording"),
        (waves(4), {"product": "fcr", "bid_kw": 200}, "largest bid that fits is 192 kW"),
        (waves(4), {"product": "fcr", "bid_kw": 50, "schedule": [("00:00", 50)]}, "cannot go with bid_kw"),
    ],
    ids=range(6),
)
def test_what_cannot_run_is_refused_with_the_cause(given, options, words, tmp_path):
    with pytest.raises(regfleet.InputError, match=words):
        regfleet.simulate(small(), given, out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()
