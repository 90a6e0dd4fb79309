"""What is true of each site, whatever the release of its agent."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aggregator.sites.plausibility import IMPLAUSIBLE
from aggregator.status.levels import ADVISORY, NOT_SERVING, ROUTINE, UNHEARD
from common.bus import reasons
from common.bus.messages import SiteView, Telemetry
from common.numerics.arrays import Records

NOT_STOPPED = "not_stopped"
# Standby and a meter's error stay below this share of the rating (docs/plants.md).
IDLE_SHARE = 0.01
_SOC_UNREAD = reasons.UNREACHABLE | reasons.SOC_UNREADABLE
_BITS = {code: bit for bit, code in reasons.MODULE_REASONS.items() if bit != reasons.OUT}
# An agent that states no response time knows nothing of lag, and gives these for it.
MAY_BE_LAG = frozenset({"setpoint_not_applied", "module_tapering", "under_delivering"})
_MOST_REASONS = 32


class SiteReport(NamedTuple):
    """What a site last said. `modules` has the columns `power_kw` and `flags`, and `names` may be empty."""

    telemetry: Telemetry
    modules: Records
    names: Sequence[str]

    @property
    def soc(self) -> float | None:
        """An agent that can read no module's SoC sends 0, with a capacity of 0."""
        unread = self.telemetry.reasons and len(self.modules) and self.having(_SOC_UNREAD).all()
        return None if unread or not self.telemetry.energy_kwh else self.telemetry.soc

    def having(self, bits: int) -> NDArray[np.bool_]:
        return np.asarray(self.modules["flags"].astype(np.int64) & bits, np.bool_)

    def out(self, names: Collection[str], paused: bool) -> NDArray[np.bool_]:
        """The modules that are out by the order, or by the agent's word.

        Its word does not count in a pause, since an agent of the second release is stopped by taking all of them out.
        """
        out = self.having(0 if paused else reasons.OUT)
        if names and len(self.names) == len(out):
            out |= [name in names for name in self.names]
        return out

    def running(self) -> NDArray[np.bool_]:
        idle_kw = IDLE_SHARE * self.telemetry.rated_kw / (len(self.modules) or 1)
        return np.asarray(np.abs(self.modules["power_kw"]) > idle_kw)


class SiteOrders(NamedTuple):
    paused: bool
    out: bool
    modules_out: Collection[str]


class SiteReview:
    """Call `review` for each site, and then `end_step`."""

    def __init__(self, watch_stops: bool) -> None:
        self._watch_stops = watch_stops
        self._before: dict[tuple[str, str], int] = {}  # for how many steps running a site has had a reason
        self._now: dict[tuple[str, str], int] = {}

    def review(
        self, name: str, view: SiteView, report: SiteReport | None, orders: SiteOrders, response_steps: int
    ) -> dict[str, str]:
        """Complete the view, and drop the reasons that are only lag or maintenance.

        Returns the faults that put the bid at risk, each with its place in words.
        """
        if report:
            view.simulated = report.telemetry.simulated or report.telemetry.lock_step
        if view.health in UNHEARD:
            return {} if orders.out else dict.fromkeys([view.health, *{IMPLAUSIBLE} & {*view.reasons}], name)
        # A site that is stopped need not measure the frequency.
        codes = [code for code in view.reasons if not (orders.paused and code == "no_frequency")]
        places: dict[str, str] = {}
        if report:
            view.soc = report.soc
            if codes or any(orders):
                codes, places = self._checked(name, codes, report, orders, response_steps)
            if "module_unreachable" in codes:
                lost = report.having(reasons.UNREACHABLE)
                view.estimated |= bool(lost.any() and (lost.all() or report.modules["power_kw"][lost].any()))
        if codes or view.reasons:
            view.health, view.reasons = "ok" if ROUTINE.issuperset(codes) else "degraded", codes[:_MOST_REASONS]
        return {code: places.get(code, name) for code in codes if code not in ADVISORY}

    def end_step(self) -> None:
        self._before, self._now = self._now, {}

    def _checked(
        self, name: str, codes: list[str], report: SiteReport, orders: SiteOrders, response_steps: int
    ) -> tuple[list[str], dict[str, str]]:
        telemetry, out = report.telemetry, report.out(orders.modules_out, orders.paused)
        if telemetry.response_s is None:
            codes = [code for code in codes if code not in MAY_BE_LAG or self._steps(name, code) > response_steps]
        modules = {code: report.having(_BITS[code]) for code in codes if code in _BITS}
        # What is wrong with a module that is out is being seen to.
        codes = [
            code for code in codes if code not in modules or not modules[code].any() or (modules[code] & ~out).any()
        ]
        modules = {code: having & ~out for code, having in modules.items()}
        if orders.paused or orders.out:
            running = self._watch_stops and abs(telemetry.power_kw) > IDLE_SHARE * telemetry.rated_kw
        else:
            modules[NOT_STOPPED] = out & report.running()
            running = bool(modules[NOT_STOPPED].any())
        # One response time brings a module most of the way, and a second one below its idle power.
        if running and self._steps(name, NOT_STOPPED) > 2 * response_steps:
            codes = list(dict.fromkeys([NOT_STOPPED, *codes]))
        return codes, {code: _place(name, report.names, having) for code, having in modules.items()}

    def _steps(self, name: str, code: str) -> int:
        steps = self._now[name, code] = self._before.get((name, code), 0) + 1
        return steps


def _place(site: str, names: Sequence[str], having: NDArray[np.bool_]) -> str:
    found = np.flatnonzero(having).tolist()
    if len(found) > 1:
        return f"{site} ({len(found):,} of {len(having):,} modules)"
    return f"{site}/{names[found[0]]}" if found and len(names) == len(having) else site


def serves(view: SiteView, report: SiteReport | None) -> bool:
    """Whether a site is heard, follows, and has any power to follow with."""
    if view.health in UNHEARD or not NOT_SERVING.isdisjoint(view.reasons):
        return False
    return report is None or report.telemetry.discharge.limit_kw > 0 or report.telemetry.charge.limit_kw > 0
