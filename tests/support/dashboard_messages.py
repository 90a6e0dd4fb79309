"""Messages for the dashboard's tests, as topics and payloads."""

import dataclasses

import numpy as np

from common.bus import wire
from common.bus.messages import (
    LEARNED_STATE,
    MODULE_STATE,
    Capability,
    FleetTelemetry,
    Headroom,
    PeriodView,
    SiteView,
    Status,
    Telemetry,
    Totals,
    TradeView,
)


def telemetry(site, number=1, boot="a", modules=((10.0, 0.5, 0),), reasons=(), **changes):
    """`modules` holds each module's power, SoC and flags."""
    rows = np.zeros(len(modules), MODULE_STATE)
    rows["power_kw"], rows["soc"], rows["flags"] = np.transpose(modules)
    power_kw, soc = float(rows["power_kw"].sum()), float(rows["soc"].mean())
    able = Capability(100.0, 100.0, 0.0, 50.0, b"")
    totals = Totals(60.0, 7.0, 0.0, 0.25, 1.5, 7.0, 6.5, 0.0, 0.0)
    message = Telemetry(
        boot, number, "g", number, power_kw, 6.0, power_kw, 100.0, 100.0, soc, 0.0, able, able, totals, b"", []
    )
    message.modules, message.reasons = rows.tobytes(), list(reasons)
    return f"regfleet/sites/{site}/telemetry", wire.encode(dataclasses.replace(message, **changes))


def learned(*modules):
    """Each module's resistance in ohms, capacity in kWh and flags. The stated ones are 0.05 and 200."""
    rows = np.array([(ohm, 1, 9, 0.5, kwh, 0.05, 1, 8, 0.5, 200, flags) for ohm, kwh, flags in modules], float)
    return rows.view(LEARNED_STATE).tobytes()


def status(site, online=True, boot="a", modules=(), expires_s=None):
    """The aggregator's, where `site` is None."""
    topic = f"regfleet/sites/{site}/status" if site else "regfleet/aggregator/status"
    return topic, wire.encode(Status(boot, online, list(modules), expires_s))


def view(health="ok", power_kw=10.0, estimated=False, reasons=()):
    return SiteView(health, power_kw, power_kw, estimated, list(reasons))


def room(firm_kw=7000.0):
    return Headroom(power_kw=9000.0, minutes=firm_kw / 400, firm_kw=firm_kw, needed_kw=6000.0, needed_minutes=15.0)


def selling_fcr(**changes):
    """What `overview` needs to tell of a frequency product, with every key that the first release lacks."""
    return {
        "time": "2026-01-31 23:20:00+01:00",
        "zone": "Europe/Berlin",
        "product": "fcr",
        "frequency_hz": 49.95,
        "score": None,
        "soc": 0.48,
        "stored_kwh": 4100.0,
        "stored_low_kwh": 1500.0,
        "stored_high_kwh": 7200.0,
        "stored_usd_per_kwh": -0.25,
        "discharge": room(),
        "charge": room(),
        "schedule": [
            PeriodView("2026-01-31 20:00:00+01:00", 0.0, 6000.0, "fcr"),
            PeriodView("2026-02-01 00:00:00+01:00", 2400.0, 0.0, "fcr"),
        ],
        "trades": [TradeView("2026-01-31 23:45:00+01:00", 1500.0, 85_500.0, 900.0, -350.0)],
    } | changes


def overview(sites, step=1, boot="g", **changes):
    fields = {
        "aggregator_boot": boot,
        "step": step,
        "time": "18:00:00",
        "period_s": 2.0,
        "bid_kw": 6000.0,
        "signal": 0.25,
        "synthetic": False,
        "basepoint_kw": 0.0,
        "target_kw": 1500.0,
        "delivered_kw": 1234.0,
        "score": 0.961,
        "sites": sites,
        "reasons": [],
        "dropped": 0,
        "busy_s": 0.001,
    }
    return "regfleet/aggregator/telemetry", wire.encode(FleetTelemetry(**fields | changes))
