"""The curves that sites go on following while they take no new one, which the others must leave room for."""

import math
from collections import deque
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aggregator.sites.record import SiteRecord
from common.bus.curve import points
from common.bus.messages import Setpoint, Telemetry
from common.markets.frequency import nearest_nominal_hz
from common.numerics.arrays import FloatArray

# A site stops following once it has left two setpoints unanswered, so the one that it holds is among these.
_REMEMBERED_STEPS = 4
_NOTHING_KW = 1e-3  # a watt: less is what rounding leaves when curves are taken from their sum


class Line(NamedTuple):
    """Power against frequency, linear between points and flat beyond them."""

    hz: FloatArray
    kw: FloatArray

    def at(self, hz: float) -> float:
        """An unknown frequency, NaN, is taken as nominal."""
        return float(np.interp(nearest_nominal_hz(self.hz[0]) if math.isnan(hz) else hz, self.hz, self.kw))


def added(lines: Sequence[Line]) -> Line:
    # Curves of one step share their frequencies, so a thousand of them are usually a few.
    groups: dict[bytes, Line] = {}
    for line in lines:
        other = groups.get(key := line.hz.tobytes())
        groups[key] = Line(line.hz, line.kw + other.kw) if other else line
    hz = np.unique(np.concatenate([line.hz for line in groups.values()]))
    return Line(hz, sum((np.interp(hz, *line) for line in groups.values()), np.zeros(len(hz))))


@dataclass(slots=True)
class Held:
    """The curve that a site had when it sent `telemetry`, and the energy that it has probably given since."""

    telemetry: Telemetry
    curve: bytes
    until_s: float
    spent_kwh: float = 0.0

    @property
    def baseline_kw(self) -> float:
        return self.line().at(math.nan)

    def line(self) -> Line:
        """What it can still deliver of its curve."""
        rows, site = points(self.curve), self.telemetry
        most_kw = site.discharge.limit_kw if self.spent_kwh < site.discharge.room_kwh else 0.0
        least_kw = -site.charge.limit_kw if -self.spent_kwh < site.charge.room_kwh else 0.0
        return Line(rows["frequency_hz"], np.minimum(np.maximum(rows["power_kw"], least_kw), most_kw))


class HeldCurves:
    def __init__(self, boot: str, step_s: float) -> None:
        self.sites: dict[str, Held] = {}
        self.killed: dict[str, str] = {}  # the latest boot of each site that is known to be dead
        self._boot, self._step_s = boot, step_s
        self._sent: deque[tuple[int, Mapping[str, Setpoint]]] = deque(maxlen=_REMEMBERED_STEPS)

    def note(self, step: int, setpoints: Mapping[str, Setpoint]) -> None:
        self._sent.append((step, setpoints))

    def update(self, absent: Sequence[SiteRecord], now_s: float) -> dict[str, Held]:
        """Those of the sites that do not follow which hold a curve in the step that starts now."""
        before, self.sites = self.sites, {}
        for site in absent:
            if (held := self._held(site, before.get(site.name))) is None:
                continue
            # A will ends nothing, since a broken link brings one too.
            if "stopping" in held.telemetry.reasons or self.killed.get(site.name) == held.telemetry.agent_boot:
                held.until_s = -math.inf
            self.sites[site.name] = held
        return {name: held for name, held in self.sites.items() if now_s + self._step_s / 2 < held.until_s}

    def _held(self, site: SiteRecord, before: Held | None) -> Held | None:
        telemetry = site.telemetry
        if telemetry is None or (before and before.telemetry is telemetry):
            return before
        curve = telemetry.curve
        if telemetry.aggregator_boot == self._boot:
            sent = (setpoints.get(site.name) for step, setpoints in self._sent if step == telemetry.step)
            setpoint = next(sent, None)
            curve = setpoint.curve if setpoint else before.curve if before else b""
        return Held(telemetry, curve, site.received_s + telemetry.expires_in_s) if curve else None


class InheritedCurves:
    """What sites that cannot be heard still deliver on an earlier aggregator's curves.

    Every curve also states the fleet's. So theirs is the fleet's, less those of the sites that have shown their own.
    """

    def __init__(self) -> None:
        self.unknown: set[str] | None = None  # the sites that have shown nothing. None before the first step
        self._rest: Line | None = None
        self._until_s = -math.inf

    def update(self, sites: Mapping[str, SiteRecord], held: Collection[str], now_s: float) -> Line | None:
        """What the `unknown` sites deliver together, if anything."""
        self.unknown = {name for name in (sites if self.unknown is None else self.unknown) if name in sites}
        for name in sorted(self.unknown):
            site = sites[name]
            if site.telemetry and (now_s < site.fresh_until_s or name in held):
                self.unknown.remove(name)
                if site.telemetry.curve:
                    self._subtract(site.telemetry, site.received_s)
        if not self.unknown or self._rest is None or np.abs(self._rest.kw).max() < _NOTHING_KW:
            return None
        heard = [(site.telemetry, site.received_s) for site in map(sites.__getitem__, self.unknown)]
        until_s = max(at_s + telemetry.expires_in_s if telemetry else self._until_s for telemetry, at_s in heard)
        return self._rest if now_s < until_s else None

    def _subtract(self, telemetry: Telemetry, received_s: float) -> None:
        rows = points(telemetry.curve)
        rest = self._rest or Line(rows["frequency_hz"], rows["fleet_kw"])
        self._rest = added([rest, Line(rows["frequency_hz"], -rows["power_kw"])])
        self._until_s = max(self._until_s, received_s + telemetry.expires_in_s)
