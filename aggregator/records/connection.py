"""A grid connection's course, step by step, and how it kept its limits."""

import math
from typing import Any, NamedTuple

import numpy as np

from common.markets.clock import HOUR_S
from common.numerics.arrays import FloatArray

COLUMNS = ("import_kw", "load_kw", "max_import_kw", "max_export_kw")
UNKNOWN = [math.nan] * len(COLUMNS)
# Of the largest power that was seen. Meters and standby differ by less, so less is not counted as time past a limit.
_TOLERANCE = 0.01


class ConnectionCourse(NamedTuple):
    """A value for each step. Export is negative import. NaN is no reading, or no limit."""

    import_kw: FloatArray
    load_kw: FloatArray  # the import without the batteries
    max_import_kw: FloatArray
    max_export_kw: FloatArray


def heading(site: str, column: str) -> str:
    """A site's name has no slash, so this cannot be the column of another site."""
    return f"{site}/{column}"


def connection_figures(course: ConnectionCourse, step_s: float) -> dict[str, Any]:
    """The batteries' part in an excess is what would be gone if they stood still. The rest is the load's own."""
    import_kw, hours = course.import_kw, step_s / HOUR_S
    read_kw, battery_kw = import_kw[~np.isnan(import_kw)], np.nan_to_num(course.load_kw - import_kw)
    tolerance_kw = _TOLERANCE * max(np.abs(read_kw).max(initial=0.0), np.abs(battery_kw).max(initial=0.0))
    over_kw, under_kw = np.fmax(import_kw - course.max_import_kw, 0), np.fmax(-import_kw - course.max_export_kw, 0)
    batteries_kw = np.clip(-battery_kw, 0, over_kw) + np.clip(battery_kw, 0, under_kw)
    loads_kw = over_kw + under_kw - batteries_kw
    past = batteries_kw > tolerance_kw
    edges = np.flatnonzero(np.diff(past, prepend=False, append=False))
    return {
        "peak_import_kw": float(read_kw.max(initial=0.0)) if len(read_kw) else None,
        "peak_export_kw": abs(float(read_kw.min(initial=0.0))) if len(read_kw) else None,
        "max_import_kw": _lowest(course.max_import_kw),
        "max_export_kw": _lowest(course.max_export_kw),
        "past_limit_s": int(past.sum()) * step_s,
        "past_limit_longest_s": int((edges[1::2] - edges[::2]).max(initial=0)) * step_s,
        "past_limit_kwh": float(batteries_kw.sum()) * hours,
        "load_past_limit_s": int((loads_kw > tolerance_kw).sum()) * step_s,
        "load_past_limit_kwh": float(loads_kw.sum()) * hours,
        "unmeasured_s": (len(import_kw) - len(read_kw)) * step_s,
    }


def _lowest(limits_kw: FloatArray) -> float | None:
    return None if np.isnan(limits_kw).all() else float(np.nanmin(limits_kw))
