"""What the agents have learned of their modules, as it stands in summary.json."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from aggregator.sites.record import SiteRecord
from common.bus.messages import LEARNED_STATE
from common.bus.reasons import LEARNED_REASONS


def learned(sites: Mapping[str, SiteRecord], module_names: Mapping[str, Sequence[str]]) -> dict[str, Any]:
    """By site and module. A module whose name is unknown is given by its number."""
    found = {}
    for name, site in sites.items():
        if site.telemetry and site.telemetry.learned:
            rows = np.frombuffer(site.telemetry.learned, LEARNED_STATE).tolist()
            names = module_names.get(name, ())
            names = names if len(names) == len(rows) else [str(number + 1) for number in range(len(rows))]
            found[name] = {module: _described(row) for module, row in zip(names, rows, strict=True)}
    return found


def _described(row: Sequence[float]) -> dict[str, Any]:
    values: dict[str, Any] = dict(zip(LEARNED_STATE.names or (), row, strict=True))
    return values | {"flags": [code for bit, code in LEARNED_REASONS.items() if int(values["flags"]) & bit]}
