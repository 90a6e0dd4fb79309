"""`python -m benchmarks.results --signals DIR [TABLE]...` prints the measured tables of the docs as Markdown.

They are those of docs/results.md, strategies.md, basepoint.md and model.md. DIR holds two days of PJM's RegD, which
are not ours to ship: regd-2020-07-22.csv and regd-2020-07-17.csv.
"""

import argparse
import functools
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

import regfleet
from aggregator.forecast.forecaster import Forecaster
from common.battery.module import ModuleEntry, derive
from common.errors import InputError
from common.fleet.fleet import Site
from common.fleet.settings import Settings
from common.markets.products.regd import hourly_scores

FLEETS = ("m5bat", "five-sites")
STRATEGIES = ("power-share", "capacity-share", "staged", "priority-efficiency", "priority", "marginal")
ORDINARY, LOPSIDED = "2020-07-22", "2020-07-17"


class Window(NamedTuple):
    day: str
    hour: int
    hours: int


HOUR, HALF_DAY, LOPSIDED_DAY = Window(ORDINARY, 18, 1), Window(ORDINARY, 12, 12), Window(LOPSIDED, 0, 24)
# Percent change of loss, then of aging, against the paper's Method 1 and Method 2 (arXiv:2504.03150).
PAPER = {
    ("m5bat", HOUR): ("−52% / −57%", "−14% / −16%"),
    ("m5bat", HALF_DAY): ("−62% / −51%", "−18% / −12%"),
    ("five-sites", HOUR): ("−32% / −27%", "−4% / +22%"),
}
FIGURES = {
    "loss_kwh": ("Loss kWh", ",.1f"),
    "aging_usd": ("Aging $", ",.2f"),
    "mismatch_kwh": ("Mismatch kWh", ",.2f"),
    "total_usd": ("Total $", ",.2f"),
    "soc_spread_end": ("Final SoC spread", ".3f"),
    "starts_per_module_hour": ("Starts per module-hour", ".1f"),
}
TRADED_OFF = [key for key in FIGURES if key != "mismatch_kwh"]


class Runs:
    """Summaries of runs on the signals in a folder. Several tables share a run, which is made once."""

    def __init__(self, folder):
        self._load = functools.cache(lambda day: regfleet.load_signal(folder / f"regd-{day}.csv"))
        self._simulate = functools.cache(lambda fleet, window: regfleet.simulate(fleet, self.signal(window)).summary)

    def signal(self, window):
        return self._load(window.day).window(start=f"{window.hour:02}:00", hours=window.hours)

    def __call__(self, fleet, window, **changes):
        loaded = regfleet.load_fleet(fleet) if isinstance(fleet, str) else fleet
        return self._simulate(loaded.changed(**changes), window)


def headings(keys=FIGURES):
    return [FIGURES[key][0] for key in keys]


def figures(summary, keys=FIGURES):
    return [format(summary[key], FIGURES[key][1]) for key in keys]


def change(summary, baseline, key="total_usd", digits=0):
    return f"{summary[key] / baseline[key] - 1:+z.{digits}%}".replace("-", "−")


def missed(summary):
    share = summary["mismatch_kwh"] / summary["throughput_kwh"]
    return f"{share:.4%}" if share < 0.001 else f"{share:.1%}"


def case(fleet, window):
    return f"{fleet}, {window.hours} h"


def with_modules(name, changes):
    """A built-in fleet, derived anew as if its file gave each module the fields in `changes(module)`."""
    given = [key for key, field in ModuleEntry.model_fields.items() if field.is_required()] + ["soc"]

    def anew(module):
        return derive(ModuleEntry(**{key: getattr(module, key) for key in given} | changes(module)))

    fleet = regfleet.load_fleet(name)
    return replace(fleet, sites=tuple(replace(site, modules=tuple(map(anew, site.modules))) for site in fleet.sites))


def strategies(run):
    yield "Case", "Strategy", *headings(), "Total against `power-share`"
    for fleet in FLEETS:
        for window in (HOUR, HALF_DAY):
            baseline = run(fleet, window, strategy="power-share")
            for strategy in STRATEGIES:
                summary, first = run(fleet, window, strategy=strategy), strategy == STRATEGIES[0]
                saving = "" if first else change(summary, baseline)
                yield case(fleet, window) if first else "", f"`{strategy}`", *figures(summary), saving


def paper(run):
    yield "Case", "Figure", "The paper", "`priority`", "`marginal`"
    for fleet in FLEETS:
        for window in (HOUR, HALF_DAY):
            baselines = [run(fleet, window, strategy=strategy) for strategy in STRATEGIES[:2]]
            ours = [run(fleet, window, strategy=strategy) for strategy in ("priority", "marginal")]
            claims = PAPER.get((fleet, window), ("not run", "not run"))
            for key, claim in zip(("loss_kwh", "aging_usd"), claims, strict=True):
                changes = (" / ".join(change(summary, each, key) for each in baselines) for summary in ours)
                yield case(fleet, window), key.split("_")[0], claim, *changes


def mismatch(run):
    variants = {
        "`power-share --no-reshare`": {"strategy": "power-share", "reshare": False},
        "`capacity-share --no-reshare`": {"strategy": "capacity-share", "reshare": False},
        "`priority --dispatch-forecast`": {"strategy": "priority", "dispatch_forecast": True},
    }
    cases = list(PAPER)
    yield "Mismatch kWh", *(case(*each) for each in cases)
    for name, settings in variants.items():
        yield name, *(f"{run(*each, **settings)['mismatch_kwh']:,.2f}" for each in cases)


def _savings(run, heading, variants):
    """`variants` maps a row's label to a function that makes that variant of a built-in fleet."""
    yield heading, *(f"{fleet}: {what}" for fleet in FLEETS for what in ("`power-share` $", "`priority`", "`marginal`"))
    for label, make in variants.items():
        row = [label]
        for fleet in map(make, FLEETS):
            baseline = run(fleet, HOUR, strategy="power-share")
            row.append(f"{baseline['total_usd']:,.2f}")
            row += [change(run(fleet, HOUR, strategy=strategy), baseline) for strategy in ("priority", "marginal")]
        yield row


def exponent(run):
    def variant(value):
        return lambda name: with_modules(name, lambda _: {"aging_exponent": value})

    return _savings(run, "κ of every module", {f"{value:g}": variant(value) for value in (1.0, 1.25, 1.5, 2.0)})


def no_load(run):
    def variant(share):
        return lambda name: with_modules(name, lambda module: {"no_load_kw": share * module.power_kw})

    return _savings(run, "P_0 of the rating", {f"{share:.2%}": variant(share) for share in (0.0, 0.0025, 0.011)})


def bid(run):
    def scaled(name, factor):
        fleet = regfleet.load_fleet(name)
        return fleet.changed(factor * fleet.bid_kw)

    variants = {f"× {factor:g}": functools.partial(scaled, factor=factor) for factor in (0.25, 0.5, 1.25, 1.4)}
    return _savings(run, "Bid", variants)


def one_site(run):
    fleet = regfleet.load_fleet("five-sites")
    merged = replace(fleet, sites=(Site("all", tuple(module for site in fleet.sites for module in site.modules)),))
    yield "Case", "The 150 modules as one site, $", "Five sites against that"
    for window in (HOUR, HALF_DAY):
        together = run(merged, window)
        yield f"{window.hours} h", f"{together['total_usd']:.2f}", change(run(fleet, window), together, digits=2)


def splits(run):
    yield "Strategy", "`--split available`", "`--split offers`"
    baseline = run("five-sites", HOUR, strategy="power-share")
    for strategy in ("staged", "priority", "marginal"):
        each = (run("five-sites", HOUR, strategy=strategy, split=way) for way in ("available", "offers"))
        yield f"`{strategy}`", *(change(summary, baseline) for summary in each)


def every_hour(run):
    yield (
        "Fleet",
        "Day",
        "Total against `power-share`",
        "Worst mismatch",
        "Most starts per module-hour",
        "Hours in which the spread falls",
    )
    for fleet in FLEETS:
        for day in (ORDINARY, LOPSIDED):
            windows = [Window(day, hour, 1) for hour in range(24)]
            pairs = [(run(fleet, window), run(fleet, window, strategy="power-share")) for window in windows]
            pairs.sort(key=lambda pair: pair[0]["total_usd"] / pair[1]["total_usd"])
            ours = [summary for summary, _ in pairs]
            yield (
                fleet,
                day,
                f"{change(*pairs[-1])} to {change(*pairs[0])}",
                missed(max(ours, key=lambda summary: summary["mismatch_kwh"] / summary["throughput_kwh"])),
                f"{max(summary['starts_per_module_hour'] for summary in ours):.1f}",
                f"{sum(summary['soc_spread_end'] < summary['soc_spread_start'] for summary in ours)} of 24",
            )


def horizon(run):
    yield "`horizon`", *(f"{fleet}: total against 15 steps" for fleet in FLEETS)
    for steps in (1, 5):
        pairs = ([run(fleet, HOUR, strategy="priority", horizon=h) for h in (steps, 15)] for fleet in FLEETS)
        yield steps, *(change(*pair, digits=2) for pair in pairs)


def gap(run):
    yield "Duality gap, of the total", *FLEETS
    for window in (HOUR, HALF_DAY):
        each = (run(fleet, window) for fleet in FLEETS)
        yield f"{window.hours} h", *(f"{summary['duality_gap_usd'] / summary['total_usd']:.3%}" for summary in each)


def _weights(run, fleet, window):
    values = {
        "aging_weight": (0, 0.5, 2),
        "lookahead_s": (10, 300),
        "balance_usd_per_kwh": (0, 0.02, 0.1, 0.2),
        "running_bonus_usd_per_kwh": (0, 0.0005, 0.004),
    }
    yield "Setting", "Value", "Loss", "Aging", "Total", *headings(TRADED_OFF[3:])
    default = run(fleet, window)
    for name, choices in values.items():
        for value in choices:
            summary = run(fleet, window, **{name: value})
            label = f"`{name}` ({getattr(Settings(), name):g})" if value == choices[0] else ""
            costs = (change(summary, default, key, 1) for key in TRADED_OFF[:3])
            yield label, f"{value:g}", *costs, *figures(summary, TRADED_OFF[3:])


def weights_m5bat(run):
    return _weights(run, "m5bat", HALF_DAY)


def weights_five_sites(run):
    return _weights(run, "five-sites", HOUR)


def _managed(run, summary):
    """What energy management achieved on the lopsided day."""
    signal, bid_kw = run.signal(LOPSIDED_DAY), summary["bid_kw"]
    exact = hourly_scores(signal.time_s, signal.values, signal.values * bid_kw, bid_kw, signal.step_s)
    lost = max(abs(ours["score"] - hour.score) for ours, hour in zip(summary["hourly_scores"], exact, strict=True))
    traded_mwh = summary["basepoint_traded_kwh"] / 1000
    return missed(summary), f"{lost:.4f}", f"{traded_mwh:.2f}", f"{summary['total_usd']:,.0f}"


_MANAGED = ("Mismatch, of throughput", "Worst hour's score, off an exact response's", "Traded MWh", "Total $")


def basepoint(run):
    yield "Fleet", "Basepoint", *_MANAGED
    for fleet in FLEETS:
        for on in (False, True):
            yield fleet, "on" if on else "off", *_managed(run, run(fleet, LOPSIDED_DAY, basepoint=on))


def basepoint_ordinary(run):
    yield "Fleet", "Traded MWh", "Total against no basepoint"
    for fleet in FLEETS:
        summary = run(fleet, HALF_DAY, basepoint=True)
        yield fleet, f"{summary['basepoint_traded_kwh'] / 1000:.2f}", change(summary, run(fleet, HALF_DAY), digits=2)


def basepoint_settings(run):
    yield "Setting", *_MANAGED
    for name, values in {"dead_band_soc": (0, 0.25), "recovery_s": (600, 7200), "interval_s": (900, 3600)}.items():
        for value in values:
            yield f"`{name} = {value:g}`", *_managed(run, run("m5bat", LOPSIDED_DAY, basepoint=True, **{name: value}))


def forecast(run):
    leads = (1, 5, 15)
    yield "Day", *(f"{2 * lead} s ahead" for lead in leads)
    for day in (ORDINARY, LOPSIDED):
        values, forecaster, ahead = run.signal(Window(day, 0, 24)).values, Forecaster(2.0), []
        for value in values:
            forecaster.observe(value)
            ahead.append(forecaster.predict(max(leads)))
        errors = [np.abs(np.array(ahead)[:-lead, lead - 1] - values[lead:]).mean() for lead in leads]
        held = [np.abs(values[:-lead] - values[lead:]).mean() for lead in leads]
        yield day, *(f"{error:.4f} ({error / hold:.2f})" for error, hold in zip(errors, held, strict=True))


def synthetic(run):
    lags = {"30 s": 15, "2 min": 60, "5 min": 150, "15 min": 450}
    yield "Autocorrelation at", *lags
    signals = {
        f"RegD, {ORDINARY}": run.signal(Window(ORDINARY, 0, 24)),
        "Synthetic, 24 h": regfleet.synthetic_signal(24),
    }
    for name, signal in signals.items():
        each = (np.corrcoef(signal.values[:-lag], signal.values[lag:])[0, 1] for lag in lags.values())
        yield name, *(f"{value:.2f}".replace("-", "−") for value in each)


TABLES = {
    table.__name__.replace("_", "-"): table
    for page in (
        (strategies, paper, mismatch, exponent, no_load, bid, one_site, splits, every_hour),
        (horizon, gap, weights_m5bat, weights_five_sites),
        (basepoint, basepoint_ordinary, basepoint_settings),
        (forecast, synthetic),
    )
    for table in page
}


def markdown(rows):
    head, *body = rows
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (head, *body)]
    return "\n".join([lines[0], "|---" * len(head) + "|", *lines[1:]])


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.results", description=__doc__)
    parser.add_argument("--signals", type=Path, required=True, metavar="DIR")
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"of {', '.join(TABLES)}; all by default")
    options = parser.parse_args()
    if unknown := [name for name in options.tables if name not in TABLES]:
        parser.error(f"there is no table {', '.join(unknown)}. Choose from {', '.join(TABLES)}.")
    run = Runs(options.signals)
    try:
        for name in options.tables or TABLES:
            print(f"## {name}\n\n{markdown(TABLES[name](run))}\n", flush=True)
    except InputError as error:
        parser.exit(2, f"{error}\n")


if __name__ == "__main__":
    main()
