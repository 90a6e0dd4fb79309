"""A controller for battery fleets that sell fast frequency regulation.

The names in `__all__` are the public API (docs/api.md). They are imported on first use, so that an edge box never
loads what only a simulation needs.
"""

import importlib
import importlib.util
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bess_agent.dispatch.strategies.own import ModuleView, Strategy
    from bess_agent.drivers.own import Driver, Reading
    from bess_agent.plants.plant import Plant
    from common.errors import InputError, RegfleetError
    from common.fleet.fleet import Fleet
    from common.fleet.fleet_file import load_fleet
    from common.markets.frequency import Frequency, make_frequency
    from common.markets.signal import Signal, make_signal
    from common.markets.synthetic import synthetic_signal
    from common.markets.synthetic_frequency import synthetic_frequency
    from regfleet.api import simulate
    from regfleet.money.market import Market
    from regfleet.readers.frequency import load_frequency
    from regfleet.readers.prices import load_prices
    from regfleet.readers.signal import load_signal
    from regfleet.simulation.result import Result

_HOMES = {
    "Driver": "bess_agent.drivers.own",
    "Fleet": "common.fleet.fleet",
    "Frequency": "common.markets.frequency",
    "InputError": "common.errors",
    "Market": "regfleet.money.market",
    "ModuleView": "bess_agent.dispatch.strategies.own",
    "Plant": "bess_agent.plants.plant",
    "Reading": "bess_agent.drivers.own",
    "RegfleetError": "common.errors",
    "Result": "regfleet.simulation.result",
    "Signal": "common.markets.signal",
    "Strategy": "bess_agent.dispatch.strategies.own",
    "load_fleet": "common.fleet.fleet_file",
    "load_frequency": "regfleet.readers.frequency",
    "load_prices": "regfleet.readers.prices",
    "load_signal": "regfleet.readers.signal",
    "make_frequency": "common.markets.frequency",
    "make_signal": "common.markets.signal",
    "simulate": "regfleet.api",
    "synthetic_frequency": "common.markets.synthetic_frequency",
    "synthetic_signal": "common.markets.synthetic",
}
__all__ = [
    "Driver",
    "Fleet",
    "Frequency",
    "InputError",
    "Market",
    "ModuleView",
    "Plant",
    "Reading",
    "RegfleetError",
    "Result",
    "Signal",
    "Strategy",
    "load_fleet",
    "load_frequency",
    "load_prices",
    "load_signal",
    "make_frequency",
    "make_signal",
    "simulate",
    "synthetic_frequency",
    "synthetic_signal",
]


def _require_own_packages() -> None:
    """Python looks beside the user's script first, and three of our packages have everyday names."""
    for package in ("aggregator", "bess_agent", "common"):
        spec = importlib.util.find_spec(package)
        own = Path(__file__).parents[1] / package / "__init__.py"
        if spec and spec.origin and (found := Path(spec.origin)).resolve() != own.resolve():
            found = found.parent if found.name == "__init__.py" else found
            raise ImportError(f"{found} hides regfleet's own package {package!r}. Give it another name.", name=package)


_require_own_packages()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'regfleet' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
