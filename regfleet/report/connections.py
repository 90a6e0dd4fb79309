"""The chart of each site's grid connection against its limits."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aggregator.records.connection import ConnectionCourse
from regfleet.report.series import rounded, telling_steps
from regfleet.report.time_axis import TimeAxis

_MOST_SITES = 20
_MOST_STEPS, _LEAST_STEPS = 8_000, 800


def connection_charts(
    courses: Mapping[str, ConnectionCourse],
    figures: Mapping[str, Mapping[str, Any]],
    axis: TimeAxis,
    shared_by: int,
) -> list[dict[str, Any]]:
    """Of the sites that passed their limits most, the worst first."""
    names = sorted(courses, key=lambda name: -figures[name]["past_limit_kwh"])[:_MOST_SITES]
    most = max(_MOST_STEPS // (shared_by * len(names) or 1), _LEAST_STEPS)
    return [{"site": name, **_chart(courses[name], axis, most)} for name in names]


def _chart(course: ConnectionCourse, axis: TimeAxis, most: int) -> dict[str, Any]:
    import_kw, load_kw, max_import_kw, max_export_kw = course
    kept = telling_steps(len(import_kw), most, lambda at: (import_kw[at], load_kw[at]))
    changes = np.flatnonzero(np.diff(np.nan_to_num([max_import_kw, max_export_kw], nan=-1.0)).any(axis=0))
    kept = np.union1d(kept, changes[:most] + 1)
    return axis.place(kept) | {name: rounded(values[kept], 5) for name, values in course._asdict().items()}
