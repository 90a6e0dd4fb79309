"""Why a module, a site or the fleet is not doing what it was asked."""

# Bits of a module's `flags` in telemetry.
UNREACHABLE = 1
NOT_APPLIED = 2
ALARM = 4
SOC_UNREADABLE = 8
NO_CAPACITY = 16
TAPERING = 32
BEYOND_RATING = 64
WRONG_SIGN = 128
SOC_STUCK = 256
SOC_JUMPED = 512
OUT = 1024  # for maintenance, which is no fault
UNEXPECTED_POWER = 2048
OVERWRITTEN = 4096
INTERMITTENT = 8192

MODULE_REASONS = {
    UNREACHABLE: "module_unreachable",
    NOT_APPLIED: "setpoint_not_applied",
    ALARM: "module_alarm",
    SOC_UNREADABLE: "soc_unreadable",
    NO_CAPACITY: "no_capacity",
    TAPERING: "module_tapering",
    BEYOND_RATING: "power_beyond_rating",
    WRONG_SIGN: "power_wrong_sign",
    SOC_STUCK: "soc_stuck",
    SOC_JUMPED: "soc_jumped",
    OUT: "module_out",
    UNEXPECTED_POWER: "power_unexpected",
    OVERWRITTEN: "setpoint_overwritten",
    INTERMITTENT: "module_intermittent",
}

HEALTH_STATES = ("ok", "derated", "suspect", "faulted", "out")

# Bits of a module's `flags` among its learned values. Such a module needs a look, but it runs as before.
RESISTANCE_OUTLIER = 1
CAPACITY_OUTLIER = 2

LEARNED_REASONS = {RESISTANCE_OUTLIER: "resistance_outlier", CAPACITY_OUTLIER: "capacity_outlier"}

# Messages carry the codes. A reader shows a code that it does not know as it is.
EXPLANATIONS = {
    "module_unreachable": "a module does not answer",
    "setpoint_not_applied": "a module does not apply its setpoint",
    "module_alarm": "a module reports a fault",
    "soc_unreadable": "a module's SoC cannot be read",
    "no_capacity": "a module reports no capacity, or a limit of 0 in both directions",
    "module_tapering": "a module delivers less than it was asked",
    "power_beyond_rating": "a module reports more power than it can have, so that reading is set aside",
    "power_wrong_sign": "a module reports power against the sign of its command, so that reading is set aside",
    "soc_stuck": "a module's SoC stands still while energy flows, so it is estimated from the meter",
    "soc_jumped": "a module's SoC moved further than its energy allows, so it is estimated from the meter",
    "power_unexpected": "a module reports power that it was not asked for",
    "setpoint_overwritten": "another controller overwrites a module's setpoint",
    "module_intermittent": "a module has a fault that comes and goes",
    "module_out": "a module is out for maintenance",
    "resistance_outlier": "a module's resistance has left its peers'",
    "capacity_outlier": "a module's capacity has left its peers'",
    "cycle_budget_passed": "a module has made more cycles in the last 24 hours than its budget allows",
    "power_limit": "the request is beyond the power limit",
    "connection_limit": "the request is beyond what the grid connection leaves",
    "soc_limit": "modules are too full or too empty",
    "too_small": "the request is below a module's minimum power, or costs more to serve than to miss",
    "not_reshared": "what a limit clipped was not shared out again",
    "forecast_error": "the forecast was dispatched, not the signal",
    "not_delivered": "sites delivered something other than their setpoints",
    "sites_missing": "not every site is following",
    "silent": "no telemetry is arriving",
    "offline": "the agent is offline",
    "no_setpoint": "no valid setpoint: the site is at zero",
    "not_following": "the site reports, but does not answer its setpoints",
    "not_stopped": "power still flows although it was ordered to stop",
    "under_delivering": "the site delivers less than it offers",
    "stale_signal": "no fresh signal: the fleet is at its basepoint",
    "no_frequency": "no believable frequency: the site is at its baseline",
    "frequency_disputed": "the site's frequency differs from the other sites', so it is at its baseline",
    "autonomous": "no setpoint is arriving: the site answers frequency on its last curve",
    "no_local_response": "the agent is too old to answer frequency, so it has no share: upgrade it",
    "no_connection_meter": "no believable connection meter: the site does not push in a limited direction",
    "cannot_limit": "the agent is too old to keep a connection limit, so it has no share that way: upgrade it",
    "two_aggregators": "a second aggregator is running",
    "two_agents": "a second agent is running for this site",
    "standby": "another process is in command, so this one stands by",
    "state_damaged": "the saved state was damaged and has been set aside",
    "state_not_saved": "the state cannot be saved",
    "results_not_saved": "the results cannot be written",
    "paused": "an operator has paused the fleet",
    "site_out": "the site is out for maintenance",
    "held_out": "its agent is too old to take a module out, so the whole site is held at zero",
    "implausible_telemetry": "the telemetry states more than the site can have done, so it is set aside",
    "low_headroom": "the fleet cannot hold the coming bid",
    "schedule_refused": "the schedule's file was refused, so the one before it holds",
    "stopping": "the process is shutting down",
}


def explain(code: str) -> str:
    return EXPLANATIONS.get(code, code)
