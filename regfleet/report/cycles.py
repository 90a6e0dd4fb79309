"""The rows of a page's table of cycles per day."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from aggregator.records.cycles import is_passed

_MOST_ROWS = 300


class CyclesView(NamedTuple):
    """`rows` have those past their budget first, then the others with a budget, and the busiest first within each."""

    rows: list[dict[str, Any]]
    modules: int
    budgeted: int
    passed: int


def cycles_view(summary: Mapping[str, Any]) -> CyclesView:
    rows = [
        entry | {"name": f"{site}/{name}", "passed": is_passed(entry)}
        for site, modules in (summary.get("cycles") or {}).items()
        for name, entry in modules.items()
        if entry["cycles_per_day"] is not None
    ]
    rows.sort(key=lambda row: (not row["passed"], not row["max_cycles_per_day"], -row["cycles_per_day"]))
    budgeted = sum(bool(row["max_cycles_per_day"]) for row in rows)
    return CyclesView(rows[:_MOST_ROWS], len(rows), budgeted, sum(row["passed"] for row in rows))
