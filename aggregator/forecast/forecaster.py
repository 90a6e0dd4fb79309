"""Forecast the regulation signal: ARIMA(5,1,0), fitted to the last hour and run as a plain recursion."""

from collections import deque

from aggregator.forecast import arima

_HISTORY_S = 3600  # many of RegD's swings, and still the signal of the present time of day
_FIRST_FIT_STEPS = 60  # a dozen values for each of the five coefficients
_MAX_HISTORY_STEPS = 36_000  # that hour at the shortest step, 0.1 s
_FITS_PER_HISTORY = 4  # a fit costs as much as many steps, and changes little until a quarter of its data is new


class Forecaster:
    """Holds the last value until it has 60 steps of history, and whenever a fit fails.

    It refits each time the history has doubled, and later every quarter of an hour. With `background` the fit runs in
    another process and applies when it arrives. Without, it applies at once, so equal input gives equal forecasts.
    """

    def __init__(self, step_s: float, background: bool = False) -> None:
        kept = min(max(round(_HISTORY_S / step_s), _FITS_PER_HISTORY * _FIRST_FIT_STEPS), _MAX_HISTORY_STEPS)
        self._history: deque[float] = deque(maxlen=kept)
        self._refit_steps = kept // _FITS_PER_HISTORY
        self._next_fit = _FIRST_FIT_STEPS
        self._observed = 0
        self._last = 0.0
        self._differences = (0.0,) * arima.ORDER
        self._error_sum = 0.0
        self._fitter = arima.BackgroundFitter(self._adopt) if background else None
        # An empty fit imports statsmodels now, so that its seconds do not count as the time of a step.
        self._coefficients = arima.HOLD if background else arima.fit([])

    @property
    def mae(self) -> float | None:
        """Mean absolute error of the one-step forecasts so far. None before the second value."""
        return self._error_sum / (self._observed - 1) if self._observed > 1 else None

    def observe(self, value: float) -> None:
        """Record the signal's next value."""
        value = float(value)
        if self._observed:
            self._error_sum += abs(value - self.predict(1)[0])
            self._differences = (value - self._last, *self._differences[:-1])
        self._last = value
        self._history.append(value)
        self._observed += 1
        if self._observed >= self._next_fit:
            self._refit()

    def predict(self, steps: int) -> list[float]:
        """The next `steps` values, each clipped to ±1. Zeros before anything was observed."""
        a1, a2, a3, a4, a5 = self._coefficients
        d1, d2, d3, d4, d5 = self._differences
        value = self._last
        forecast = []
        for _ in range(steps):
            d1, d2, d3, d4, d5 = a1 * d1 + a2 * d2 + a3 * d3 + a4 * d4 + a5 * d5, d1, d2, d3, d4
            value += d1
            forecast.append(1.0 if value > 1.0 else -1.0 if value < -1.0 else value)
        return forecast

    def close(self) -> None:
        """End the background process, if there is one."""
        fitter, self._fitter = self._fitter, None
        self._next_fit = 2**63
        if fitter:
            fitter.close()

    def _refit(self) -> None:
        if self._fitter is None:
            self._adopt(arima.fit(self._history))
        elif not self._fitter.request(self._history):
            return
        self._next_fit = self._observed + min(self._observed, self._refit_steps)

    def _adopt(self, coefficients: arima.Coefficients) -> None:
        self._coefficients = coefficients
