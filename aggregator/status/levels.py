"""The values of a fleet's `status`, and what each reason means for it."""

DELIVERING, AT_RISK, NOT_DELIVERING = "delivering", "at_risk", "not_delivering"
NO_BID = "no_bid"  # nothing is due, and nothing is wrong
# Only a viewer gives these two.
UNKNOWN, FINISHED = "unknown", "finished"
STATUSES = (DELIVERING, AT_RISK, NOT_DELIVERING, NO_BID, UNKNOWN, FINISHED)

# Reasons that only repeat an operator's order.
ORDERED = frozenset({"paused", "module_out", "site_out"})
# With these a site is still sound.
ROUTINE = ORDERED | {"too_small", "not_reshared", "forecast_error", "connection_limit"}
# These are worth a look. They put no bid at risk by themselves, since the headroom and the miss show what they cost.
ADVISORY = ROUTINE | {
    *("power_limit", "soc_limit", "module_tapering", "held_out", "state_damaged"),
    *("resistance_outlier", "capacity_outlier", "cycle_budget_passed"),
}
# With these a site is heard, but does not serve the bid.
NOT_SERVING = frozenset(
    {
        *("not_following", "no_setpoint", "stopping", "site_out", "held_out"),
        *("no_frequency", "frequency_disputed", "no_local_response"),
    }
)
UNHEARD = ("silent", "offline")


def in_words(status: str) -> str:
    return status.replace("_", " ")
