"""Whether learning finds a failing module behind noisy meters, and leaves sound ones alone."""

import itertools
import math
from unittest import mock

import numpy as np

import regfleet
from benchmarks.inputs import real_day
from bess_agent.estimation.learning.learner import Learner
from bess_agent.plants.realistic import RealisticPlant

FLEETS = ("m5bat", "five-sites")
# The filters' constants were set on other seeds.
SEED = 7


class Failing(RealisticPlant):
    """Sound for `sound_s`. Then the resistance of module `first` in every ten doubles, and the next loses 15%."""

    def __init__(self, site, first, sound_s):
        super().__init__(site, SEED)
        self._first, self._sound_s = first, sound_s

    def step(self, power_kw, seconds):
        self._sound_s -= seconds
        if self._sound_s <= 0:
            resistive, faded = self.units[self._first :: 10], self.units[self._first + 1 :: 10]
            resistive["ohm"] += resistive["cell_ohm"]
            resistive["cell_ohm"] *= 2
            faded["capacity_kwh"] *= 0.85
            self._sound_s = math.inf
        return super().step(power_kw, seconds)


def run(fleet, signal, make_plant):
    """What was learned at each site, and the plants."""
    plants = {}

    def plant(site):
        plants[site.name] = make_plant(site)
        return plants[site.name]

    summary = regfleet.simulate(fleet, signal, plant=plant, model="field", basepoint=True).summary
    return {site: list(modules.values()) for site, modules in summary["learned"].items()}, plants


def faults(fleet, signal, first, sound_s):
    """For every ten modules: the error of the resistance, that of the capacity, flags missed, and false flags."""
    learned, plants = run(fleet, signal, lambda site: Failing(site, first, sound_s))
    for site, modules in learned.items():
        for start in range(0, len(modules), 10):
            resistive, faded, units = start + first, start + first + 1, plants[site].units
            wanted = {(resistive, "resistance_outlier"), (faded, "capacity_outlier")}
            raised = {(index, flag) for index in range(start, start + 10) for flag in modules[index]["flags"]}
            error_kwh = abs(modules[faded]["capacity_kwh"] - units["capacity_kwh"][faded])
            yield (
                abs(modules[resistive]["resistance_ohm"] / units["cell_ohm"][resistive] - 1),
                error_kwh / modules[faded]["stated_capacity_kwh"],
                len(wanted - raised),
                len(raised - wanted),
            )


def flags_raised(fleet, signal):
    """Flags that go up on a sound fleet, even if they are cleared before the end."""
    raised, observe = set(), Learner.observe

    def watching(learner, *arguments):
        observe(learner, *arguments)
        raised.update((id(learner), reason) for reason in learner.reasons)

    with mock.patch.object(Learner, "observe", watching):
        run(fleet, signal, lambda site: RealisticPlant(site, SEED))
    return len(raised)


def measure():
    fleets = [regfleet.load_fleet(name) for name in FLEETS]
    cases = {"from the start": (real_day(start="12:00", hours=12), 0), "after 12 sound hours": (real_day(), 12 * 3600)}
    for when, (signal, sound_s) in cases.items():
        runs = (faults(fleet, signal, first, sound_s) for fleet, first in itertools.product(fleets, (0, 5)))
        rows = np.array([row for rows in runs for row in rows])
        what = f"{len(rows)} modules, 12 h after a fault {when}"
        yield f"worst error of a doubled resistance, {what}", 100 * rows[:, 0].max(), "<= 10 %"
        yield f"worst error of a capacity 15% down, {what}", 100 * rows[:, 1].max(), "<= 3 points"
        yield f"faults not flagged, of {2 * len(rows)}", rows[:, 2].sum(), "<= 0"
        yield "flags on their sound neighbours", rows[:, 3].sum(), "<= 0"
    yield "flags ever raised on both sound fleets in 24 h", sum(flags_raised(f, real_day()) for f in fleets), "<= 0"
