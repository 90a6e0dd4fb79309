"""The rows of a page's table of learned against stated values."""

from collections.abc import Mapping
from typing import Any, NamedTuple

_MOST_ROWS = 300


class Learned(NamedTuple):
    """`rows` have the flagged modules first. `modules` counts all that learn."""

    rows: list[dict[str, Any]]
    flagged: list[dict[str, Any]]
    modules: int


def learned_view(summary: Mapping[str, Any]) -> Learned:
    sites = summary.get("learned") or {}
    rows = [values | {"name": f"{site}/{name}"} for site in sites for name, values in sites[site].items()]
    rows.sort(key=lambda row: not row["flags"])
    return Learned(rows[:_MOST_ROWS], [row for row in rows if row["flags"]], len(rows))
