"""A site's totals since this aggregator first heard it, across its restarts."""

from dataclasses import astuple

from common.bus.messages import Totals


class RunningTotals:
    def __init__(self) -> None:
        self._offsets = [0.0] * len(Totals.__dataclass_fields__)

    def totals(self, latest: Totals | None) -> Totals:
        if latest is None:
            return Totals(*self._offsets)
        return Totals(*(max(offset + own, 0.0) for offset, own in zip(self._offsets, astuple(latest), strict=True)))

    def rebase(self, last: Totals | None, first: Totals) -> None:
        """Count a new boot's totals from where they stand, so that a restart adds nothing and takes nothing."""
        pairs = zip(astuple(self.totals(last)), astuple(first), strict=True)
        self._offsets = [so_far - start for so_far, start in pairs]
