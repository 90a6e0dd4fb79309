"""A site's grid connection as the aggregator sees it, and the limits that its agent does not keep, or not yet."""

import math
from dataclasses import replace

from common.bus.messages import Capability, Connection, Telemetry
from common.fleet.connection import NO_LIMITS, Limits

CANNOT_LIMIT, NO_METER = "cannot_limit", "no_connection_meter"
# Of a site's rating. An agent may keep this far from a limit, for its meter's error and the load's ripple.
_MARGIN = 0.05


def can_limit(telemetry: Telemetry) -> bool:
    """Connection limits came with the release that knows stops."""
    return telemetry.stopped is not None


def kept_limits(telemetry: Telemetry) -> Limits:
    connection = telemetry.connection
    return Limits(connection.max_import_kw, connection.max_export_kw) if connection else NO_LIMITS


def load_kw(telemetry: Telemetry) -> float:
    """The other power behind the connection, or NaN. Consumption is positive."""
    connection = telemetry.connection
    return math.nan if not connection or connection.import_kw is None else connection.import_kw + telemetry.power_kw


def narrow(telemetry: Telemetry, limits: Limits) -> str:
    """Cut what a site offers down to those limits which its agent has not allowed for.

    Returns the reason if that leaves it nothing in a direction because nobody sees its connection, and else "".
    """
    kept = kept_limits(telemetry)
    unkept = Limits(*(new if new != old else None for new, old in zip(limits.tightened(kept), kept, strict=True)))
    if unkept == NO_LIMITS:
        return ""
    other_kw = load_kw(telemetry)
    telemetry.charge = _within(telemetry.charge, unkept.charge_room_kw(other_kw))
    telemetry.discharge = _within(telemetry.discharge, unkept.discharge_room_kw(other_kw))
    if telemetry.connection and not math.isnan(other_kw):
        telemetry.connection = Connection(telemetry.connection.import_kw, *limits.tightened(kept))
        return ""
    return NO_METER if can_limit(telemetry) else CANNOT_LIMIT


def is_held_back(telemetry: Telemetry, discharging: bool) -> bool:
    """Whether it is the connection that bounds what the site offers in that direction."""
    limits, other_kw = kept_limits(telemetry), load_kw(telemetry)
    room_kw = limits.discharge_room_kw(other_kw) if discharging else limits.charge_room_kw(other_kw)
    limit_kw = (telemetry.discharge if discharging else telemetry.charge).limit_kw
    return room_kw < telemetry.rated_kw and room_kw <= limit_kw + _MARGIN * telemetry.rated_kw


def _within(able: Capability, room_kw: float) -> Capability:
    room_kw = room_kw if room_kw >= able.least_kw else 0.0
    return replace(able, limit_kw=min(able.limit_kw, room_kw), power_limit_kw=min(able.power_limit_kw, room_kw))
