"""The functions of the public API that no other module provides as they are."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from bess_agent.plants.choice import PlantChoice
from common.errors import InputError
from common.fleet.fleet import Fleet
from common.fleet.fleet_file import load_fleet
from common.markets.catalog import product_named
from common.markets.frequency import Frequency
from common.markets.signal import Signal
from regfleet.simulation.result import Result
from regfleet.simulation.run import Job, run_in_process
from regfleet.simulation.stand_in import synthetic_for

if TYPE_CHECKING:
    from regfleet.money.market import Market
    from regfleet.readers.schedule import ScheduleSource


def simulate(
    fleet: Fleet | str | os.PathLike[str] = "five-sites",
    signal: Signal | Frequency | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    trace: bool = False,
    market: "Market | None" = None,
    overwrite: bool = False,
    progress: Callable[[int], None] | None = None,
    bid_kw: float | None = None,
    plant: PlantChoice = "ideal",
    schedule: "ScheduleSource | None" = None,
    **settings: Any,
) -> Result:
    """Simulate a fleet in this process. `signal` is a Frequency for a product that answers it.

    Without a signal, a synthetic hour runs. `schedule` is a file, or rows of start, bid and perhaps product.

    `settings` override the fleet's own, for example `strategy="priority", horizon=5`. `trace` keeps every module's
    power at every step. `out` is a folder for the result files, and `market` adds pay and profit to the summary.
    `progress` is called now and then with the number of finished steps. `plant` is "ideal", "realistic", the name
    of a plug-in, or a function that makes a Plant for a site. `strategy` may likewise be a plug-in's name, or a
    function that makes a Strategy from a site and the settings.
    """
    if signal is not None and not isinstance(signal, Signal | Frequency):
        raise InputError(
            "signal must be a Signal or a Frequency. Use load_signal or load_frequency for a file, "
            "and make_signal or make_frequency for an array."
        )
    if schedule is not None and bid_kw is not None:
        raise InputError("schedule gives the bid, so it cannot go with bid_kw.")
    fleet = (fleet if isinstance(fleet, Fleet) else load_fleet(fleet)).changed(bid_kw, **settings)
    if signal is None:
        signal = synthetic_for(product_named(fleet.settings.product, fleet.settings))
    sold = None
    if schedule is not None:
        from regfleet.readers.schedule import load_schedule

        sold = load_schedule(schedule, signal, fleet.settings.product)
    return run_in_process(Job(fleet, signal, out, trace, market, overwrite, progress, plant, sold))
