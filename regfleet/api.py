"""The functions of the public API that no other module provides as they are."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from bess_agent.devices.plants import PlantChoice
from common.errors import InputError
from common.fleet.fleet import Fleet
from common.fleet.fleet_file import load_fleet
from common.markets.signal import Signal
from common.markets.synthetic import synthetic_signal
from regfleet.simulation.result import Result
from regfleet.simulation.run import Job, run_in_process

if TYPE_CHECKING:
    from regfleet.money.market import Market


def simulate(
    fleet: Fleet | str | os.PathLike[str] = "five-sites",
    signal: Signal | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    trace: bool = False,
    market: "Market | None" = None,
    overwrite: bool = False,
    progress: Callable[[int], None] | None = None,
    bid_kw: float | None = None,
    plant: PlantChoice = "ideal",
    **settings: Any,
) -> Result:
    """Simulate a fleet in this process. Without a signal, a synthetic hour runs.

    `settings` override the fleet's own, for example `strategy="priority", horizon=5`. `trace` keeps every module's
    power at every step. `out` is a folder for the result files, and `market` adds pay and profit to the summary.
    `progress` is called now and then with the number of finished steps. `plant` is "ideal", "realistic", or a
    function that makes a Plant for a site.
    """
    if signal is not None and not isinstance(signal, Signal):
        raise InputError("signal must be a Signal. Use load_signal for a file, or make_signal for an array.")
    fleet = (fleet if isinstance(fleet, Fleet) else load_fleet(fleet)).changed(bid_kw, **settings)
    signal = synthetic_signal() if signal is None else signal
    return run_in_process(Job(fleet, signal, out, trace, market, overwrite, progress, plant))
