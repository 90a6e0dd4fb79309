"""The figures of one day of a live log."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from aggregator.records import steps_file
from aggregator.records.connection import connection_figures
from aggregator.status.supervisor import some
from common.fleet.settings import Settings
from common.markets.clock import HOUR_S, zone_name
from common.markets.product_settings import ProductSettings
from common.markets.scorecard import summarise
from common.numerics.arrays import FloatArray
from regfleet.money.market import Market
from regfleet.money.settlement import Books, settle_periods
from regfleet.money.steps_score import run_beside, sold_as
from regfleet.readers.steps.day import LoggedDay
from regfleet.readers.steps.record import Steps

FORMAT = 1
# The settings that a day's figures rest on, even where the log states none.
_ASSUMED = {*ProductSettings.model_fields, "loss_usd_per_kwh", "mismatch_usd_per_kwh"}
_COMMANDS = ("command", "refused")
_COSTS = ("loss_kwh", "aging_usd", "calendar_usd", "stored_change_kwh")
# The accounts are saved less often than the rows, so today's are a little behind, and a crash loses a little.
_UNBOOKED_SHARE, _UNBOOKED_S = 0.01, 120.0
_MOST_CLOCK_NOTES = 10


def judged(logged: LoggedDay, folder: Path, product: str | None, rules: dict[str, Any]) -> LoggedDay:
    """The same day, as if `product` had been sold throughout, and with some of its rules changed."""
    if "settings" not in logged.about:  # as in a simulation's folder, whose summary.json has them
        settings, synthetic = run_beside(folder / steps_file.NAME)
        signal = {"synthetic": synthetic} | logged.about.get("signal", {})
        logged = replace(logged, settings=settings, about=logged.about | {"signal": signal})
    settings = logged.settings.changed(**rules)
    around, steps = (sold_as(each, settings, product) for each in (logged.around, logged.steps))
    return replace(logged, around=around, steps=steps, settings=settings)


def day_summary(
    logged: LoggedDay, due_kw: FloatArray, outages: list[dict[str, Any]], market: Market | None = None
) -> dict[str, Any]:
    """What `regfleet report --json` prints. Its keys are those of a run's summary, where they mean the same."""
    steps, about, sold = logged.steps, logged.about, logged.periods()
    hours, notes = steps.step_s / HOUR_S, list(steps.notes)
    mismatch_kwh = float(np.abs(steps.target_kw - steps.delivered_kw).sum()) * hours
    costs = _costs(logged, mismatch_kwh, notes)
    notes += [
        f"Rows {steps.step_s:g} s apart cannot show all that {each.name} is judged on, whose lag is {each.lag_s:g} s."
        for each, _ in sold
        if each.lag_s and each.lag_s < steps.step_s
    ]
    notes += [
        f"At {steps.label(left_s)} the machine's clock was set to {steps.label(arrived_s)}. That is no outage."
        for left_s, arrived_s in logged.clock_steps[:_MOST_CLOCK_NOTES]
    ]
    if doubted := sorted({event.subject for event in logged.events if event.kind == "implausible"}):
        notes.append(f"Telemetry that cannot be true came from {some(doubted)}. It was set aside, as the events say.")
    if "settings" not in about:
        notes.append("No day.json states the settings. The product's rules are summary.json's, or the defaults.")
    events = [
        {"time": steps.label(event.time_s), "instant_s": event.time_s, **dict(list(event._asdict().items())[1:])}
        for event in logged.events
    ]
    summary = {
        "format": FORMAT,
        "kind": "day",
        "day": logged.day and logged.day.isoformat(),
        "fleet": str(about.get("fleet") or "Live fleet"),
        "signal": {
            "source": str((about.get("signal") or {}).get("source") or "live log"),
            "synthetic": logged.synthetic,
            "start": steps.label(steps.instants_s.item(0)),
            "end": steps.label(steps.instants_s.item(-1) + steps.step_s),
            "zone": zone_name(logged.zone),
            "notes": notes,
        },
        "steps": len(steps),
        "step_s": steps.step_s,
        "bid_kw": float(steps.bid_kw.max()),
        "sold_s": np.count_nonzero(steps.bid_kw > 0) * steps.step_s,
        **summarise(sold, steps.label),
        "asked_kwh": float(np.abs(steps.target_kw).sum()) * hours,
        "throughput_kwh": float(np.abs(steps.delivered_kw).sum()) * hours,
        "mismatch_kwh": mismatch_kwh,
        "due_kwh": float(np.nansum(np.abs(due_kw))) * hours,
        "missed_kwh": float(np.nansum(np.abs(due_kw - steps.delivered_kw))) * hours,
        "due_unknown_s": np.count_nonzero(np.isnan(due_kw)) * steps.step_s,
        "basepoint_traded_kwh": float(np.abs(steps.basepoint_kw).sum()) * hours,
        "basepoint_net_kwh": float(steps.basepoint_kw.sum()) * hours,
        **(costs or dict.fromkeys((*_COSTS, "total_usd"))),
        "sites": _sites(steps, about.get("sites") if costs else None),
        "connections": {name: connection_figures(course, steps.step_s) for name, course in steps.connections.items()},
        "outages": outages,
        "commands": [event for event in events if event["kind"] in _COMMANDS],
        "events": [event for event in events if event["kind"] not in _COMMANDS],
        "learned": about.get("learned") or {},
        "cycles": about.get("cycles") or {},
        "settings": logged.settings.model_dump(include=None if "settings" in about else _ASSUMED),
    }
    if market:
        books = costs and Books.of(summary, steps.basepoint_kw, steps.delivered_kw, steps.step_s)
        signal = replace(steps.timeline(), synthetic=logged.synthetic)
        summary["money"] = settle_periods(sold, signal, market, logged.settings, books or None)
    return summary


def _costs(logged: LoggedDay, mismatch_kwh: float, notes: list[str]) -> dict[str, float] | None:
    """The day's own accounts, unless they leave out so many of its steps that a profit would mislead."""
    totals, steps = logged.about.get("totals") or {}, logged.steps
    if not all(isinstance(totals.get(key), int | float) for key in ("steps", *_COSTS)):
        notes.append("The log has no accounts of this day alone, so there are no costs and no profit.")
        return None
    # The steps that a clock which was set back stamped a second time were booked twice, and are read once.
    repeated = sum(max(left_s - arrived_s, 0.0) for left_s, arrived_s in logged.clock_steps) / steps.step_s
    allowed = max(_UNBOOKED_SHARE * len(steps), _UNBOOKED_S / steps.step_s)
    if not -allowed <= totals["steps"] - len(steps) <= allowed + repeated:
        notes.append(
            f"The day's accounts are of {totals['steps']:,} steps and its log has {len(steps):,}, "
            "so there are no costs and no profit."
        )
        return None
    return {key: totals[key] for key in _COSTS} | {"total_usd": _total_usd(totals, mismatch_kwh, logged.settings)}


def _total_usd(totals: dict[str, float], mismatch_kwh: float, settings: Settings) -> float:
    priced_usd = settings.loss_usd_per_kwh * totals["loss_kwh"] + settings.mismatch_usd_per_kwh * mismatch_kwh
    return totals["aging_usd"] + priced_usd


def _sites(steps: Steps, booked: dict[str, Any] | None) -> dict[str, Any]:
    return {
        name: {
            "throughput_kwh": float(np.abs(power_kw).sum()) * steps.step_s / HOUR_S,
            "estimated_s": np.count_nonzero(estimated) * steps.step_s,
            **{key: (booked or {}).get(name, {}).get(key) for key in (*_COSTS, "restarts")},
        }
        for name, power_kw, estimated in zip(steps.site_names, steps.site_kw.T, steps.estimated.T, strict=True)
    }
