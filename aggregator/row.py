"""A finished step."""

import math
from dataclasses import dataclass


@dataclass(slots=True)
class Row:
    """`site_kw` is in the order of the core's sites, and `shortfall_kw` is by reason. NaN means unknown.

    `signal` is the request per unit of the bid, and `target_kw` what the fleet set out to deliver. `stored_kwh` is what
    could be discharged at the meter when the step began, and the product's rule wants it between the two after it.
    """

    time_s: float
    signal: float
    basepoint_kw: float
    target_kw: float
    delivered_kw: float
    site_kw: list[float]
    estimated: list[str]
    shortfall_kw: dict[str, float]
    bid_kw: float = math.nan
    product: str = ""
    frequency_hz: float = math.nan
    stored_kwh: float = math.nan
    stored_low_kwh: float = math.nan
    stored_high_kwh: float = math.nan
    soc: float = math.nan
    stored_usd_per_kwh: float = 0.0  # the price that the setpoints carried
    connections: dict[str, list[float]] | None = None  # by site, as `aggregator.records.connection.COLUMNS`
