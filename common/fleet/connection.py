"""The limits at a site's grid connection, and the room that they leave its batteries."""

import math
from collections.abc import Mapping
from typing import NamedTuple


class Limits(NamedTuple):
    """None is no limit."""

    max_import_kw: float | None = None
    max_export_kw: float | None = None

    def tightened(self, other: "Limits") -> "Limits":
        return Limits(*(b if a is None else a if b is None else min(a, b) for a, b in zip(self, other, strict=True)))

    def charge_room_kw(self, load_kw: float) -> float:
        """Beside a load, whose consumption is positive. One that is not known, NaN, leaves no room under a limit."""
        return _room_kw(self.max_import_kw, -load_kw)

    def discharge_room_kw(self, load_kw: float) -> float:
        return _room_kw(self.max_export_kw, load_kw)

    def in_words(self) -> str:
        ways = zip(("import", "export"), self, strict=True)
        return " and ".join(f"{way} {limit_kw:,.10g} kW" for way, limit_kw in ways if limit_kw is not None)


NO_LIMITS = Limits()


def by_site(max_import_kw: Mapping[str, float], max_export_kw: Mapping[str, float]) -> dict[str, Limits]:
    """From the two tables in which messages carry them."""
    return {s: Limits(max_import_kw.get(s), max_export_kw.get(s)) for s in sorted({*max_import_kw, *max_export_kw})}


def _room_kw(limit_kw: float | None, relief_kw: float) -> float:
    return math.inf if limit_kw is None else 0.0 if math.isnan(relief_kw) else max(limit_kw + relief_kw, 0.0)
