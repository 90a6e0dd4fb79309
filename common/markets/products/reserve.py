"""What FCR and a user's own curve share: a reserve of energy kept by trades, and pay for being available."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from common.markets.clock import DAY_S, HOUR_S
from common.markets.curve import Curve
from common.markets.energy.rule import FIRM_SHARE, EnergyRule, Needs, Outlook, Store, restoring_kw
from common.markets.product import Finding, Period, Product, Terms, duration, total
from common.markets.product_settings import ProductSettings
from common.markets.trace import Trace, trailing_max, trailing_min
from common.numerics.arrays import FloatArray

QUARTER_HOUR_S = 900.0
# A trade is fixed this much before it must be, so that one late step cannot miss it.
SPARE_NOTICE_S = 20.0
# Of the bid. It covers the error of a meter, and a request too small for any module.
ON_CURVE_SHARE = 0.01
_HALF_DUE_S, _ALL_DUE_S = 15.0, 30.0
# Of the bid. With less power free for trades, a long deviation outruns them, so the margin widens, up to twice.
_ENOUGH_FREE = 0.35


class ReserveRule(EnergyRule):
    """Each quarter-hour, book what brings the stored energy back to a margin inside its band."""

    period_s = QUARTER_HOUR_S

    def __init__(self, product: Product, step_s: float) -> None:
        self.curve, self._needs = product.curve, product.needs
        self.lead_s = product.settings.trade_lead_s
        self.notice_s = self.lead_s + max(SPARE_NOTICE_S, step_s)
        self._margin_h = product.settings.trade_margin_s / HOUR_S

    def baseline_kw(self, outlook: Outlook) -> float:
        store, needs = outlook.store, outlook.coming
        sides = ((store.discharge_kw, needs.discharge_kw), (store.charge_kw, needs.charge_kw))
        # The response one way is made up for by the power that is free the other way.
        free = min(
            (
                (FIRM_SHARE * has_kw - held_kw) / asked_kw
                for (has_kw, held_kw), (_, asked_kw) in (sides, sides[::-1])
                if asked_kw
            ),
            default=_ENOUGH_FREE,
        )
        widening = _ENOUGH_FREE / min(max(free, _ENOUGH_FREE / 2), _ENOUGH_FREE)
        return restoring_kw(outlook, widening * self._margin_h, self.period_s / HOUR_S)

    def observe(self, time_s: float, seconds: float, frequency_hz: float, bid_kw: float, store: Store) -> bool:
        self.discharge_reserve_kwh = bid_kw * self._needs.discharge_kwh
        self.charge_reserve_kwh = bid_kw * self._needs.charge_kwh
        return False


class ReserveProduct(Product):
    curve: Curve
    period_s, period_name = QUARTER_HOUR_S, "quarter-hour"

    def __init__(self, name: str, settings: ProductSettings, curve: Curve) -> None:
        super().__init__(name, settings)
        self.curve = curve
        out, into, hours = curve.most_discharge, curve.most_charge, settings.reserve_s / HOUR_S
        self.needs = Needs(settings.power_ratio * max(out, into), out, into, 0.0, 0.0, out * hours, into * hours)

    def energy_rule(self, step_s: float) -> EnergyRule:
        return ReserveRule(self, step_s)

    def permitted(self, trace: Trace) -> tuple[FloatArray, FloatArray]:
        """The least and the most that an instant response may be at each step, per unit of the bid."""
        return trace.signal, trace.signal

    def flags(self, trace: Trace) -> dict[str, NDArray[np.bool_]]:
        """For each figure that is a time, the steps that count towards it."""
        return {"without_reserve_s": trace.outside_band()}

    def judge(self, trace: Trace) -> list[Period]:
        least, most = self.permitted(trace)
        errors = _errors(trace, least, most)
        flags = self.flags(trace) | {"off_curve_s": errors > ON_CURVE_SHARE}
        flags["unknown_frequency_s"] = np.isnan(trace.frequency_hz)
        spare_kwh = np.minimum(trace.stored_kwh - trace.stored_low_kwh, trace.stored_high_kwh - trace.stored_kwh)
        periods = list(self.sold_periods(trace))
        for period in periods:
            span, sold = period.span, trace.bid_kw[period.span] > 0
            figures = {name: int((flag[span] & sold).sum()) * trace.step_s for name, flag in flags.items()}
            figures |= traded(trace, period) | {"largest_error": float(errors[span].max())}
            # A run has a period for each quarter-hour, and most of these figures are 0 in most of them.
            period.figures = {name: value for name, value in figures.items() if value}
            if not np.isnan(known_kwh := spare_kwh[span][sold]).all():
                period.figures["least_spare_kwh"] = float(np.nanmin(known_kwh))
        return periods

    def compliance(self, periods: Sequence[Period]) -> dict[str, Any]:
        times = {name: total(periods, name) for name in ("off_curve_s", "without_reserve_s", "unknown_frequency_s")}
        spares_kwh = [period.figures["least_spare_kwh"] for period in periods if "least_spare_kwh" in period.figures]
        return {
            "compliant": not any(times.values()),
            **times,
            "largest_error": max((period.figures.get("largest_error", 0.0) for period in periods), default=0.0),
            "least_spare_kwh": min(spares_kwh, default=None),
            **trading(periods),
        }

    def describe(self, compliance: Mapping[str, Any]) -> list[Finding]:
        findings = [timed("Off the curve", compliance["off_curve_s"])]
        if compliance["least_spare_kwh"] is None:
            findings.append(Finding("Without its reserve", "not recorded"))
        else:
            findings.append(timed("Without its reserve", compliance["without_reserve_s"]))
        if compliance["unknown_frequency_s"]:
            findings.append(timed("Frequency unknown", compliance["unknown_frequency_s"]))
        return [*findings, describe_trading(compliance)]

    def pay(self, periods: Sequence[Period], terms: Sequence[Terms]) -> list[float]:
        """MW · hours · price. There is no score."""
        return [period.mw_hours * own.prices[self.price_names[0]] for period, own in zip(periods, terms, strict=True)]

    def pay_notes(self, periods: Sequence[Period], labels: Sequence[str]) -> list[str]:
        if self.compliance(periods)["compliant"]:
            return []
        return ["The pay is as cleared. An operator may withhold pay for the time in which a rule was not kept."]


def _errors(trace: Trace, least: FloatArray, most: FloatArray) -> FloatArray:
    """How far the response is outside what is permitted, if half of a change is due in 15 s and all of it in 30 s."""
    errors = np.zeros(len(least))
    backs = [max(round(due_s / trace.step_s), 1) for due_s in (_HALF_DUE_S, _ALL_DUE_S)]
    for span in trace.stretches():
        # In kW and from rest, since the time to respond applies to a change of the bid too.
        bid_kw, response_kw = trace.bid_kw[span], trace.response_kw[span]
        low_kw = np.mean([trailing_min(np.r_[0.0, least[span] * bid_kw], back)[1:] for back in backs], axis=0)
        high_kw = np.mean([trailing_max(np.r_[0.0, most[span] * bid_kw], back)[1:] for back in backs], axis=0)
        # The baseline steps at once, and the fleet has the same time to follow that.
        base_kw = trace.basepoint_kw[span]
        low_kw += trailing_min(base_kw, backs[0]) - base_kw
        high_kw += trailing_max(base_kw, backs[0]) - base_kw
        errors[span] = np.maximum(np.maximum(low_kw - response_kw, response_kw - high_kw), 0.0) / bid_kw
    return np.where(np.isnan(trace.frequency_hz), 0.0, errors)


def traded(trace: Trace, period: Period) -> dict[str, float]:
    baseline_kw = trace.basepoint_kw[period.span][trace.bid_kw[period.span] > 0]
    return {"traded_kwh": float(np.abs(baseline_kw).sum()) * trace.step_s / HOUR_S}


def trading(periods: Sequence[Period]) -> dict[str, Any]:
    """What the baseline bought and sold while the product was sold."""
    traded_kwh, mw_days = total(periods, "traded_kwh"), sum(period.mw_hours for period in periods) * HOUR_S / DAY_S
    return {"traded_kwh": traded_kwh, "traded_mwh_per_mw_day": traded_kwh / 1000 / mw_days if mw_days else 0.0}


def describe_trading(compliance: Mapping[str, Any]) -> Finding:
    rate = compliance["traded_mwh_per_mw_day"]
    return Finding("Traded", f"{compliance['traded_kwh']:,.0f} kWh, or {rate:.2f} MWh per MW and day")


def timed(label: str, seconds: float) -> Finding:
    """A time that ought to be 0."""
    return Finding(label, duration(seconds) if seconds else "never", not seconds)
