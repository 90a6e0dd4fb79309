"""Why a step missed its target."""

import math
from collections.abc import Sequence
from typing import NamedTuple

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
    able = [site.discharge if target_kw > attempt.held_kw else site.charge for site in attempt.sharing]
    power_limit_kw = sum(capability.power_limit_kw for capability in able)
    small = "too_small" if reshare else "not_reshared"
    unmentioned_kw = _UNMENTIONED * sum(site.rated_kw for site in attempt.sharing)
    undelivered_kw = abs(attempt.held_kw + attempt.sent_kw - delivered_kw)
    admitted = undelivered_kw <= unmentioned_kw or any(small in site.reasons for site in attempt.answers)
    causes = (
        ("sites_missing" if attempt.sites_missing else "power_limit", wanted_kw - power_limit_kw),
        ("soc_limit", min(wanted_kw, power_limit_kw) - sum(capability.limit_kw for capability in able)),
        ("forecast_error", abs(target_kw - attempt.dispatched_kw)),
        (small, abs(attempt.dispatched_kw - attempt.held_kw - attempt.sent_kw)),
        (small if admitted else "not_delivered", math.inf),
    )
    left_kw, shortfall_kw = abs(target_kw - delivered_kw), dict[str, float]()
    for reason, most_kw in causes:
        if (part_kw := min(left_kw, most_kw)) > negligible_kw:
            shortfall_kw[reason] = shortfall_kw.get(reason, 0.0) + part_kw
            left_kw -= part_kw
    return shortfall_kw
