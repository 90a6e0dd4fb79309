"""A run's wear under each published law of its chemistries, and the range of a saving over those laws."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bess_agent.ledger import costs
from common.battery import physics, rainflow
from common.battery.laws import published_for
from common.bus.messages import MODULE_STATE, Telemetry
from common.fleet.fleet import Fleet
from common.numerics.arrays import Records, float_fields
from common.numerics.jit import kernel

# A module under one law. `source` is its place in the fleet.
_ROW = np.dtype(
    float_fields("soc", "current_a")
    + costs.FIELDS
    + [("stack_size", "<i8"), ("source", "<i8")]
    + physics.PARAMETERS.descr
)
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
        self._rows = physics.parameters(under, _ROW, "field")
        self._rows["source"], self._rows["temperature_c"] = [source for source, _ in rows], self._rows["ambient_c"]
        self._laws = np.array([law for _, law in rows])
        self._stacks = np.zeros((len(rows), 8), rainflow.TURN)
        self._seconds = 0.0

    def watch(self, answers: Mapping[str, Telemetry]) -> None:
        states = np.frombuffer(b"".join(answers[name].modules for name in self._sites), MODULE_STATE)
        seconds = answers[self._sites[0]].totals.seconds
        if _book(self._rows, self._stacks, states, (seconds - self._seconds) / 3600) == self._stacks.shape[1]:
            self._stacks = rainflow.grown(self._stacks)
        self._seconds = seconds

    def summary(self) -> dict[str, dict[str, float]]:
        """By law, the wear of the modules that it may describe."""
        return {
            law: {key: float(self._rows[key][self._laws == law].sum()) for key in ("aging_usd", "calendar_usd")}
            for law in dict.fromkeys(self._laws.tolist())
        }


@kernel
def _book(rows: Records, stacks: Records, states: Records, hours: float) -> int:
    deepest = 0
    for i, m in enumerate(rows):
        state = states[m.source]
        m.current_a = state.current_a
        cell_kw = abs(m.current_a) * physics.voltage_kv(m, m.soc)
        costs.book_aging(m, stacks, i, cell_kw, state.soc, np.nan, hours)
        deepest = max(deepest, m.stack_size)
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
