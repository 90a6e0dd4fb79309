"""What a site cannot have done. The bounds are wide, because a sound site must never be shut out by them."""

from common.bus.messages import MAX_SITE_MODULES, Telemetry, Totals
from common.markets.clock import HOUR_S

IMPLAUSIBLE = "implausible_telemetry"
# No inverter carries twice its limit, even for a moment.
_OVERLOAD = 2.0
# A slipped digit. A limit may be above the rating, and a site may have outgrown the aggregator's fleet file, by less.
_FAR = 10.0
# Each is beyond anything that has been built: a site's power, its hours at that power, and its wear for each kWh.
_MOST_KW, _MOST_HOURS, _MOST_USD_PER_KWH = 1e7, 1000.0, 100.0
# An agent books its totals within a few steps, and no message is held up on its way for longer than an hour.
_BOOKING_S, _MOST_DELAY_S = 10.0, HOUR_S


class PlausibilityCheck:
    """Judges one site's telemetry by its size. `listed_kw` is its rating in the fleet file, if that is known."""

    def __init__(self, listed_kw: float = 0.0) -> None:
        self._most_rated_kw = _FAR * listed_kw or _MOST_KW
        self._boot = ""
        self._rated_kw = self._size_kw = 0.0  # as this boot first stated it, and with the highest limit since

    def impossible_reading(self, telemetry: Telemetry) -> str:
        """The figure that cannot be true, in words, or "" if there is none."""
        known = telemetry.agent_boot == self._boot and self._rated_kw
        rated_kw = self._rated_kw if known else min(telemetry.rated_kw, self._most_rated_kw)
        if not rated_kw:  # it has yet to learn its size
            rated_kw = self._most_rated_kw
        ways = telemetry.discharge, telemetry.charge
        limit_kw = max(max(way.limit_kw, way.power_limit_kw) for way in ways)
        energy_kwh = max(telemetry.energy_kwh, *(max(way.room_kwh, way.meter_kwh or 0.0) for way in ways))
        size_kw = max(rated_kw, limit_kw, self._size_kw if known else 0.0)
        for what, unit, value, most in (
            ("rating", "kW", telemetry.rated_kw, _FAR * rated_kw),
            ("limit", "kW", limit_kw, _FAR * rated_kw),
            ("power", "kW", telemetry.power_kw, _OVERLOAD * size_kw),
            ("store", "kWh", energy_kwh, _MOST_HOURS * rated_kw),
        ):
            if abs(value) > most:
                return f"a {what} of {value:.6g} {unit} from a site of {rated_kw:,.0f} kW"
        self._boot, self._rated_kw, self._size_kw = telemetry.agent_boot, min(rated_kw, telemetry.rated_kw), size_kw
        return ""

    def impossible_totals(self, before: Totals, now: Totals, elapsed_s: float) -> str:
        """The same for a change of its running totals, between two messages that arrived `elapsed_s` apart."""
        seconds = max(elapsed_s, min(now.seconds - before.seconds, _MOST_DELAY_S)) + _BOOKING_S
        most_kwh = _FAR * self._size_kw * seconds / HOUR_S
        most = {"kwh": most_kwh, "usd": _MOST_USD_PER_KWH * most_kwh, "seconds": elapsed_s + _MOST_DELAY_S}
        most["starts"] = MAX_SITE_MODULES * seconds
        for name, total in vars(now).items():
            if abs(change := total - getattr(before, name)) > most[name.rpartition("_")[2]]:
                return f"a change of {change:.6g} in its total {name} within {seconds:,.0f} s"
        return ""
