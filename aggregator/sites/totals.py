"""A site's totals since this aggregator first heard it, across its restarts."""

from dataclasses import astuple

from common.bus.messages import Totals


class RunningTotals:
    def __init__(self) -> None:
        # What had been booked when the site's own totals stood at `_start`.
        self._booked = self._start = (0.0,) * len(Totals.__dataclass_fields__)

    def totals(self, latest: Totals | None) -> Totals:
        if latest is None:
            return Totals(*self._booked)
        figures = zip(self._booked, self._start, astuple(latest), strict=True)
        return Totals(*(max(booked + (own - start), 0.0) for booked, start, own in figures))

    def rebase(self, last: Totals | None, first: Totals) -> None:
        """Count on from where the site's totals now stand, so that their jump adds nothing and takes nothing."""
        self._booked, self._start = astuple(self.totals(last)), astuple(first)
