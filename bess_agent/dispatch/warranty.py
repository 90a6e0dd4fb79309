"""Keeps each module within its warranty's budget of cycles a day (docs/warranty.md).

A module that cycles faster than its budget allows builds up a lead. The lead sets its pressure, from 0 to 1, by which
dispatch moves work to other modules. All of this changes slowly, so it is plain numpy and is not run on every step.
"""

import math

import numpy as np

from bess_agent.dispatch.strategies.pricing import Prices
from common.battery.cycles import full_cycles
from common.fleet.fleet import Site
from common.fleet.settings import Settings
from common.markets.clock import DAY_S, HOUR_S
from common.numerics.arrays import FloatArray, Records

# The lead at which the pressure is full, as a share of a day's budget. The rest of the budget is paid out evenly, so
# that no 24 hours can pass it. A larger share would waste more of it, and a smaller one would swap modules more often.
_RESERVE = 0.1
_MOST_LEAD_DAYS = 7.0  # what was used beyond the budget is made up later, but a wrong budget must not last for months
_UPDATE_S = 10.0  # at 3C a module moves less than 1% of its capacity in this time
# The price is that of mismatch times this power of the pressure. Modules' own prices differ by a few hundredths of
# mismatch, so most of the range goes to those, and the rest can still outbid the dearest module that would run at all.
_PRICE_EXPONENT = 4
# The pressure follows the lead in steps of this size. On the independent plant, a pressure that rose all the while that
# a module ran started the modules of small sites half as often again.
_DEADBAND = 0.25
# Shares of the SoC range. As the other modules' room falls between these, one with more room is let off its pressure.
_AMPLE_ROOM, _SCARCE_ROOM = 0.3, 0.15
_MORE_ROOM = 0.05  # how much more it needs for that in full
_HOURS = 24


class Warranty:
    """It reads the modules' MODULE records, and writes their `budget_pressure` and `budget_price`."""

    def __init__(self, site: Site, settings: Settings, prices: Prices, modules: Records) -> None:
        count = len(site.modules)
        self._prices, self._mismatch_price, self._modules = prices, settings.mismatch_usd_per_kwh, modules
        self._energy_kwh = np.array([module.energy_kwh for module in site.modules])
        self._budget = np.array([module.max_cycles_per_day or math.inf for module in site.modules])
        self._limited = np.isfinite(self._budget)
        self._pace_per_s = np.where(self._limited, (1 - _RESERVE) * self._budget / DAY_S, 0.0)
        self._lead_cycles = np.zeros(count)
        self._pressure = np.zeros(count)
        self._hourly_cycles = np.zeros((count, _HOURS + 1))  # the present hour first
        self._hour_s = np.zeros(count)  # how far the present hour has gone
        self._booked: tuple[float, FloatArray] | None = None  # the time, and each module's throughput by then
        self._passed = np.zeros(count, bool)
        self.reasons: list[str] = []
        self.day_cycles = b""  # as in telemetry

    @property
    def kept(self) -> dict[str, FloatArray]:
        """What outlasts a restart."""
        return {"lead_cycles": self._lead_cycles, "hourly_cycles": self._hourly_cycles, "hour_s": self._hour_s}

    def refresh(self, now_s: float) -> None:
        """Call it after each reading. The count goes on from the totals that the first one finds."""
        if self._booked is None or now_s >= self._booked[0] + _UPDATE_S:
            throughput_kwh = self._modules["throughput_kwh"].copy()
            (before_s, before_kwh), self._booked = self._booked or (now_s, throughput_kwh), (now_s, throughput_kwh)
            self._book(full_cycles(throughput_kwh - before_kwh, self._energy_kwh), now_s - before_s)
            self._press()

    def _book(self, cycles: FloatArray, seconds: float) -> None:
        lead, hourly, hour_s = self._lead_cycles, self._hourly_cycles, self._hour_s
        lead[:] = (lead + cycles - self._pace_per_s * seconds).clip(0, _MOST_LEAD_DAYS * self._budget) * self._limited
        hourly[:, 0] += cycles
        hour_s[:] = np.minimum(hour_s + seconds, DAY_S + HOUR_S) * hourly.any(axis=1)  # at rest, nothing is to be saved
        while (over := hour_s >= HOUR_S).any():
            hourly[over, 1:], hourly[over, 0] = hourly[over, :-1], 0.0
            hour_s[over] -= HOUR_S
        day_cycles = hourly.sum(axis=1) - hourly[:, -1] * hour_s / HOUR_S
        # It is reported until half of the reserve is back, so that the reason does not come and go.
        self._passed = day_cycles > self._budget * (1 - 0.5 * _RESERVE * self._passed)
        self.reasons = ["cycle_budget_passed"] if self._passed.any() else []
        self.day_cycles = day_cycles.clip(0).astype("<f8").tobytes()

    def _press(self) -> None:
        pressure, due = self._pressure, np.minimum(self._lead_cycles / (_RESERVE * self._budget), 1.0)
        np.copyto(pressure, due, where=(np.abs(due - pressure) > _DEADBAND) | (due == 0) | (due == 1))
        both = pressure[:, None] * (1 - self._needed(pressure))
        price = self._mismatch_price * both**_PRICE_EXPONENT
        self._modules["budget_pressure"], self._modules["budget_price"] = both, price
        self._prices.outbid(float(price.max()))

    def _needed(self, pressure: FloatArray) -> FloatArray:
        """How far the site needs each module's room for discharge and for charge, from 0 to 1.

        A module that rests until the others are empty or full is then left to deliver alone, and the site falls short.
        So it goes along with them for the last part of the way.
        """
        m = self._modules
        span = m["soc_max"] - m["soc_min"]
        level = ((m["soc"] - m["soc_min"]) / span).clip(0, 1)
        usable_kwh = span * m["energy_kwh"] * (m["discharge_kw"] + m["charge_kw"] > 0) * (1 - pressure)
        if not usable_kwh.any():
            return np.zeros((len(m), 2))
        site_level = level @ usable_kwh / usable_kwh.sum()
        room, site_room = np.column_stack([level, 1 - level]), np.array([site_level, 1 - site_level])
        scarce = ((_AMPLE_ROOM - site_room) / (_AMPLE_ROOM - _SCARCE_ROOM)).clip(0, 1)
        needed: FloatArray = scarce * ((room - site_room) / _MORE_ROOM).clip(0, 1)
        return needed
