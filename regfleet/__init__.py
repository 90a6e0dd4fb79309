"""A controller for battery fleets that sell fast frequency regulation.

The names in `__all__` are the public API (docs/api.md). They are imported on first use, so that an edge box never
loads what only a simulation needs.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from aggregator.prices import load_prices
    from aggregator.signal import Signal, make_signal
    from aggregator.signal_file import load_signal
    from aggregator.synthetic import synthetic_signal
    from common.errors import InputError, RegfleetError
    from common.fleet import Fleet
    from common.fleet_file import load_fleet
    from regfleet.api import simulate
    from regfleet.market import Market
    from regfleet.result import Result

_HOMES = {
    "Fleet": "common.fleet",
    "InputError": "common.errors",
    "Market": "regfleet.market",
    "RegfleetError": "common.errors",
    "Result": "regfleet.result",
    "Signal": "aggregator.signal",
    "load_fleet": "common.fleet_file",
    "load_prices": "aggregator.prices",
    "load_signal": "aggregator.signal_file",
    "make_signal": "aggregator.signal",
    "simulate": "regfleet.api",
    "synthetic_signal": "aggregator.synthetic",
}
__all__ = [
    "Fleet",
    "InputError",
    "Market",
    "RegfleetError",
    "Result",
    "Signal",
    "load_fleet",
    "load_prices",
    "load_signal",
    "make_signal",
    "simulate",
    "synthetic_signal",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'regfleet' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
