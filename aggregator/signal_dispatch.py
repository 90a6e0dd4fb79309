"""The setpoints of a product that follows a signal: each site's part of the request and of the forecast."""

import math
from collections.abc import Sequence

from aggregator.forecast.forecaster import Forecaster
from aggregator.split import split
from common.bus.messages import Telemetry
from common.fleet.settings import Settings


class SignalDispatch:
    def __init__(self, settings: Settings, step_s: float, fit_in_background: bool) -> None:
        needs_forecast = settings.forecast_steps or settings.dispatch_forecast
        self.forecaster = Forecaster(step_s, background=fit_in_background) if needs_forecast else None
        self._way, self._reshare, self._forecast_steps = settings.site_split, settings.reshare, settings.forecast_steps
        self._dispatch_forecast, self._blind = settings.dispatch_forecast, False

    def look_ahead(self, signal: float) -> tuple[float, list[float]]:
        """The value to dispatch, and the forecast of the steps after it. Call it once a step."""
        if self.forecaster is None:
            return signal, []
        blind, self._blind = self._blind, self._dispatch_forecast
        values = self.forecaster.predict(self._forecast_steps + 1) if blind else [signal]
        self.forecaster.observe(signal)
        return values[0], values[1:] if blind else self.forecaster.predict(self._forecast_steps)

    def split(self, request_kw: float, sites: Sequence[Telemetry], caps_kw: Sequence[float] | None) -> list[float]:
        """`caps_kw` holds back the sites that deliver less than they are asked, as far as the others can make up."""
        powers_kw = split(request_kw, sites, self._way, self._reshare, caps_kw)
        if caps_kw is None or abs(sum(powers_kw)) >= abs(request_kw) * (1 - 1e-6):
            return powers_kw
        limits_kw = [(site.discharge if request_kw > 0 else site.charge).limit_kw for site in sites]
        spare_kw = [math.copysign(limit, request_kw) - power for limit, power in zip(limits_kw, powers_kw, strict=True)]
        part = min((request_kw - sum(powers_kw)) / sum(spare_kw), 1.0) if sum(spare_kw) else 0.0
        return [power + part * spare for power, spare in zip(powers_kw, spare_kw, strict=True)]


def site_forecasts(fleet_kw: Sequence[float], sites: Sequence[Telemetry]) -> list[list[float]]:
    """Each site's part of the fleet's forecast, in proportion to its limit in that direction."""
    out_kw = sum(site.discharge.limit_kw for site in sites) or 1.0
    in_kw = sum(site.charge.limit_kw for site in sites) or 1.0
    parts = [(site.discharge.limit_kw / out_kw, site.charge.limit_kw / in_kw) for site in sites]
    return [[kw * (out if kw > 0 else into) for kw in fleet_kw] for out, into in parts]
