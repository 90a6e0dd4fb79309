"""For how long the bid can be held, in the words that the page and `ctl status` both use."""

import math

from aggregator.headroom import is_short
from common.bus.messages import FleetTelemetry, Headroom
from common.markets.clock import DAY_S, HOUR_S


def headrooms(step: FleetTelemetry) -> dict[str, Headroom]:
    return {name: room for name, room in (("discharge", step.discharge), ("charge", step.charge)) if room}


def hold_s(step: FleetTelemetry) -> float | None:
    """At the full power of the coming bid, in the direction that runs out first. None if no bid is coming."""
    return min((_held_s(room) for room in headrooms(step).values() if room.needed_kw), default=None)


def hold_sentence(step: FleetTelemetry) -> str:
    needed = [(way, room) for way, room in headrooms(step).items() if room.needed_kw]
    if not needed:
        return ""
    way, room = min(needed, key=lambda item: (_held_s(item[1]), item[1].power_kw))
    begins = "Once resumed, the bid" if step.paused else "The bid" if step.bid_kw else "The coming bid"
    if room.power_kw < room.needed_kw:
        return f"{begins} cannot be held: the fleet can {way} {_kw(room.power_kw)} of the {_kw(room.needed_kw)} needed."
    return f"{begins} can be held for {lasting(_held_s(room))} at its full {way} of {_kw(room.needed_kw)}."


def shortage(step: FleetTelemetry) -> str:
    """What `low_headroom` means in figures. It is empty if the fleet is not short."""
    short = [
        f"it can {way} {_kw(room.firm_kw)} for {lasting(60 * room.needed_minutes)}, and needs {_kw(room.needed_kw)}"
        for way, room in headrooms(step).items()
        if is_short(room)
    ]
    return f"The fleet cannot hold the coming bid: {'; '.join(short)}." if short else ""


def lasting(seconds: float) -> str:
    """Always rounded down, so that it never promises more than there is."""
    seconds = round(seconds, 3)  # minutes times 60 may fall a rounding error short of a whole second
    if seconds < 120:
        return f"{math.floor(seconds)} s"
    if seconds < 2 * HOUR_S:
        return f"{math.floor(seconds / 60)} min"
    if seconds < 2 * DAY_S:
        return f"{math.floor(10 * seconds / HOUR_S) / 10:g} h"
    return f"{math.floor(seconds / DAY_S):,} days"


def _held_s(room: Headroom) -> float:
    return 60 * room.minutes if room.power_kw >= room.needed_kw else 0.0


def _kw(power_kw: float) -> str:
    return f"{power_kw:,.0f} kW"
