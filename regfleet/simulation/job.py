"""What a simulation is asked to run, and the checks on it."""

import functools
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from aggregator import split
from aggregator.curves import clearing
from bess_agent.lock_step import Grid, warm_up
from bess_agent.plants.choice import PlantChoice, check_plant
from common.bus.messages import Telemetry
from common.errors import InputError
from common.fleet.bid_check import check_bids, connection_warnings
from common.fleet.fleet import Fleet
from common.markets.catalog import product_named
from common.markets.frequency import Frequency
from common.markets.product import Product
from common.markets.schedule import Schedule
from common.markets.signal import Signal
from regfleet.simulation import out_dir
from regfleet.simulation.loads import SiteLoads, site_loads
from regfleet.simulation.pace import Pace

if TYPE_CHECKING:
    from regfleet.money.market import Market


@dataclass(frozen=True)
class Job:
    """A run's inputs. `progress` is called now and then with the number of finished samples.

    `schedule` is on the signal's instants, and replaces the fleet's bid. `watch` is shown every site's telemetry before
    the first step and after each.
    """

    fleet: Fleet
    signal: Signal | Frequency
    out: str | os.PathLike[str] | None = None
    trace: bool = False
    market: "Market | None" = None
    overwrite: bool = False
    progress: Callable[[int], None] | None = None
    plant: PlantChoice = "ideal"
    schedule: Schedule | None = None
    watch: Callable[[Mapping[str, Telemetry]], None] | None = None

    @functools.cached_property
    def sold(self) -> Schedule:
        return self.schedule or Schedule.constant(self.fleet.require_bid_kw(), self.fleet.settings.product)

    @functools.cached_property
    def products(self) -> list[Product]:
        """Those that the run meets, whether or not they have a bid."""
        instants_s = self.signal.instants_s
        periods = self.sold.between(float(instants_s.min()), float(instants_s.max()))
        return [product_named(name, self.fleet.settings) for name in dict.fromkeys(each.product for each in periods)]

    @functools.cached_property
    def pace(self) -> Pace:
        # The ideal plant has no delay for a finer pace to show.
        return Pace.of(self.signal, fine=self.plant != "ideal" and any(each.lag_s for each in self.products))

    @functools.cached_property
    def loads(self) -> SiteLoads:
        return site_loads(self.fleet, self.signal)

    @property
    def connection_notes(self) -> list[str]:
        """What was assumed of the loads, and what they mean for the bid."""
        return [*self.loads.notes, *connection_warnings(self.fleet, self.sold, self.loads.ranges)]

    @property
    def grid(self) -> Grid | None:
        pace = self.pace
        return None if pace.hz is None else Grid(pace.hz.item(0), pace.tick_s, pace.ticks, self.trace)

    def prepare(self) -> None:
        """Refuse what can be refused before anything starts, then compile the kernels once for all processes."""
        fleet = self.fleet
        check_plant(self.plant)
        schedule = self.sold
        fleet.require_modules(*fleet.sites)
        if not len(self.signal):
            raise InputError(f"{self.signal.source}: the signal has no samples.")
        for product in self.products:
            self._check_request(product)
        check_bids(fleet, schedule, self.loads.ranges)
        if self.market:
            self.market.check(self.signal, fleet.settings, schedule)
        if self.out is not None:
            out_dir.check(self.out, self.overwrite)
        warm_up(max(fleet.sites, key=lambda site: len(site.modules)), fleet.settings, self.pace.step_s, self.plant)
        split.warm_up(fleet.settings.site_split)
        if isinstance(self.signal, Frequency):
            clearing.warm_up()

    def _check_request(self, product: Product) -> None:
        given, curve = self.signal, product.curve
        if other := next((each for each in self.products if (each.curve is None) != (curve is None)), None):
            raise InputError(
                f"The schedule has {product.name} and {other.name}. One follows a signal and the other the frequency, "
                "but a simulation plays one recording. Simulate them apart; a live aggregator can serve both."
            )
        if not isinstance(given, Frequency):
            if curve:
                raise InputError(
                    f"{given.source}: it is a signal, but {product.name} answers the grid's frequency. "
                    "Give a recording as --frequency, or in Python from load_frequency."
                )
        elif curve is None:
            raise InputError(
                f"{given.source}: it is a frequency, but {product.name} follows an operator's signal. "
                "Choose a product that answers frequency, such as --product fcr."
            )
        elif curve.nominal_hz != given.nominal_hz:
            raise InputError(
                f"{given.source}: it is from a grid of {given.nominal_hz:g} Hz, but the curve of {product.name} is for "
                f"{curve.nominal_hz:g} Hz. Give one of your own with --product custom --curve."
            )
