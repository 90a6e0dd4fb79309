"""What the realistic plant really did, to stand beside what the agents booked from its meters."""

from collections.abc import Iterable

from aggregator.row import Row
from common.bus.messages import Truth
from common.fleet.settings import Settings


class TrueFigures:
    def __init__(self, settings: Settings, step_s: float) -> None:
        self._settings, self._hours = settings, step_s / 3600
        self._throughput_kwh = self._mismatch_kwh = 0.0
        self._latest: list[Truth] = []

    def add(self, row: Row, truths: Iterable[Truth]) -> None:
        # Sorted, so that the sums do not depend on the order in which the answers arrived.
        self._latest = sorted(truths, key=lambda truth: truth.loss_kwh)
        power_kw = sum(truth.power_kw for truth in self._latest)
        self._throughput_kwh += abs(power_kw) * self._hours
        self._mismatch_kwh += abs(row.target_kw - power_kw) * self._hours

    def summary(self) -> dict[str, float]:
        """Empty for a plant that does not tell the truth apart from its meters."""
        if not self._latest:
            return {}
        loss_kwh, aging_usd = sum(t.loss_kwh for t in self._latest), sum(t.aging_usd for t in self._latest)
        settings = self._settings
        priced_usd = settings.loss_usd_per_kwh * loss_kwh + settings.mismatch_usd_per_kwh * self._mismatch_kwh
        return {
            "throughput_kwh": self._throughput_kwh,
            "loss_kwh": loss_kwh,
            "aging_usd": aging_usd,
            "calendar_usd": sum(t.calendar_usd for t in self._latest),
            "mismatch_kwh": self._mismatch_kwh,
            "total_usd": priced_usd + aging_usd,
        }
