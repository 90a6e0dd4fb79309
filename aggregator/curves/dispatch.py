"""The curves of one step: the fleet's, less what others deliver, split among the sites that take a share."""

import math
from collections.abc import Sequence

import numpy as np

from aggregator.curves.clearing import Shares, split_curve
from aggregator.curves.held import Line
from aggregator.curves.remainder import remainder
from aggregator.split import split
from common.bus.messages import Telemetry
from common.fleet.settings import Settings
from common.markets.curve import Curve


class CurveDispatch:
    def __init__(self, settings: Settings) -> None:
        self._way, self._reshare = settings.site_split, settings.reshare
        self._sold: tuple[Curve, float, float] | None = None
        self._fleet = Line(np.zeros(1), np.zeros(1))

    def sell(self, curve: Curve, bid_kw: float, baseline_kw: float) -> None:
        """Set the fleet's curve."""
        if (curve, bid_kw, baseline_kw) != self._sold:
            self._sold = curve, bid_kw, baseline_kw
            self._fleet = Line(np.array(curve.hz), np.array(curve.shares) * bid_kw + baseline_kw)

    def flat(self, power_kw: float) -> bytes:
        """The curve of a site that does not answer frequency. It still tells the site to measure it."""
        hz, fleet_kw = self._fleet
        return np.column_stack([hz, np.full(len(hz), power_kw), fleet_kw]).tobytes()

    def baselines_kw(
        self, no_frequency: Sequence[Telemetry], sharing: Sequence[Telemetry], others_kw: float
    ) -> list[float]:
        """A site with no frequency still carries its part of the baseline, which leaves the others more room."""
        assert self._sold is not None
        baseline_kw = self._sold[2]
        left_kw = min(max(baseline_kw - others_kw, min(baseline_kw, 0.0)), max(baseline_kw, 0.0))
        return split(left_kw, [*no_frequency, *sharing], "available", True)[: len(no_frequency)]

    def split(
        self,
        sites: Sequence[Telemetry],
        held: Sequence[Line],
        flat_kw: float,
        frequency_hz: float,
        caps_kw: Sequence[float] | None,
    ) -> Shares:
        """Other sites deliver the `held` curves and `flat_kw`. `caps_kw` is for discharge, then for charge."""
        assert self._sold is not None
        curve, bid_kw, baseline_kw = self._sold
        left = remainder(self._fleet, held, flat_kw)
        now_hz = curve.nominal_hz if math.isnan(frequency_hz) else frequency_hz
        baseline_kw -= flat_kw + sum(line.at(curve.nominal_hz) for line in held)
        if caps_kw:
            count, most_kw, least_kw = len(sites), float(left.shared_kw.max()), float(left.shared_kw.min())
            caps_kw = [
                *_loosened(caps_kw[:count], [site.discharge.limit_kw for site in sites], most_kw),
                *_loosened(caps_kw[count:], [site.charge.limit_kw for site in sites], -least_kw),
            ]
        return split_curve(left, baseline_kw, now_hz, bid_kw, sites, self._way, self._reshare, caps_kw)


def _loosened(caps_kw: Sequence[float], limits_kw: Sequence[float], needed_kw: float) -> list[float]:
    """Where the others cannot make up for the capped sites, those are asked for the rest after all."""
    capped_kw = [min(pair) for pair in zip(caps_kw, limits_kw, strict=True)]
    withheld_kw = sum(limits_kw) - sum(capped_kw)
    part = min(max(needed_kw - sum(capped_kw), 0.0) / withheld_kw, 1.0) if withheld_kw else 0.0
    return [cap + part * (limit - cap) for cap, limit in zip(capped_kw, limits_kw, strict=True)]
