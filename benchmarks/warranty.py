"""A week of real RegD on realistic units, with half its usual cycles as one module's budget (docs/warranty.md)."""

from dataclasses import replace

import numpy as np

import regfleet
from benchmarks.inputs import FIVE_SITES, real_day

DAY_STEPS = 43_200


def week():
    """The two real days that we have, in turn. Every other pair is turned over."""
    days = [real_day().values, real_day("2020-07-17").values]
    return regfleet.make_signal(np.concatenate([days[day % 2] * (-1) ** (day // 2) for day in range(7)]))


def fleets():
    """The constants were chosen on neither of these."""
    sites = tuple(replace(site, modules=site.modules[:3]) for site in FIVE_SITES.sites[:2])
    return {"m5bat": regfleet.load_fleet("m5bat"), "two sites of three": replace(FIVE_SITES, sites=sites, bid_kw=220.0)}


def run(fleet, signal):
    """Each module's cycles in each step, and the summary."""
    result = regfleet.simulate(fleet, signal, plant="realistic", basepoint=True, trace=True)
    energy_kwh = np.array([module.energy_kwh for site in fleet.sites for module in site.modules])
    return np.abs(result.module_kw) * signal.step_s / 3600 / (2 * energy_kwh), result.summary


def with_budget(fleet, index, budget):
    chosen = [module for site in fleet.sites for module in site.modules][index]

    def changed(module):
        return replace(module, max_cycles_per_day=budget) if module is chosen else module

    sites = tuple(replace(site, modules=tuple(map(changed, site.modules))) for site in fleet.sites)
    return replace(fleet, sites=sites), chosen.name


def measure_fleet(name, fleet, signal):
    usual, free = run(fleet, signal)
    busiest = int(usual.sum(axis=0).argmax())
    budget = float(usual[:, busiest].sum()) / 7 / 2
    fleet, module = with_budget(fleet, busiest, budget)
    cycles, kept = run(fleet, signal)
    so_far = cycles[:, busiest].cumsum()
    what = f"{name}, {module} held to {budget:.2f} cycles a day"
    yield f"{what}: the week's cycles over the budget", so_far[-1] / 7 / budget, "<= 1"
    yield f"{what}: the same for the busiest 24 hours", max(so_far[DAY_STEPS:] - so_far[:-DAY_STEPS]) / budget, "<= 1"
    missed_kwh = [summary["plant"]["mismatch_kwh"] for summary in (kept, free)]
    cost, starts = (kept[key] / free[key] - 1 for key in ("total_usd", "starts_per_module_hour"))
    figures = f"{missed_kwh[0]:,.0f} and {missed_kwh[1]:,.0f} kWh; cost {cost:+.1%}, starts {starts:+.1%}"
    yield f"{what}: energy missed over that with no budget ({figures})", missed_kwh[0] / missed_kwh[1], "<= 1"


def measure():
    signal = week()
    for name, fleet in fleets().items():
        yield from measure_fleet(name, fleet, signal)
