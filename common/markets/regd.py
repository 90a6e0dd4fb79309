"""The names of `products/regd.py` that the accounts and the announcer import."""

from common.markets.products.regd import HourScore, RollingScore, hourly_scores, overall_score

__all__ = ["HourScore", "RollingScore", "hourly_scores", "overall_score"]
