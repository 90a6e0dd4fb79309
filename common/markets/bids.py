"""The rows of a schedule as their author gave them, and how they fall on a run's clock."""

import bisect
import itertools
import math
from dataclasses import dataclass

from common.errors import InputError
from common.markets.clock import DAY_S, UTC, Zone, clock_changes, day_bounds_s, format_instant, local_day, offset_s
from common.markets.schedule import Period, Schedule


@dataclass(frozen=True)
class Bids:
    """Periods in order. They start at instants if `dated`, and else at times of day, which repeat every day."""

    source: str
    periods: tuple[Period, ...]
    dated: bool
    zone: Zone | None
    notes: tuple[str, ...] = ()

    def schedule(self, first_s: float, last_s: float, zone: Zone | None, dated: bool) -> Schedule:
        """For a run from `first_s` to `last_s`, whose clock has this zone, and dates or none."""
        if not dated:
            if not self.dated:
                return self._daily(first_s, last_s, None)
            midnight_s = day_bounds_s(local_day(self.periods[0].start_s, self.zone), self.zone)[0]
            return Schedule([period._replace(start_s=period.start_s - midnight_s) for period in self.periods])
        if not self.dated and len({period[1:] for period in self.periods}) == 1:
            return self._daily(first_s, last_s, zone)  # the same all day, on any clock
        if self.zone and not zone:
            raise InputError(
                f"{self.source}: its times are in {self.zone}, but the signal's name no zone. Give that as --timezone."
            )
        if zone and not self.zone:
            raise InputError(
                f"{self.source}: its times name no zone, and the run's are in {zone}. Give --timezone: {zone}, or "
                "the market's own, such as Europe/Berlin."
            )
        return Schedule(self.periods) if self.dated else self._daily(first_s, last_s, self.zone)

    def _daily(self, first_s: float, last_s: float, zone: Zone | None) -> Schedule:
        """Whatever time the clocks show, that time's bid holds. So an hour that they repeat is bid twice."""
        # A day before too, so that the period in force at `first_s` has its true start.
        first_s -= DAY_S
        changes_s = [at_s for at_s, _, _ in clock_changes(first_s, last_s, zone) if first_s < at_s < last_s]
        clocks_s = [period.start_s for period in self.periods]
        periods: list[Period] = []
        for begin_s, end_s in itertools.pairwise([first_s, *changes_s, last_s + 1]):
            ahead_s = offset_s(begin_s, zone)
            days, clock_s = divmod(begin_s + ahead_s, DAY_S)
            showing = self.periods[bisect.bisect_right(clocks_s, clock_s) - 1]
            if not periods or showing[1:] != periods[-1][1:] or showing.start_s == clock_s:
                periods.append(showing._replace(start_s=begin_s))
            for day in range(int(days), math.ceil((end_s + ahead_s) / DAY_S)):
                laid = (period._replace(start_s=day * DAY_S + period.start_s - ahead_s) for period in self.periods)
                periods += [period for period in laid if begin_s < period.start_s < end_s]
        return Schedule(periods)

    def describe(self) -> str:
        first, last = (format_instant(self.periods[i].start_s, self.zone, self.dated) for i in (0, -1))
        return f"{len(self.periods):,} periods from {first} to {last}" + ", every day" * (not self.dated)


def assumed_zone(run_zone: Zone | None) -> Zone | None:
    """The zone of a schedule that names none. A run in UTC says nothing of the clock on its author's wall."""
    return None if run_zone is UTC else run_zone
