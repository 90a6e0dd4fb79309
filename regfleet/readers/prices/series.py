"""Prices in memory: periods between instants, in a market's currency."""

import datetime as dt
import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from common.errors import InputError
from common.markets.clock import HOUR_S, Zone, format_instant, local_day, offset_s, to_wall_s, zone_name
from common.numerics.arrays import FloatArray
from regfleet.readers.samples.gaps import AnyTimeline


@dataclass(frozen=True, eq=False)
class PriceSeries:
    """One price by period, per MW and hour. The periods are in order and do not overlap, but may leave gaps."""

    start_s: FloatArray
    end_s: FloatArray
    per_mw_h: FloatArray

    def index(self, instants_s: FloatArray) -> NDArray[np.intp]:
        """The period of each instant, or −1 where there is no price."""
        found = np.searchsorted(self.start_s, instants_s, side="right") - 1
        return np.where((found >= 0) & (instants_s < self.end_s[found]), found, -1)

    def at(self, instants_s: FloatArray) -> FloatArray:
        """The price at each instant, or NaN."""
        found = self.index(instants_s)
        return np.where(found >= 0, self.per_mw_h[found], np.nan)

    def hourly(self) -> "PriceSeries":
        """The mean of the periods that begin in each hour."""
        hours, hour = np.unique(self.start_s // HOUR_S, return_inverse=True)
        return PriceSeries(hours * HOUR_S, (hours + 1) * HOUR_S, np.bincount(hour, self.per_mw_h) / np.bincount(hour))


@dataclass(frozen=True, eq=False)
class Prices:
    """A market's prices.

    | `market` | `currency` | `zone`           | `series`                                          |
    | pjm      | USD        | America/New_York | capability, performance                           |
    | fcr      | EUR        | Europe/Berlin    | fcr                                               |
    | gb       | GBP        | Europe/London    | those of dc-low, dc-high … dr-high that it holds  |
    | own      | as headed  | as named         | price                                             |

    `zone` is the market's own. `zone_assumed` says that the file named none, and its times were taken to be in it.
    """

    source: str
    market: str
    currency: str
    zone: Zone
    series: Mapping[str, PriceSeries]
    notes: tuple[str, ...] = ()
    zone_assumed: bool = False

    def coverage(self) -> str:
        first_s = min(series.start_s[0] for series in self.series.values())
        last_s = max(series.end_s[-1] for series in self.series.values())
        return f"{format_instant(first_s, self.zone)} to {format_instant(last_s, self.zone)}"

    def align(self, signal: AnyTimeline, day: dt.date | None = None) -> tuple[AnyTimeline, list[str]]:
        """The signal on the market's clock, and notes on what was assumed. Raises InputError if zones leave doubt.

        Times that have a zone but no date are moved by the offsets of `day`, or of the prices' first day, and stay
        undated.
        """
        market = zone_name(self.zone)
        if signal.zone is None:
            # PJM publishes its signal in its own time, unnamed. Frequency comes in UTC as often as in local time.
            if signal.day and not signal.synthetic and not self.zone_assumed and self.market != "pjm":
                raise InputError(
                    f"{signal.source}: its times name no zone, so they cannot be paired with the prices in "
                    f"{self.source}. Give their zone, such as --timezone {market} or --timezone UTC."
                )
            note = f"The signal's times name no zone, and were taken as {market}. --timezone gives another."
            return replace(signal, zone=self.zone), [note] * (signal.day is not None and not signal.synthetic)
        first_day = local_day(min(series.start_s[0] for series in self.series.values()), self.zone)
        dated = signal if signal.day else replace(signal, day=day or first_day)
        ends_s = dated.instants_s[[0, -1]].tolist()
        same_clock = all(offset_s(instant_s, signal.zone) == offset_s(instant_s, self.zone) for instant_s in ends_s)
        if self.zone_assumed and not same_clock:
            raise InputError(
                f"{self.source}: its times name no zone, and those of {signal.source} are in "
                f"{zone_name(signal.zone)}. Give the prices' zone, such as --timezone {market}."
            )
        moved = dated.in_zone(self.zone)
        note = f"The signal's times are in {zone_name(signal.zone)}, and the prices go by {market}."
        return moved if signal.day else replace(moved, day=None), [note] * (not same_clock)

    @functools.cached_property
    def hours(self) -> NDArray[np.datetime64]:
        """PJM's hours by their beginning on the wall clock, so the autumn's repeated hour is there twice."""
        start_s = self.series["capability"].hourly().start_s
        return (to_wall_s(start_s, self.zone) // HOUR_S).astype(np.int64).astype("datetime64[h]")

    @functools.cached_property
    def capability_usd_per_mw(self) -> FloatArray:
        """The mean in each of `hours`."""
        return self.series["capability"].hourly().per_mw_h

    @functools.cached_property
    def performance_usd_per_mw(self) -> FloatArray:
        return self.series["performance"].hourly().per_mw_h
