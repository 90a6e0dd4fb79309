"""Prices made in memory."""

import numpy as np

from common.markets.clock import parse_zone, to_instants_s
from regfleet.readers.prices import Prices, PriceSeries


def pjm_prices(source, hours, capability, performance):
    """`hours` are datetime64 on the Eastern wall clock."""
    zone = parse_zone("America/New_York")
    start_s = to_instants_s(np.asarray(hours, "datetime64[s]").astype(float), zone)
    prices = {"capability": capability, "performance": performance}
    series = {name: PriceSeries(start_s, start_s + 3600, np.asarray(usd, float)) for name, usd in prices.items()}
    return Prices(source, "pjm", "USD", zone, series)
