"""Each module's equivalent full cycles, as they stand in summary.json and day.json (docs/warranty.md)."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel, FiniteFloat, TypeAdapter

from aggregator.sites.record import SiteRecord
from common.battery.cycles import full_cycles
from common.bus.messages import MODULE_STATE, Status, Telemetry
from common.fleet.fleet import Site
from common.markets.clock import DAY_S, HOUR_S

# By site and module: `cycles`, `seconds`, `cycles_per_day` and `max_cycles_per_day`.
Cycles = Mapping[str, Mapping[str, Mapping[str, Any]]]

_MOST_C = 100.0  # no battery is faster, so a total that grew by more is not the one that was there before
_MOST_NAMED = 3


class Nameplate(NamedTuple):
    name: str
    energy_kwh: float
    max_cycles_per_day: float | None


class _Entry(BaseModel):
    cycles: FiniteFloat
    seconds: FiniteFloat
    cycles_per_day: FiniteFloat | None
    max_cycles_per_day: FiniteFloat | None


StoredCycles = dict[str, dict[str, _Entry]]


def check(cycles: object) -> None:
    """Raises ValueError if what a file holds is damaged."""
    TypeAdapter(StoredCycles).validate_python(cycles, strict=True)


def listed(site: Site) -> list[Nameplate]:
    return [Nameplate(module.name, module.energy_kwh, module.max_cycles_per_day) for module in site.modules]


def told(status: Status) -> list[Nameplate]:
    """Empty for an agent of the first two releases."""
    if not len(status.modules) == len(status.energy_kwh) == len(status.max_cycles_per_day):
        return []
    return list(map(Nameplate, status.modules, status.energy_kwh, status.max_cycles_per_day))


class CycleCount:
    """Counts from the first telemetry that it is shown. It need not see them all, since they hold running totals."""

    def __init__(self, nameplates: Mapping[str, Sequence[Nameplate]]) -> None:
        self._nameplates = nameplates
        self._last: dict[str, tuple[float, dict[str, float]]] = {}  # a site's seconds, and its modules' throughput
        self._counted: dict[str, dict[str, Mapping[str, Any]]] = {}

    def begin(self, sites: Mapping[str, SiteRecord]) -> None:
        """Start the count of the sites that have been heard since the last call."""
        self.take({name: sites[name] for name in sites.keys() - self._last.keys()})

    def take(self, sites: Mapping[str, SiteRecord]) -> None:
        for name, site in sites.items():
            if site.telemetry:
                self._count(name, site.telemetry)

    def _count(self, site: str, telemetry: Telemetry) -> None:
        plates = self._nameplates.get(site, ())
        if len(plates) * MODULE_STATE.itemsize != len(telemetry.modules):
            return
        totals_kwh = np.frombuffer(telemetry.modules, MODULE_STATE)["throughput_kwh"].tolist()
        before_s, before_kwh = self._last.get(site, (0.0, {}))
        now_kwh = {plate.name: kwh for plate, kwh in zip(plates, totals_kwh, strict=True)}
        self._last[site], seconds = (telemetry.totals.seconds, now_kwh), telemetry.totals.seconds - before_s
        for name, energy_kwh, budget in plates:
            # Totals go back, or jump, if an agent restarts from another state. The count then goes on from those.
            moved_kwh = now_kwh[name] - before_kwh.get(name, np.inf)
            if seconds > 0 and 0 <= moved_kwh <= _MOST_C * energy_kwh * seconds / HOUR_S:
                own = self._counted.setdefault(site, {})
                own[name] = _plus(own.get(name), _entry(full_cycles(moved_kwh, energy_kwh), seconds, budget))

    def summary(self) -> Cycles:
        return {site: dict(modules) for site, modules in self._counted.items()}

    def enter(self, summary: dict[str, Any]) -> None:
        """Add `cycles` to a run's summary, with a hint if a budget was passed."""
        summary["cycles"] = self.summary()
        summary["hints"] += _hints(summary["cycles"])


def added(one: Cycles, other: Cycles, times: int = 1) -> Cycles:
    """The counts of two spans of time together, or with `times` −1, the first without the second."""
    total = {site: dict(modules) for site, modules in one.items()}
    for site, modules in other.items():
        own = total.setdefault(site, {})
        own |= {name: _plus(own.get(name), entry, times) for name, entry in modules.items()}
    return total


def is_passed(entry: Mapping[str, Any]) -> bool:
    """Less than a day has the whole day's budget, since the rest of that day may have been quiet."""
    budget = entry["max_cycles_per_day"]
    return budget is not None and bool(entry["cycles"] > budget * max(entry["seconds"] / DAY_S, 1.0))


def _hints(cycles: Cycles) -> list[str]:
    passed = [f"{site}/{name}" for site in cycles for name, entry in cycles[site].items() if is_passed(entry)]
    more = f" and {len(passed) - _MOST_NAMED:,} more" * (len(passed) > _MOST_NAMED)
    hint = f"The service took more cycles than max_cycles_per_day allows from {', '.join(passed[:_MOST_NAMED])}{more}."
    return [f"{hint} A lower bid leaves the other modules room to take over."] * bool(passed)


def _entry(cycles: float, seconds: float, budget: float | None) -> dict[str, Any]:
    per_day = cycles * DAY_S / seconds if seconds > 0 else None
    return {"cycles": cycles, "seconds": seconds, "cycles_per_day": per_day, "max_cycles_per_day": budget}


def _plus(one: Mapping[str, Any] | None, other: Mapping[str, Any], times: int = 1) -> dict[str, Any]:
    """The budget is that of the later one."""
    cycles, seconds = ((one[key] if one else 0.0) + times * other[key] for key in ("cycles", "seconds"))
    return _entry(cycles, seconds, (one if one and times < 0 else other)["max_cycles_per_day"])
