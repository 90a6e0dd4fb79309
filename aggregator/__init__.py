"""The aggregator: signal sources, forecast, the split between sites, basepoint, records and its service."""
