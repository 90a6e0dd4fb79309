"""The grid's frequency as the sites report it, and which of them measure it wrongly."""

import math
from collections.abc import Sequence

from aggregator.sites.record import SiteRecord

# Sites of one grid agree to a few mHz. One that is this far off for this long has a stuck meter, or is islanded.
_DISPUTE_HZ, _DISPUTE_STEPS = 0.03, 3


def median_hz(readings_hz: list[float]) -> float:
    """NaN if there are none."""
    return sorted(readings_hz)[len(readings_hz) // 2] if readings_hz else math.nan


class CrossCheck:
    def __init__(self) -> None:
        self.disputed: set[str] = set()
        self._strikes: dict[str, int] = {}
        self._median_hz = math.nan

    def frequency_hz(self, sites: Sequence[SiteRecord]) -> float:
        """The median of these sites. Call it once a step. It takes three sites to tell which one is wrong."""
        readings = {site.name: hz for site in sites if site.telemetry and (hz := site.telemetry.frequency_hz)}
        median = median_hz(list(readings.values()))
        # Sites do not read at the same moment, so they may differ by as much as the frequency moved in a step.
        moved_hz, self._median_hz = abs(median - self._median_hz), median
        allowed_hz = _DISPUTE_HZ + (moved_hz if moved_hz > 0 else 0.0)
        for name, hz in readings.items():
            off = abs(hz - median) > allowed_hz
            if (off and len(readings) > 2) or (not off and name in self._strikes):
                self._strike(name, 1 if off else -1)
        return median

    def _strike(self, name: str, change: int) -> None:
        strikes = self._strikes[name] = min(self._strikes.get(name, 0) + change, _DISPUTE_STEPS)
        if strikes == _DISPUTE_STEPS:
            self.disputed.add(name)
        elif strikes == 0:
            del self._strikes[name]
            self.disputed.discard(name)
