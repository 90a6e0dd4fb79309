"""The aggregator: signal sources, forecast, the split between sites, basepoint, score and its service."""
