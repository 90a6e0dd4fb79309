"""What each command does to the standing orders. No I/O and no clock."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

from aggregator.commands.merge import BID, EXPORT, FORGOTTEN, IMPORT, OUT, PAUSED, changed, limit_terms
from aggregator.orders import Orders
from common.bus import wire
from common.bus.commands import MAX_LIMITS, MAX_TARGETS, Command, StandingOrders
from common.errors import InputError
from common.files.problems import did_you_mean, quoted
from common.fleet.connection import NO_LIMITS, Limits, by_site
from common.markets.schedule import Schedule

# A terawatt, which is beyond any grid and well within what a message can carry.
MAX_BID_KW = 1e9


class FleetState(NamedTuple):
    """`time_s` is on the signal's clock. `modules` has those sites whose modules are known."""

    time_s: float
    schedule: Schedule
    sites: Collection[str]
    heard: Collection[str]
    modules: Mapping[str, Sequence[str]]


class CommandHandler:
    """`check_bid` takes a bid and its product, and returns a warning or raises InputError. `label` writes a time.

    `limit_remarks` takes a site and the limits that are ordered for it, and returns a warning.
    """

    def __init__(
        self,
        check_bid: Callable[[float, str], str],
        label: Callable[[float], str],
        limit_remarks: Callable[[str, Limits], str] = lambda site, limits: "",
    ) -> None:
        self.standing = StandingOrders()
        self._check_bid, self._label, self._limit_remarks = check_bid, label, limit_remarks

    def apply(self, command: Command, now: FleetState, unix_s: float) -> str:
        """Returns what is now in force, in words. Raises InputError, and changes nothing, if it is refused."""
        action, target, before = command.action, command.target, self.standing
        if action == "bid":
            text = self._bid(command.bid_kw, now)
            after = changed(before, BID, command.bid_kw is not None, unix_s, (now.time_s, command.bid_kw or 0.0))
        elif action == "pause":
            after, text = changed(before, PAUSED, True, unix_s), "The fleet is paused."
            if unheard := [site for site in now.sites if site not in now.heard]:
                text += f" Not reached, and at zero once their setpoints expire: {_some(unheard)}."
        elif action == "resume":
            after, text = changed(before, PAUSED, False, unix_s), "The fleet follows its bid."
        elif action == "limit":
            after, text = self._limit(command, now, unix_s)
        elif action == "forget":
            text = self._forget(target, now)
            after = _within_limits(changed(before, FORGOTTEN + target, True, unix_s))
        else:
            text = self._maintain(target, action == "take-out", now)
            after = changed(before, OUT + target, action == "take-out", unix_s)
            after = _within_limits(after) if action == "take-out" else after
        self.standing = after
        return text + " The fleet is still paused." * (after.paused and action in ("bid", "put-back"))

    def expire(self, now: FleetState, unix_s: float) -> list[str]:
        """Drop a bid whose period is over, and welcome forgotten sites that are heard again. Returns what it did."""
        standing, done = self.standing, []
        if standing.bid_kw is not None and now.time_s >= now.schedule.end_s(standing.bid_given_s):
            self.standing = changed(standing, BID, False, None)
            done.append(f"The bid of {standing.bid_kw:,.10g} kW has ended with its period. The schedule holds again.")
        for name in standing.forgotten:
            if name in now.heard:
                self.standing = changed(self.standing, FORGOTTEN + name, False, unix_s)
                done.append(f"Site {name} was forgotten, but is heard again.")
        return done

    def orders(self, schedule: Schedule) -> Orders:
        standing, modules_out = self.standing, dict[str, tuple[str, ...]]()
        for site, _, module in (target.partition("/") for target in standing.out if "/" in target):
            modules_out[site] = (*modules_out.get(site, ()), module)
        if standing.bid_kw is not None:
            schedule = schedule.with_bid(standing.bid_kw, standing.bid_given_s)
        sites_out = frozenset(target for target in standing.out if "/" not in target)
        return Orders(schedule, standing.paused, sites_out, modules_out, _limits(standing))

    def _bid(self, bid_kw: float | None, now: FleetState) -> str:
        period = now.schedule.at(now.time_s)
        if bid_kw is None:
            return f"The bid is the schedule's again: {period.bid_kw:,.10g} kW of {period.product}."
        if bid_kw > MAX_BID_KW:
            raise InputError(f"The bid is {bid_kw:g} kW, but it must be at most 1e9.")
        warning = self._check_bid(bid_kw, period.product)
        end_s = now.schedule.end_s(now.time_s)
        until = "it is changed" if end_s == math.inf else f"the schedule's next period, at {self._label(end_s)}"
        return f"The bid is {bid_kw:,.10g} kW of {period.product} until {until}. {warning}".strip()

    def _limit(self, command: Command, now: FleetState, unix_s: float) -> tuple[StandingOrders, str]:
        site, given, after = command.target, Limits(command.max_import_kw, command.max_export_kw), self.standing
        if command.clear == (given != NO_LIMITS):
            raise InputError("A limit needs max_import_kw, max_export_kw or both, or else clear alone.")
        if site not in _limits(after):
            _require_site(site, now)
        for way, limit_kw in zip((IMPORT, EXPORT), given, strict=True):
            if limit_kw is not None and limit_kw > MAX_BID_KW:
                raise InputError(f"The limit is {limit_kw:g} kW, but it must be at most 1e9.")
            if command.clear or limit_kw is not None:
                after = changed(after, way + site, not command.clear, unix_s, limit_terms(limit_kw or 0.0))
        if command.clear:
            text = f"No limit is ordered for site {site}. Those of its fleet file still hold."
        else:
            limits = _limits(_within_limits(after))[site]
            text = f"Site {site} may {limits.in_words()} at most. {self._limit_remarks(site, limits)}".strip()
        if site not in now.heard:
            text += f" Site {site} cannot be reached, and will be told when it is."
        return after, text

    def _forget(self, site: str, now: FleetState) -> str:
        if site not in self.standing.forgotten:
            _require_site(site, now)
        if site in now.heard:
            raise InputError(f"Site {site} is still reporting. Stop its agent first, or take it out.")
        # What is out stays out: the site may come back while somebody is working on it.
        return f"Site {site} is forgotten."

    def _maintain(self, target: str, out: bool, now: FleetState) -> str:
        site, slash, module = target.partition("/")
        if target not in self.standing.out:
            _require_site(site, now)
            if slash and site not in now.modules:
                raise InputError(f"Site {site} has not named its modules yet. Take out the whole site.")
            if slash and module not in now.modules[site]:
                raise InputError(f"Site {site} has no module {quoted(module)}.{_hint(module, now.modules[site])}")
        others = [other for other in self.standing.out if other != target]
        text = f"{'Module' if slash else 'Site'} {target} is {'out for maintenance' if out else 'in service'}."
        if out and site not in now.heard:
            text += f" Site {site} cannot be reached, and will be told when it is."
        if not out and (still := [t for t in others if t == site or (not slash and t.startswith(f"{site}/"))]):
            text += f" Still out: {_some(still)}."
        return text


def _limits(orders: StandingOrders) -> dict[str, Limits]:
    return by_site(orders.max_import_kw, orders.max_export_kw)


def _within_limits(orders: StandingOrders) -> StandingOrders:
    """Half of a message is left free, for what another aggregator's orders may add."""
    if max(len(orders.out), len(orders.forgotten)) > MAX_TARGETS:
        raise InputError(f"At most {MAX_TARGETS:,} sites and modules can be out, and as many forgotten.")
    if max(len(orders.max_import_kw), len(orders.max_export_kw)) > MAX_LIMITS:
        raise InputError(f"At most {MAX_LIMITS:,} sites can have a limit ordered in each direction.")
    if len(wire.encode(orders)) > wire.MAX_PAYLOAD_BYTES / 2:
        raise InputError("The names of what is out fill a message. Put modules back, and take out their whole sites.")
    return orders


def _require_site(site: str, now: FleetState) -> None:
    if site not in now.sites:
        raise InputError(f"There is no site {quoted(site)}.{_hint(site, list(now.sites))}")


def _hint(name: str, names: Sequence[str]) -> str:
    return did_you_mean(name, names) or f" There are {_some(names)}." * bool(names)


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:8]) + ", …" * (len(names) > 8)
