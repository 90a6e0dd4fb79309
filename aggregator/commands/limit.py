"""What an operator should know of a limit that was just ordered for a site's connection."""

import math

from aggregator.core import AggregatorCore
from aggregator.sites import connection
from common.fleet.connection import Limits


def limit_remarks(core: AggregatorCore, site: str, limits: Limits) -> str:
    """Sentences, or ""."""
    if (record := core.sites.get(site)) is None or (telemetry := record.telemetry) is None:
        return ""
    ways = " or ".join(way for way, kw in zip(("charge", "discharge"), limits, strict=True) if kw is not None)
    if not connection.can_limit(telemetry):
        return f"Warning: its agent is too old to keep a limit, so the site is never asked to {ways}. Upgrade it."
    # Simulated batteries have a simulated meter, of which their agent tells once it has a limit.
    if telemetry.simulated and not telemetry.connection:
        return ""
    if math.isnan(load_kw := connection.load_kw(telemetry)):
        return f"Warning: it has no believable connection meter, so it does not {ways} until it has."
    for way, limit_kw, own_kw in zip(("imports", "exports"), limits, (load_kw, -load_kw), strict=True):
        if limit_kw is not None and own_kw > limit_kw:
            return f"Warning: its load alone {way} {own_kw:,.0f} kW. The batteries give way, but do not shave that."
    return ""
