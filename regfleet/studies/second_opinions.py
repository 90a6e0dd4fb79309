"""A run's wear under each published law of its chemistries, and the range of a saving over those laws."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bess_agent.estimation import accounts
from common.battery import physics
from common.battery.laws import published_for
from common.bus.messages import MODULE_STATE, Telemetry
from common.fleet.fleet import Fleet
from common.numerics.arrays import FloatArray, Records
from common.numerics.jit import kernel

# Stands for the laws of modules that name their own, and of chemistries with no published one.
OWN = "own"
Summary = dict[str, Any]


class SecondOpinions:
    """Books every module's current and SoC again under each law. Show it the telemetry of each step."""

    def __init__(self, fleet: Fleet) -> None:
        self._sites = [site.name for site in fleet.sites]
        modules = [module for site in fleet.sites for module in site.modules]
        rows = [
            (source, law)
            for source, module in enumerate(modules)
            for law in (not module.wear_law and published_for(module.chemistry)) or [OWN]
        ]
        under = [modules[source] if law == OWN else replace(modules[source], wear_law=law) for source, law in rows]
        self._parameters = physics.parameters(under, model="field")
        self._books = accounts.Accounts(self._parameters, [0.0] * len(rows))
        self._sources, self._laws = (np.array(column) for column in zip(*rows, strict=True))
        self._seconds = 0.0

    def watch(self, answers: Mapping[str, Telemetry]) -> None:
        states = np.frombuffer(b"".join(answers[name].modules for name in self._sites), MODULE_STATE)
        seconds, books = answers[self._sites[0]].totals.seconds, self._books
        current_a, soc = states["current_a"][self._sources], states["soc"][self._sources]
        hours, self._seconds = (seconds - self._seconds) / 3600, seconds
        books.make_room(_book(books.modules, books.stacks, self._parameters, current_a, soc, hours))

    def summary(self) -> dict[str, dict[str, float]]:
        """By law, the wear of the modules that it may describe."""
        return {
            law: {
                key: float(self._books.modules[key][self._laws == law].sum()) for key in ("aging_usd", "calendar_usd")
            }
            for law in dict.fromkeys(self._laws.tolist())
        }


@kernel
def _book(
    modules: Records, stacks: Records, parameters: Records, current_a: FloatArray, soc: FloatArray, hours: float
) -> int:
    deepest = 0
    for i, a in enumerate(modules):
        accounts.book_aging(a, parameters[i], stacks, i, current_a[i], soc[i], np.nan, hours)
        deepest = max(deepest, a.stack_size)
    return deepest


def saving_range(run: Summary, baseline: Summary) -> Summary | None:
    """The change in cost against the baseline, for each choice of one law per chemistry. Negative is cheaper.

    Both summaries have `wear_by_law`. There is no range if the baseline cost nothing.
    """
    by_chemistry: dict[str, list[str]] = {}
    for law in baseline["wear_by_law"]:
        by_chemistry.setdefault(law.partition("-")[0], []).append(law)
    choices = list(itertools.product(*by_chemistry.values()))
    if not all(_cost_usd(baseline, laws, ("aging_usd",)) > 1e-9 for laws in choices):
        return None

    def spread(*keys: str) -> Summary:
        changes = {
            " + ".join(laws): _cost_usd(run, laws, keys) / _cost_usd(baseline, laws, keys) - 1 for laws in choices
        }
        return {"low": min(changes.values()), "high": max(changes.values()), "laws": changes}

    return spread("aging_usd") | {"with_calendar": spread("aging_usd", "calendar_usd")}


def _cost_usd(run: Summary, laws: tuple[str, ...], keys: tuple[str, ...]) -> float:
    return float(
        run["total_usd"] - run["aging_usd"] + sum(run["wear_by_law"][law][key] for law in laws for key in keys)
    )
