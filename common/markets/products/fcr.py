"""Continental Europe's frequency containment reserve. docs/products.md states the rules, and how firm each is."""

import functools
import math
from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from common.errors import InputError
from common.markets.clock import HOUR_S
from common.markets.curve import Curve
from common.markets.energy.rule import Store
from common.markets.product import Finding, Period, duration, total
from common.markets.product_settings import ProductSettings
from common.markets.products.reserve import ReserveProduct, ReserveRule
from common.markets.trace import Trace
from common.numerics.arrays import FloatArray

_NOMINAL_HZ, _FULL_HZ = 50.0, 0.2
# Limits lie this far beyond their round figures, so that 50.01 Hz as a float is within 10 mHz.
_HAIR_HZ = 1e-6
_DEAD_BAND_HZ = 0.01 + _HAIR_HZ
# The alert state begins after this long beyond each deviation, and ends within the first.
_ALERT_AFTER = ((0.05 + _HAIR_HZ, 900.0), (0.1 + _HAIR_HZ, 300.0), (0.2 + _HAIR_HZ, 0.0))
_RECOVERY_S = 2 * HOUR_S
_OVERDELIVERY = 1.2
# Reserve mode takes the mean over this time, and blends in and out over it.
_RESERVE_MODE_S = 300.0
# The freedoms steer once the store is this far from the middle of its band, in hours of the bid.
_STEER_BEYOND_H = 0.02


@functools.cache
def line(steer: int = 0) -> Curve:
    """Power = bid · clip(−Δf / 0.2 Hz), and 0 in the dead band.

    `steer` is 1 to lose charge by the German freedoms, and −1 to gain it: on that side the line is 20% steeper, and
    is followed through the dead band. It still ends at the bid, so that the power left for trades stays the same.
    """
    points = []
    for sign in (1, -1):
        if sign == steer:
            points += [(0.0, 0.0), (-sign * _FULL_HZ / _OVERDELIVERY, sign)]
        else:
            edge_hz = _DEAD_BAND_HZ + _HAIR_HZ
            points += [(-sign * _DEAD_BAND_HZ, 0.0), (-sign * edge_hz, sign * edge_hz / _FULL_HZ)]
            points += [(-sign * _FULL_HZ, sign)]
    return Curve.through(points)


class Fcr(ReserveProduct):
    title = "FCR (Continental Europe)"
    currency, zone = "EUR", "Europe/Berlin"
    bid_step_kw, allowed_delay_s = 1000.0, 2.0
    price_names = ("fcr",)

    def __init__(self, name: str, settings: ProductSettings) -> None:
        if not 900 <= settings.reserve_s <= 1800:
            raise InputError(f"reserve_s is {settings.reserve_s:g}, but fcr holds 15 to 30 minutes: 900 to 1800.")
        super().__init__(name, settings, line())

    def energy_rule(self, step_s: float) -> "FcrRule":
        return FcrRule(self, step_s)

    def permitted(self, trace: Trace) -> tuple[FloatArray, FloatArray]:
        allowed = [trace.signal, np.where(self._in_reserve_mode(trace), trace.per_unit(trace.asked_kw), trace.signal)]
        if self.settings.freedoms:
            allowed.append(np.nan_to_num(_OVERDELIVERY * np.clip((_NOMINAL_HZ - trace.frequency_hz) / _FULL_HZ, -1, 1)))
        return np.min(allowed, axis=0), np.max(allowed, axis=0)

    def flags(self, trace: Trace) -> dict[str, NDArray[np.bool_]]:
        alert, outside = alerts(trace), trace.outside_band()
        excused = _since(trace, alert) <= _RECOVERY_S
        return {
            "without_reserve_s": outside & ~excused,
            "reserve_in_use_s": outside & excused,
            "alert_s": alert,
            "reserve_mode_s": self._in_reserve_mode(trace),
        }

    def compliance(self, periods: Sequence[Period]) -> dict[str, Any]:
        times = {name: total(periods, name) for name in ("alert_s", "reserve_in_use_s", "reserve_mode_s")}
        return super().compliance(periods) | times

    def describe(self, compliance: Mapping[str, Any]) -> list[Finding]:
        labels = {
            "alert_s": "In the alert state",
            "reserve_in_use_s": "Reserve in use, in an alert or its recovery",
            "reserve_mode_s": "In reserve mode",
        }
        times = [Finding(label, duration(compliance[name])) for name, label in labels.items() if compliance[name]]
        return super().describe(compliance) + times

    def _in_reserve_mode(self, trace: Trace) -> NDArray[np.bool_]:
        """Where the target left the line, at a time when an alert and a spent reserve allowed that."""
        if not self.settings.reserve_mode:
            return np.zeros(len(trace.signal), np.bool_)
        # The mode lasts for as long as the alert, however the store recovers meanwhile.
        alert = alerts(trace)
        entered = alert & (_since(trace, alert & trace.outside_band()) < _since(trace, ~alert))
        allowed = _since(trace, entered) <= _RESERVE_MODE_S + 2 * trace.step_s
        return allowed & (np.abs(trace.per_unit(trace.asked_kw) - trace.signal) > 1e-4)


def alerts(trace: Trace) -> NDArray[np.bool_]:
    """The steps in the alert state. A step with no frequency counts as the one before it."""
    known = ~np.isnan(trace.frequency_hz)
    latest = np.maximum.accumulate(np.where(known, np.arange(len(known)), 0))
    off_hz = np.nan_to_num(np.abs(trace.frequency_hz[latest] - _NOMINAL_HZ))
    # Time beyond a limit counts from the first step beyond it, which may be the first of the trace.
    beyond_s = [np.minimum(_since(trace, off_hz <= hz) - trace.step_s, _elapsed_s(trace)) for hz, _ in _ALERT_AFTER]
    begins = np.any([s >= after_s - 1e-4 for s, (_, after_s) in zip(beyond_s, _ALERT_AFTER, strict=True)], axis=0)
    return _since(trace, begins) < _since(trace, off_hz <= _ALERT_AFTER[0][0])


def _elapsed_s(trace: Trace) -> FloatArray:
    """Time from the first step. A clock that is set back has not stopped it."""
    intervals_s = np.diff(trace.time_s)
    return np.concatenate([[0.0], np.cumsum(np.where(intervals_s < 0, trace.step_s, intervals_s))])


def _since(trace: Trace, happened: NDArray[np.bool_]) -> FloatArray:
    """The time since the latest step at which something happened, and infinity before the first."""
    elapsed_s = _elapsed_s(trace)
    return elapsed_s - np.maximum.accumulate(np.where(happened, elapsed_s, -np.inf))


class AlertState:
    """The alert state, step by step."""

    def __init__(self) -> None:
        self.active = False
        self.beyond_s = [-1.0] * len(_ALERT_AFTER)  # how long the frequency has been beyond each limit, or −1

    def observe(self, seconds: float, off_hz: float) -> None:
        if off_hz <= _ALERT_AFTER[0][0]:
            if self.beyond_s[0] >= 0:
                self.active, self.beyond_s = False, [-1.0] * len(_ALERT_AFTER)
            return
        for index, (limit_hz, after_s) in enumerate(_ALERT_AFTER):
            before_s = self.beyond_s[index]
            self.beyond_s[index] = -1.0 if off_hz <= limit_hz else 0.0 if before_s < 0 else before_s + seconds
            self.active |= self.beyond_s[index] >= after_s - 1e-4


class FcrRule(ReserveRule):
    """Trades, the freedoms where they are allowed, and reserve mode."""

    def __init__(self, product: Fcr, step_s: float) -> None:
        super().__init__(product, step_s)
        self.alert = AlertState()
        self._settings = product.settings
        self._recent_hz: deque[float] = deque(maxlen=max(round(_RESERVE_MODE_S / step_s), 1))
        self._off_hz = 0.0
        self._spent = False  # the store has run low in this alert
        self._blend = 0.0  # 0 on the line, and 1 in reserve mode
        self._steer = 0

    def observe(self, time_s: float, seconds: float, frequency_hz: float, bid_kw: float, store: Store) -> bool:
        super().observe(time_s, seconds, frequency_hz, bid_kw, store)
        before = self.alert.active, self._spent
        if not math.isnan(frequency_hz):
            self._off_hz = frequency_hz - _NOMINAL_HZ
        self._recent_hz.append(self._off_hz)
        self.alert.observe(seconds, abs(self._off_hz))
        if not self.alert.active:
            self._spent = False
        elif self._settings.reserve_mode:
            # What is left must last through the blend, even at full power.
            left_kwh = store.discharge_kwh if self._off_hz < 0 else store.charge_kwh
            self._spent |= left_kwh < bid_kw * _RESERVE_MODE_S / HOUR_S
        if self._spent or self._blend:
            self._blend = min(max(self._blend + (seconds if self._spent else -seconds) / _RESERVE_MODE_S, 0.0), 1.0)
        if self._settings.freedoms:
            lean_kwh = (store.discharge_kwh - store.charge_kwh) / 2
            if abs(lean_kwh) > _STEER_BEYOND_H * bid_kw:
                self._steer = 1 if lean_kwh > 0 else -1
            elif lean_kwh * self._steer < 0:
                self._steer = 0
        self.curve = self._reserve_mode_curve() if self._blend else line(self._steer)
        return before != (self.alert.active, self._spent)

    def state(self, time_s: float) -> list[float]:
        return [
            time_s,
            float(self.alert.active),
            float(self._spent),
            self._blend,
            self._mean_hz(),
            *self.alert.beyond_s,
        ]

    def resume(self, state: Sequence[float], time_s: float) -> None:
        """The state is announced when it changes and at least each quarter-hour, so a recent one still holds."""
        if len(state) != 5 + len(_ALERT_AFTER) or not 0 <= (age_s := time_s - state[0]) <= 2 * self.period_s:
            return
        self.alert.active, self._spent = bool(state[1]), bool(state[2])
        self._blend = min(max(state[3] + (age_s if self._spent else -age_s) / _RESERVE_MODE_S, 0.0), 1.0)
        self._off_hz = min(max(state[4], -5.0), 5.0)
        self._recent_hz.extend([self._off_hz] * (self._recent_hz.maxlen or 1))
        self.alert.beyond_s = [max(beyond_s, 0.0 if self.alert.active else -1.0) for beyond_s in state[5:]]

    def _mean_hz(self) -> float:
        return sum(self._recent_hz) / len(self._recent_hz) if self._recent_hz else 0.0

    def _reserve_mode_curve(self) -> Curve:
        """The line, moved so that it answers Δf less the blended part of its mean."""
        shift_hz = self._blend * self._mean_hz()
        return Curve.through([(shift_hz - _FULL_HZ, 1.0), (shift_hz + _FULL_HZ, -1.0)])
