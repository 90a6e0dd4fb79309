"""Messages for the dashboard's tests, as topics and payloads."""

import numpy as np

from common.bus import wire
from common.bus.messages import MODULE_STATE, Capability, FleetTelemetry, SiteView, Status, Telemetry, Totals


def telemetry(site, number=1, boot="a", modules=((10.0, 0.5, 0),), reasons=()):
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
    return f"regfleet/sites/{site}/telemetry", wire.encode(message)


def status(site, online=True, boot="a", modules=()):
    """The aggregator's, where `site` is None."""
    topic = f"regfleet/sites/{site}/status" if site else "regfleet/aggregator/status"
    return topic, wire.encode(Status(boot, online, list(modules)))


def view(health="ok", power_kw=10.0, estimated=False, reasons=()):
    return SiteView(health, power_kw, power_kw, estimated, list(reasons))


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
