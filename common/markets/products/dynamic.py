"""Great Britain's Dynamic Containment, Moderation and Regulation: low, high and stacked. See docs/products.md."""

import functools
import operator
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from common.errors import InputError
from common.markets.clock import HOUR_S
from common.markets.curve import Curve
from common.markets.energy.rule import EnergyRule, Needs, Outlook, Store, restoring_kw
from common.markets.product import Finding, Period, Product, Terms, naming, total
from common.markets.product_settings import ProductSettings, parse_stack
from common.markets.products.reserve import SPARE_NOTICE_S, describe_trading, timed, traded, trading
from common.markets.trace import Ticks, Trace, trailing_max, trailing_min
from common.numerics.arrays import FloatArray

_HALF_HOUR_S = 1800.0
_BLOCK_S = 4 * HOUR_S
_GRID_S = 0.05
_DEAD_BAND_HZ = 0.015
_RECOVERY_SHARE = 0.2


class _Service(NamedTuple):
    """`points` are deviations in Hz with their shares. `free` is the power held free the other way."""

    title: str
    points: tuple[tuple[float, float], ...]
    hours: float
    free: float
    settings: str  # the prefix of the settings that bound its performance


_SERVICES = {
    "dc": _Service("Dynamic Containment", ((0.2, 0.05), (0.5, 1.0)), 0.25, 0.1, "dc"),
    "dm": _Service("Dynamic Moderation", ((0.1, 0.05), (0.2, 1.0)), 0.5, 0.2, "dc"),
    "dr": _Service("Dynamic Regulation", ((0.2, 1.0),), 1.0, 0.4, "dr"),
}


class Tolerance(NamedTuple):
    lag_s: float
    ramp_per_s: float
    window_s: float
    paid_error: float
    unpaid_error: float


class Contract(NamedTuple):
    """One service in one direction: `sign` is 1 for Low, which discharges. `share` is of the bid."""

    name: str
    service: _Service
    sign: int
    share: float
    tolerance: Tolerance

    @property
    def curve(self) -> Curve:
        points = ((_DEAD_BAND_HZ, 0.0), *self.service.points)
        return Curve.through((-self.sign * off_hz, self.sign * self.share * part) for off_hz, part in points)


class Dynamic(Product):
    currency, zone = "GBP", "Europe/London"
    curve: Curve
    grid = "gb"
    negative_prices = True
    period_s, period_name = _HALF_HOUR_S, "half-hour"
    bid_step_kw = 1000.0
    score_name = "Performance factor k"

    def __init__(self, name: str, settings: ProductSettings) -> None:
        super().__init__(name, settings)
        parts = parse_stack(name)
        self.contracts = [
            Contract(part[:2] + side, _SERVICES[part[:2]], sign, share, _tolerance(_SERVICES[part[:2]], settings))
            for part, share in parts
            for side, sign in (("-low", 1), ("-high", -1))
            if part[2:] in ("", side)
        ]
        titles = (f"{_SERVICES[part[:2]].title} {part[3:].title()}".strip() for part, _ in parts)
        self.title = f"{' + '.join(titles)} (Great Britain)"
        self.curve = functools.reduce(operator.add, (contract.curve for contract in self.contracts))
        self.price_names = tuple(contract.name for contract in self.contracts)
        # One meter cannot tell the services of a stack apart, so the strictest of them judges the error.
        self.tolerance = Tolerance(*map(min, zip(*(contract.tolerance for contract in self.contracts), strict=True)))
        self.lag_s = self.allowed_delay_s = self.tolerance.lag_s
        low, high = ([each for each in self.contracts if each.sign == sign] for sign in (1, -1))
        self.needs = Needs(
            discharge_kw=self.curve.most_discharge,
            charge_kw=self.curve.most_charge,
            free_discharge_kw=sum(each.share * each.service.free for each in high),
            free_charge_kw=sum(each.share * each.service.free for each in low),
            discharge_kwh=sum(each.share * each.service.hours for each in low),
            charge_kwh=sum(each.share * each.service.hours for each in high),
        )

    def energy_rule(self, step_s: float) -> "StateOfEnergyRule":
        return StateOfEnergyRule(self, step_s)

    def judge(self, trace: Trace) -> list[Period]:
        errors, short = np.zeros(len(trace.time_s)), trace.outside_band()
        for span in trace.stretches():
            errors[span] = self._errors(trace, span)
        paid, unpaid = self.tolerance.paid_error, self.tolerance.unpaid_error
        periods = list(self.sold_periods(trace))
        for period in periods:
            span, sold = period.span, trace.bid_kw[period.span] > 0
            error, first = float(errors[span].max()), span.start + int(sold.argmax())
            period.score, period.samples = min(max((unpaid - error) / (unpaid - paid), 0.0), 1.0), int(sold.sum())
            period.figures = traded(trace, period) | {"error": error}
            if not np.isnan(trace.stored_kwh[first]):
                period.figures["short"] = float(short[first])
            if unknown := np.count_nonzero(np.isnan(trace.frequency_hz[span]) & sold):
                period.figures["unknown_frequency_s"] = unknown * trace.step_s
        return periods

    def compliance(self, periods: Sequence[Period]) -> dict[str, Any]:
        reduced = sum(period.score != 1 for period in periods)
        short = round(total(periods, "short")) if any("short" in period.figures for period in periods) else None
        unknown_s = total(periods, "unknown_frequency_s")
        return {
            "compliant": not (reduced or short or unknown_s),
            "error": max((period.figures["error"] for period in periods), default=0.0),
            "lowest_k": min((period.score or 0.0 for period in periods), default=1.0),
            "half_hours": len(periods),
            "half_hours_out_of_bounds": reduced,
            "half_hours_short_of_energy": short,
            "unknown_frequency_s": unknown_s,
            **trading(periods),
        }

    def describe(self, compliance: Mapping[str, Any]) -> list[Finding]:
        count, short = compliance["half_hours"], compliance["half_hours_short_of_energy"]
        reduced = compliance["half_hours_out_of_bounds"]
        error = f"{compliance['error']:.3f}, where up to {self.tolerance.paid_error:g} is paid in full"
        findings = [
            Finding("Largest error E", error, not reduced),
            Finding("Half-hours out of bounds", f"{reduced:,} of {count:,}", not reduced),
            Finding("Half-hours begun short of energy", "not recorded")
            if short is None
            else Finding("Half-hours begun short of energy", f"{short:,} of {count:,}", not short),
        ]
        if compliance["unknown_frequency_s"]:
            findings.append(timed("Frequency unknown", compliance["unknown_frequency_s"]))
        return [*findings, describe_trading(compliance)]

    def pay(self, periods: Sequence[Period], terms: Sequence[Terms]) -> list[float]:
        """MW · hours · price · the block's lowest k. A poor response does not lessen what a negative price costs."""
        blocks = [(own.wall_s + HOUR_S) // _BLOCK_S for own in terms]  # from 23:00
        lowest_k: defaultdict[float, float] = defaultdict(lambda: 1.0)
        for block, period in zip(blocks, periods, strict=True):
            lowest_k[block] = min(lowest_k[block], period.score or 0.0)
        return [
            sum(
                period.mw_hours * contract.share * min(price, price * lowest_k[block])
                for contract in self.contracts
                for price in [own.prices[contract.name]]
            )
            for block, period, own in zip(blocks, periods, terms, strict=True)
        ]

    def pay_notes(self, periods: Sequence[Period], labels: Sequence[str]) -> list[str]:
        notes, pairs = [], list(zip(periods, labels, strict=True))
        if poor := [label for period, label in pairs if period.score != 1]:
            notes.append(f"{naming('half-hour', poor)} left the performance bounds, which cuts its whole block's pay.")
        if short := [label for period, label in pairs if period.figures.get("short")]:
            notes.append(f"{naming('half-hour', short)} began short of energy. It is paid here, but NESO may not pay.")
        return notes

    def _errors(self, trace: Trace, span: slice) -> FloatArray:
        """Each step's highest rolling minimum of the distance outside the bounds, per unit of the contract."""
        time_s = trace.time_s[span]
        ticks = _ticks(trace, span)
        if not len(ticks.time_s):
            return np.zeros(len(time_s))
        grid_s = ticks.time_s[0] + _GRID_S * np.arange(round((ticks.time_s[-1] - ticks.time_s[0]) / _GRID_S) + 1)
        steps = np.maximum(np.searchsorted(time_s, grid_s + 1e-4, "right") - 1, 0)
        lower_kw, upper_kw = self._bounds_kw(np.interp(grid_s, ticks.time_s, ticks.frequency_hz), trace, span, steps)
        # The error is known only where the response was measured, so it is the error that is interpolated.
        below_kw = np.interp(ticks.time_s, grid_s, lower_kw) - ticks.response_kw
        above_kw = ticks.response_kw - np.interp(ticks.time_s, grid_s, upper_kw)
        outside_kw = np.interp(grid_s, ticks.time_s, np.maximum(np.maximum(below_kw, above_kw), 0.0))
        contract_kw = trace.bid_kw[span][steps] * max(self.needs.discharge_kw, self.needs.charge_kw)
        back = max(round(self.tolerance.window_s / _GRID_S) - 1, 0)  # 0.2 s are four samples
        lasting = trailing_min(np.r_[0.0, outside_kw / contract_kw], back)[1:]
        errors = np.zeros(len(time_s))
        firsts = np.flatnonzero(np.diff(steps, prepend=-1))
        errors[steps[firsts]] = np.maximum.reduceat(lasting, firsts)
        return errors

    def _bounds_kw(self, hz: FloatArray, trace: Trace, span: slice, steps: np.ndarray) -> tuple[FloatArray, FloatArray]:
        """The upper bound follows the curve at the lowest frequency of the lag, and falls only at the least ramp.

        The lower bound mirrors it. Both begin at rest, and a step of the bid or the baseline is given the same time.
        """
        bid_kw, baseline_kw = trace.bid_kw[span][steps], trace.basepoint_kw[span][steps]
        lower_kw, upper_kw = np.zeros(len(hz)), np.zeros(len(hz))
        for service in dict.fromkeys(contract.service for contract in self.contracts):
            own = [contract for contract in self.contracts if contract.service == service]
            asked_kw = functools.reduce(operator.add, (contract.curve for contract in own)).over(hz) * bid_kw
            lag_s, ramp_per_s = own[0].tolerance[:2]
            fall_kw = np.cumsum(bid_kw) * (max(contract.share for contract in own) * ramp_per_s * _GRID_S)
            upper_kw += _upper_bound(asked_kw, lag_s, fall_kw)
            lower_kw -= _upper_bound(-asked_kw, lag_s, fall_kw)
        if baseline_kw.any():
            back = round(self.tolerance.lag_s / _GRID_S)
            upper_kw += trailing_max(baseline_kw, back) - baseline_kw
            lower_kw += trailing_min(baseline_kw, back) - baseline_kw
        return lower_kw, upper_kw


def _tolerance(service: _Service, settings: ProductSettings) -> Tolerance:
    tolerance = Tolerance(*(getattr(settings, f"{service.settings}_{name}") for name in Tolerance._fields))
    if tolerance.unpaid_error <= tolerance.paid_error:
        raise InputError(
            f"{service.settings}_unpaid_error is {tolerance.unpaid_error:g}, "
            f"but it must be above {service.settings}_paid_error, which is {tolerance.paid_error:g}."
        )
    return tolerance


def _upper_bound(asked_kw: FloatArray, lag_s: float, fall_kw: FloatArray) -> FloatArray:
    """`fall_kw` is how far the least ramp could have fallen since the start."""
    highest_kw = trailing_max(np.r_[0.0, asked_kw], round(lag_s / _GRID_S))[1:]
    return np.maximum.accumulate(highest_kw + fall_kw) - fall_kw


def _ticks(trace: Trace, span: slice) -> Ticks:
    """The finest record of a stretch, without the moments at which the frequency is unknown."""
    ticks = Ticks(trace.time_s[span], trace.frequency_hz[span], trace.response_kw[span])
    if trace.ticks:
        inside = (trace.ticks.time_s >= ticks.time_s[0]) & (trace.ticks.time_s < ticks.time_s[-1] + trace.step_s - 1e-4)
        # Where a wall clock repeats an hour, the ticks of its two passes cannot be told apart.
        if inside.any() and (np.diff(trace.ticks.time_s[inside]) >= 0).all():
            ticks = Ticks(*(column[inside] for column in trace.ticks))
    known = ~np.isnan(ticks.frequency_hz)
    return Ticks(*(column[known] for column in ticks))


class Requirement:
    """The energy R that one direction must hold at the start of each half-hour, as a shortfall from the volume V.

    R(j+1) = min(V, R(j) − d(j) + a(j)), and a(j) = clip(V − R(j−3) − a(j−3) − a(j−2) − a(j−1), 0, 0.2 · V).
    """

    def __init__(self) -> None:
        self.delivered_kwh = 0.0  # d(j), so far
        self.spent_kwh = [0.0] * 4  # V − R, from j − 3 to j
        self.recovered_kwh = [0.0] * 3  # a, from j − 3 to j − 1

    def close_half_hour(self, volume_kwh: float) -> None:
        recovery_kwh = min(max(self.spent_kwh[0] - sum(self.recovered_kwh), 0.0), _RECOVERY_SHARE * volume_kwh)
        spent_kwh = min(max(self.spent_kwh[-1] + self.delivered_kwh - recovery_kwh, 0.0), volume_kwh)
        self.spent_kwh = [*self.spent_kwh[1:], spent_kwh]
        self.recovered_kwh, self.delivered_kwh = [*self.recovered_kwh[1:], recovery_kwh], 0.0

    def held_kwh(self, volume_kwh: float) -> float:
        """R(j), less what this half-hour has delivered."""
        return max(volume_kwh - self.spent_kwh[-1] - self.delivered_kwh, 0.0)


class StateOfEnergyRule(EnergyRule):
    """Only the baseline restores energy. It is fixed an hour ahead, and aims at the whole volume and a margin."""

    period_s, lead_s = _HALF_HOUR_S, float(HOUR_S)
    curve: Curve

    def __init__(self, product: Dynamic, step_s: float) -> None:
        self.curve, self._needs = product.curve, product.needs
        self.notice_s = self.lead_s + max(SPARE_NOTICE_S, step_s)
        self._margin_h = product.settings.trade_margin_s / HOUR_S
        self._low, self._high = Requirement(), Requirement()
        self._half_hour: float | None = None
        self._bid_kw = self._asked_kw = 0.0

    def baseline_kw(self, outlook: Outlook) -> float:
        return restoring_kw(outlook, self._margin_h, self.period_s / HOUR_S)

    def observe(self, time_s: float, seconds: float, frequency_hz: float, bid_kw: float, store: Store) -> bool:
        (self._low if self._asked_kw > 0 else self._high).delivered_kwh += abs(self._asked_kw) * seconds / HOUR_S
        half_hour = (time_s + 1e-4) // _HALF_HOUR_S
        if turned := self._half_hour not in (None, half_hour):
            if abs(half_hour - (self._half_hour or 0)) > 3:  # another product was sold meanwhile
                self._low, self._high = Requirement(), Requirement()
            self._low.close_half_hour(self._bid_kw * self._needs.discharge_kwh)
            self._high.close_half_hour(self._bid_kw * self._needs.charge_kwh)
        self._half_hour, self._bid_kw, self._asked_kw = half_hour, bid_kw, bid_kw * self.curve.at(frequency_hz)
        self.discharge_reserve_kwh = self._low.held_kwh(bid_kw * self._needs.discharge_kwh)
        self.charge_reserve_kwh = self._high.held_kwh(bid_kw * self._needs.charge_kwh)
        return turned

    def state(self, time_s: float) -> list[float]:
        sides = ([side.delivered_kwh, *side.spent_kwh, *side.recovered_kwh] for side in (self._low, self._high))
        return [time_s, self._bid_kw, *(value for side in sides for value in side)]

    def resume(self, state: Sequence[float], time_s: float) -> None:
        if len(state) != 18 or min(state[1:]) < 0 or not 0 <= time_s - state[0] <= HOUR_S:
            return
        self._half_hour, self._bid_kw = (state[0] + 1e-4) // _HALF_HOUR_S, state[1]
        for side, values in ((self._low, state[2:10]), (self._high, state[10:])):
            side.delivered_kwh, side.spent_kwh, side.recovered_kwh = values[0], [*values[1:5]], [*values[5:]]
