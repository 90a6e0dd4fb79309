"""Products and traces for tests, and a battery of one lump that steps the energy rules without any dispatch."""

import numpy as np

from common.markets.catalog import product_named
from common.markets.energy.plan import EnergyPlan
from common.markets.energy.rule import Store
from common.markets.product_settings import ProductSettings
from common.markets.schedule import Schedule
from common.markets.trace import Trace


def product(name, **settings):
    return product_named(name, ProductSettings(**settings))


def trace_of(time_s, bid_kw, signal, response_kw, ticks=None, **others):
    """What is not given is unknown, but for a basepoint of 0 and a target that is the request."""
    time_s = np.asarray(time_s, float)
    unknown = dict.fromkeys(["frequency_hz", "stored_kwh", "stored_low_kwh", "stored_high_kwh"], np.nan)
    columns = {"bid_kw": bid_kw, "signal": signal, "response_kw": response_kw, "basepoint_kw": 0.0}
    columns |= {"asked_kw": np.multiply(bid_kw, signal)} | unknown | others
    columns = {name: np.full(len(time_s), values, float) for name, values in columns.items()}
    return Trace(step_s=float(np.median(np.diff(time_s))), time_s=time_s, ticks=ticks, **columns)


def run_lump(name, hz, step_s=2.0, bid_kw=1000.0, hours=1.45, spare=0.5, soc=0.5, efficiency=1.0, **settings):
    """A trace and the trades. The battery holds `hours` of `bid_kw`, and has `spare` of it as further power."""
    schedule = settings.pop("schedule", None) or Schedule.constant(bid_kw, name)
    plan = EnergyPlan(ProductSettings(product=name, **settings), step_s)
    capacity_kwh, most_kw, step_h = hours * bid_kw, (1 + spare) * bid_kw, step_s / 3600
    cells_kwh, rows, trades = soc * capacity_kwh, [], []

    def store():
        room_kwh = capacity_kwh - cells_kwh
        return Store(capacity_kwh, cells_kwh, cells_kwh * efficiency, room_kwh / efficiency, most_kw, most_kw)

    for step, frequency_hz in enumerate(np.asarray(hz, float).tolist()):
        plan.advance(step * step_s, schedule, frequency_hz, store)
        trades += [plan.booked] if plan.booked else []
        held, asked_kw = store(), plan.bid_kw * plan.curve.at(frequency_hz)
        power_kw = min(asked_kw + plan.power_kw, most_kw, held.discharge_kwh / step_h)
        power_kw = max(power_kw, -most_kw, -held.charge_kwh / step_h)
        cells_kwh -= power_kw * step_h * (1 / efficiency if power_kw > 0 else efficiency)
        request = (plan.bid_kw, plan.product.curve.at(frequency_hz), asked_kw, power_kw - plan.power_kw, plan.power_kw)
        rows.append((step * step_s, *request, frequency_hz, plan.stored_kwh, plan.low_kwh, plan.high_kwh))
    return Trace(step_s, *np.array(rows).T), trades


def compliance_of(name, trace, **settings):
    return product(name, **settings).compliance(product(name, **settings).judge(trace))
