"""A fleet: its sites, their modules, the bid and the control settings."""

import math
from dataclasses import dataclass, replace
from typing import Any

from common.battery.module import Module
from common.errors import InputError
from common.files.problems import did_you_mean, quoted
from common.fleet.connection import NO_LIMITS, Limits
from common.fleet.meter import ConnectionMeter, Meter
from common.fleet.settings import Settings


@dataclass(frozen=True)
class Site:
    """`max_power_kw` caps the batteries alone. The other two limits are those of the grid connection, which they share.

    `load` is the path of a file with the other power behind that connection, for a simulation.
    """

    name: str
    modules: tuple[Module, ...]
    max_power_kw: float | None = None
    meters: tuple[Meter, ...] = ()
    max_import_kw: float | None = None
    max_export_kw: float | None = None
    connection_meter: ConnectionMeter | None = None
    load: str | None = None

    @property
    def limits(self) -> Limits:
        return Limits(self.max_import_kw, self.max_export_kw)

    @property
    def has_connection(self) -> bool:
        """Whether the file says anything of its grid connection."""
        return bool(self.load or self.connection_meter or self.limits != NO_LIMITS)


@dataclass(frozen=True)
class Fleet:
    """`name` is the built-in name or the file that the fleet came from. An edge box's file may have no bid."""

    name: str
    bid_kw: float | None
    sites: tuple[Site, ...]
    settings: Settings

    def site(self, name: str) -> Site:
        """The site of that name, which must list its modules."""
        names = [site.name for site in self.sites]
        if name not in names:
            hint = did_you_mean(name, names) or f" Its sites are {', '.join(names[:10])}."
            raise InputError(f"{self.name}: there is no site {quoted(name)}.{hint}")
        site = self.sites[names.index(name)]
        self.require_modules(site)
        return site

    def require_modules(self, *sites: Site) -> None:
        if empty := [site.name for site in sites if not site.modules]:
            raise InputError(
                f"{self.name}: site {quoted(empty[0])}: modules is missing. Only the aggregator can do without them."
            )

    def require_bid_kw(self) -> float:
        if self.bid_kw is None:
            raise InputError(f"{self.name}: bid_kw is missing. Add it at the top of the file, or give --bid-kw.")
        return self.bid_kw

    def changed(self, bid_kw: float | None = None, **settings: Any) -> "Fleet":
        """A copy with another bid or other settings. None leaves a value as it is."""
        if bid_kw is not None and not (math.isfinite(bid_kw) and 0 < bid_kw <= 1e9):
            raise InputError(f"bid_kw is {bid_kw:g}, but it must be above 0 and at most 1e9.")
        return replace(self, bid_kw=bid_kw or self.bid_kw, settings=self.settings.changed(**settings))
