"""Why a step missed its target."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from aggregator.sites.connection import is_held_back
from common.bus.messages import Telemetry

# An agent gives no reason for missing less than this share of its rating.
_UNMENTIONED = 1e-4


class Attempt(NamedTuple):
    """Of `dispatched_kw`, `held_kw` was expected from sites without a share, and `sent_kw` asked of those `sharing`."""

    dispatched_kw: float
    held_kw: float
    sent_kw: float
    sharing: Sequence[Telemetry]
    answers: Sequence[Telemetry]  # what those said afterwards
    sites_missing: bool


def explain(
    target_kw: float, delivered_kw: float, attempt: Attempt, reshare: bool, negligible_kw: float
) -> dict[str, float]:
    """Share the mismatch among its causes, the most basic first."""
    wanted_kw = abs(target_kw - attempt.held_kw)
    discharging = target_kw > attempt.held_kw
    able = [site.discharge if discharging else site.charge for site in attempt.sharing]
    power_limit_kw = unconnected_kw = sum(capability.power_limit_kw for capability in able)
    for site, capability in zip(attempt.sharing, able, strict=True):
        if site.connection and is_held_back(site, discharging):
            unconnected_kw += max(site.rated_kw - capability.power_limit_kw, 0.0)
            power_limit_kw -= capability.power_limit_kw - capability.limit_kw
    small = "too_small" if reshare else "not_reshared"
    unmentioned_kw = _UNMENTIONED * sum(site.rated_kw for site in attempt.sharing)
    undelivered_kw = abs(attempt.held_kw + attempt.sent_kw - delivered_kw)
    admitted = undelivered_kw <= unmentioned_kw or any(small in site.reasons for site in attempt.answers)
    giving_way = (site for site in attempt.answers if site.connection and "connection_limit" in site.reasons)
    causes = (
        ("sites_missing" if attempt.sites_missing else "power_limit", wanted_kw - unconnected_kw),
        ("connection_limit", min(wanted_kw, unconnected_kw) - power_limit_kw),
        ("soc_limit", min(wanted_kw, power_limit_kw) - sum(capability.limit_kw for capability in able)),
        ("forecast_error", abs(target_kw - attempt.dispatched_kw)),
        (small, abs(attempt.dispatched_kw - attempt.held_kw - attempt.sent_kw)),
        ("connection_limit", sum(abs(site.setpoint_kw - site.power_kw) for site in giving_way)),
        (small if admitted else "not_delivered", math.inf),
    )
    left_kw, shortfall_kw = abs(target_kw - delivered_kw), dict[str, float]()
    for reason, most_kw in causes:
        if (part_kw := min(left_kw, most_kw)) > negligible_kw:
            shortfall_kw[reason] = shortfall_kw.get(reason, 0.0) + part_kw
            left_kw -= part_kw
    return shortfall_kw
