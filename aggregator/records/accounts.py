"""The figures of a run (docs/simulation.md), kept as it goes and in bounded memory."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import astuple
from typing import Any

from aggregator.core import AggregatorCore
from aggregator.row import Row
from aggregator.sites.record import SiteRecord
from common.bus.messages import MODULE_STATE, Totals
from common.markets.energy.basepoint import MIDDLE_SOC
from common.markets.scorecard import Scorecard

FORMAT = 1
# Shortfalls below this share of the throughput get no hint.
_WORTH_A_HINT = 1e-4


class Accounts:
    """`label` writes an instant. `row_s` is the time that a row stands for, if not the core's step."""

    def __init__(self, core: AggregatorCore, label: Callable[[float], str], row_s: float | None = None) -> None:
        self.steps = self._filling_steps = 0
        self._core, self._row_s = core, row_s or core.step_s
        self.scorecard = Scorecard(core.settings, self._row_s, label)
        self._largest_bid_kw = 0.0
        # Sums of power over steps. They become energies in `summary`.
        self._throughput_kw = self._mismatch_kw = self._traded_kw = self._net_kw = 0.0
        self._shortfall_kw: defaultdict[str, float] = defaultdict(float)

    def add(self, row: Row) -> None:
        self.steps += 1
        self._throughput_kw += abs(row.delivered_kw)
        self._mismatch_kw += abs(row.target_kw - row.delivered_kw)
        self._traded_kw += abs(row.basepoint_kw)
        self._net_kw += row.basepoint_kw
        for reason, power_kw in row.shortfall_kw.items():
            self._shortfall_kw[reason] += power_kw
        if row.stored_usd_per_kwh < -self._core.settings.loss_usd_per_kwh:
            self._filling_steps += 1
        if row.bid_kw > self._largest_bid_kw:
            self._largest_bid_kw = row.bid_kw
        self.scorecard.add(row)

    def summary(self) -> dict[str, Any]:
        """Everything in summary.json that follows from the steps and the sites' totals."""
        core, hours = self._core, self._row_s / 3600
        sites = [*core.sites.values(), *core.retired.values()]
        shortfall_kwh = {reason: power_kw * hours for reason, power_kw in self._shortfall_kw.items()}
        figures = self._figures(sites, self._throughput_kw * hours, self._mismatch_kw * hours)
        return {
            "format": FORMAT,
            "strategy": core.settings.strategy,
            "bid_kw": self._largest_bid_kw or core.bid_kw,
            "steps": self.steps,
            "step_s": self._row_s,
            **figures,
            "forecast_mae": core.forecaster.mae if core.forecaster else None,
            **self.scorecard.summary(),
            "shortfall_kwh": shortfall_kwh,
            "basepoint_traded_kwh": self._traded_kw * hours,
            "basepoint_net_kwh": self._net_kw * hours,
            "basepoint_target_soc": core.plan.target_soc,
            "hints": self._hints(shortfall_kwh, figures["throughput_kwh"]),
            "sites": {site.name: self._figures([site]) | {"restarts": site.restarts} for site in sites},
            "settings": self._settings(),
        }

    def _settings(self) -> dict[str, Any]:
        """With the choices that were left to the controller filled in, where they are fixed."""
        settings = self._core.settings
        chosen = settings.model_dump() | {"split": settings.site_split}
        if settings.target_soc is None and settings.model == "paper":
            chosen["target_soc"] = MIDDLE_SOC
        return chosen

    def _figures(
        self, sites: list[SiteRecord], throughput_kwh: float | None = None, mismatch_kwh: float | None = None
    ) -> dict[str, Any]:
        """The figures of some sites together. A fleet's throughput and mismatch are its own, not its sites' sum."""
        settings = self._core.settings
        each = [site.totals() for site in sites]
        totals = Totals(*map(sum, zip(*map(astuple, each), strict=True)))
        mismatch_kwh = totals.mismatch_kwh if mismatch_kwh is None else mismatch_kwh
        ends = [(site.first, site.last) for site in sites if site.first and site.last]
        module_hours = sum(
            len(site.telemetry.modules) // MODULE_STATE.itemsize * own.seconds / 3600
            for site, own in zip(sites, each, strict=True)
            if site.telemetry
        )
        priced_usd = settings.loss_usd_per_kwh * totals.loss_kwh + settings.mismatch_usd_per_kwh * mismatch_kwh
        return {
            "throughput_kwh": totals.throughput_kwh if throughput_kwh is None else throughput_kwh,
            "loss_kwh": totals.loss_kwh,
            "aging_usd": totals.aging_usd,
            "calendar_usd": totals.calendar_usd,
            "mismatch_kwh": mismatch_kwh,
            "total_usd": priced_usd + totals.aging_usd,
            "efficiency": totals.efficient_kwh / totals.module_kwh if totals.module_kwh else None,
            "soc_spread_start": sum(first.soc_spread for first, _ in ends) / len(ends) if ends else None,
            "soc_spread_end": sum(last.soc_spread for _, last in ends) / len(ends) if ends else None,
            "starts_per_module_hour": totals.starts / module_hours if module_hours else 0.0,
            "duality_gap_usd": totals.gap_usd if settings.strategy == "marginal" else None,
            "stored_change_kwh": sum((last.soc - first.soc) * last.energy_kwh for first, last in ends),
        }

    def _hints(self, shortfall_kwh: dict[str, float], throughput_kwh: float) -> list[str]:
        manage = "--basepoint trades energy to keep the fleet near mid charge."
        if self._core.plan.curve:
            manage = "A lower bid leaves trades more power, and a longer --trade-margin-s makes them act sooner."
        elif self._core.settings.basepoint:
            manage = "A lower bid leaves the basepoint more power, and a shorter --recovery-s makes it act sooner."
        hints = {
            "soc_limit": "{:,.0f} kWh were missed because modules were full or empty. " + manage,
            "power_limit": "{:,.0f} kWh were missed because the target was beyond the fleet's power. Lower --bid-kw.",
            "connection_limit": "{:,.0f} kWh were missed because grid connections left no room. Lower --bid-kw.",
        }
        found = [
            hint.format(shortfall_kwh[reason])
            for reason, hint in hints.items()
            if shortfall_kwh.get(reason, 0.0) > max(_WORTH_A_HINT * throughput_kwh, 0.5)
        ]
        if self._core.settings.dissipates and (minutes := self._filling_steps * self._row_s / 60) >= 1:
            cure = "" if any(manage in hint for hint in found) else f" {manage}"
            found.append(f"For {minutes:,.0f} min the fleet was likely to fill, so it lost energy on purpose.{cure}")
        return found
