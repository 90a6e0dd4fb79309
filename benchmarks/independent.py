"""The saving on a plant that others wrote. docs/results.md has the set-up and the method.

python -m benchmarks independent                 # the targets
python -m benchmarks.independent [TABLE]...      # every site's figures
"""

import functools
import statistics
import sys
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np

import regfleet
from benchmarks.inputs import data_file, real_day
from benchmarks.outside import judge, plant
from regfleet.studies.second_opinions import saving_range

# Sites 100 to 129 served for tuning, and are never reported.
REPORTED, HELD_BACK = range(9), range(9, 18)
STANDBY_SHARE = 0.002
# Of the lopsided day, only the hours before noon served for tuning.
ORDINARY, LOPSIDED = "2020-07-22", "2020-07-17"
# The lopsided day made to empty the sites, and made to bring them just to the brim.
RESHAPED = {"turned-over": lambda values: -values, "milder": lambda values: values + 0.06}


class Pair(NamedTuple):
    """A site under power-share, and under the strategy that is judged."""

    number: int
    shared: judge.Verdict
    ours: judge.Verdict

    def change(self, figure):
        return 100 * (getattr(self.ours, figure) / getattr(self.shared, figure) - 1)

    @property
    def reported(self):
        return 100 * (self.ours.summary["total_usd"] / self.shared.summary["total_usd"] - 1)

    @property
    def loss_error(self):
        return 100 * (self.ours.summary["loss_kwh"] / self.ours.loss_kwh - 1)

    @property
    def reported_range(self):
        spread = saving_range(self.ours.summary, self.shared.summary)
        return 100 * spread["low"], 100 * spread["high"]

    @property
    def inside(self):
        low, high = self.reported_range
        return low <= self.change("own_law") <= high


@functools.cache
def request(name):
    if name == "two-days":
        return regfleet.make_signal(np.concatenate([real_day(day).values for day in (ORDINARY, LOPSIDED)]))
    if name in RESHAPED:
        return regfleet.make_signal(RESHAPED[name](request(LOPSIDED).values).clip(-1, 1))
    if name == "fcr":
        return regfleet.load_frequency(
            data_file("frequency/Frequenz_20260329_20260329.csv.zip"), start="12:00", hours=12
        )
    return real_day(name, start="12:00", hours=12)


def _pair(day, shared, ours, number):
    signal = request(day)
    return Pair(number, judge.run(number, signal, strategy="power-share", **shared), judge.run(number, signal, **ours))


def pairs(numbers, day=ORDINARY, shared=None, ours=None, **both):
    request(day)  # says at once if the data is absent
    with ProcessPoolExecutor() as pool:
        return list(pool.map(functools.partial(_pair, day, both | (shared or {}), both | (ours or {})), numbers))


def resting(numbers, day=ORDINARY):
    """Both have a basepoint. power-share is held at half charge, and marginal chooses where to rest."""
    return pairs(numbers, day, shared={"target_soc": 0.5}, basepoint=True)


def median(sites, figure):
    return statistics.median(site.change(figure) for site in sites)


def measure():
    for day, numbers in ((ORDINARY, REPORTED), (LOPSIDED, HELD_BACK)):
        sites = pairs(numbers, day)
        yield f"{day}: own_law against power-share in %, median of nine sites", median(sites, "own_law"), "<= -6"
        yield f"{day}: own_law in %, worst site", max(site.change("own_law") for site in sites), "<= 1"
        yield f"{day}: rainflow in %, median", median(sites, "rainflow"), "<= -3"
        yield f"{day}: error of the reported loss in %, worst site", max(abs(s.loss_error) for s in sites), "<= 3"
        yield f"{day}: sites whose true saving lies in the reported range", sum(s.inside for s in sites), ">= 7"
        sites = resting(numbers, day)
        yield f"{day}: with_calendar in %, both with a basepoint, median", median(sites, "with_calendar"), "<= -5"
        yield f"{day}: kWh missed beyond power-share's, worst site", max(map(_extra_missed_kwh, sites)), "<= 0.05"


def _extra_missed_kwh(site):
    return site.ours.missed_kwh - site.shared.missed_kwh


def print_table(sites):
    figures = ("own_law", "rainflow", "with_calendar", "loss_kwh")
    print("| Site | NMC law |", " | ".join(figures), "| Reported | Reported range | Loss error | More missed, kWh |")
    for site in sites:
        changes = " | ".join(f"{site.change(figure):+.1f}%" for figure in figures)
        low, high = site.reported_range
        print(
            f"| {site.number} | {plant.site(site.number)[1].law} | {changes} | {site.reported:+.1f}% "
            f"| {low:+.1f}% to {high:+.1f}% | {site.loss_error:+.1f}% | {_extra_missed_kwh(site):.1f} |"
        )
    medians = " | ".join(f"{median(sites, figure):+.1f}%" for figure in figures)
    reported = statistics.median(site.reported for site in sites)
    inside = sum(site.inside for site in sites)
    print(f"| Median | | {medians} | {reported:+.1f}% | {inside} of {len(sites)} inside | | |\n", flush=True)


TABLES = {
    "regd": lambda: pairs(REPORTED),
    "basepoint": lambda: resting(REPORTED),
    "other-sites": lambda: pairs(HELD_BACK),
    "other-sites-basepoint": lambda: resting(HELD_BACK),
    "two-days-basepoint": lambda: resting(HELD_BACK, "two-days"),
    "other-day": lambda: pairs(HELD_BACK, LOPSIDED),
    "other-day-basepoint": lambda: resting(HELD_BACK, LOPSIDED),
    "other-day-turned-over": lambda: pairs(HELD_BACK, "turned-over"),
    "other-day-milder": lambda: pairs(HELD_BACK, "milder"),
    "fcr": lambda: pairs(REPORTED, "fcr", product="fcr"),
    "fcr-standby": lambda: pairs(REPORTED, "fcr", product="fcr", standby_share=STANDBY_SHARE),
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(TABLES):
        sys.exit(f"There is no table {', '.join(sorted(unknown))}. Choose from {', '.join(TABLES)}.")
    for table in sys.argv[1:] or TABLES:
        print(table, flush=True)
        print_table(TABLES[table]())
