"""What a simulation returns."""

from dataclasses import dataclass, field
from typing import Any

from aggregator.records.connection import ConnectionCourse
from common.fleet.fleet import Fleet
from common.markets.energy.rule import Trade
from common.markets.schedule import Schedule
from common.markets.scorecard import Scorecard
from common.markets.signal import Signal
from common.numerics.arrays import FloatArray, Records


@dataclass(frozen=True, eq=False)
class History:
    """Snapshots of every module, evenly spaced and few enough to keep for a run of any length. Not public API.

    `modules` has a row of MODULE_STATE records for each index in `steps`, taken at the end of that step. The last
    row is the run's last step, so it holds each module's totals.
    """

    steps: Records
    modules: Records


@dataclass(frozen=True, eq=False)
class Result:
    """A finished run. Arrays have a row per sample, and positive power is discharge.

    `summary` is the content of summary.json. `site_kw` has a column for each of `site_names`. `module_kw` has one for
    each of `module_names` (`<site>/<module>`), and is None unless the run was traced.

    `signal` is the request per unit of `bid_kw`. `frequency_hz` and the stored energy with its band are None unless the
    product answers frequency. `trades` are the baselines other than 0, with their times as instants.

    `connections` has the course of the grid connection for each site with a limit, a meter or a load.
    """

    fleet: Fleet = field(repr=False)
    signal: Signal = field(repr=False)
    summary: dict[str, Any]
    basepoint_kw: FloatArray
    target_kw: FloatArray
    delivered_kw: FloatArray
    site_kw: FloatArray
    module_kw: FloatArray | None
    history: History = field(repr=False)
    bid_kw: FloatArray | None = field(default=None, repr=False)
    soc: FloatArray | None = field(default=None, repr=False)
    frequency_hz: FloatArray | None = field(default=None, repr=False)
    stored_kwh: FloatArray | None = field(default=None, repr=False)
    stored_low_kwh: FloatArray | None = field(default=None, repr=False)
    stored_high_kwh: FloatArray | None = field(default=None, repr=False)
    trades: list[Trade] = field(default_factory=list, repr=False)
    schedule: Schedule | None = field(default=None, repr=False)
    scorecard: Scorecard | None = field(default=None, repr=False)  # not public API
    connections: dict[str, ConnectionCourse] = field(default_factory=dict, repr=False)

    @property
    def time_s(self) -> FloatArray:
        """Seconds from the midnight that starts the signal's first day."""
        return self.signal.time_s

    @property
    def site_names(self) -> list[str]:
        return [site.name for site in self.fleet.sites]

    @property
    def module_names(self) -> list[str]:
        return [f"{site.name}/{module.name}" for site in self.fleet.sites for module in site.modules]

    @property
    def final_soc(self) -> FloatArray:
        """Each module's SoC at the end."""
        soc: FloatArray = self.history.modules[-1]["soc"].copy()
        return soc
