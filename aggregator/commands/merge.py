"""Two copies of the standing orders become one: each item is taken from the copy in which it changed last.

An item is the pause, the bid, one site or module that is out, one forgotten site, or the limit on one direction of a
site's connection. A copy that never heard of an item has nothing to say on it, so it cannot end a pause or a take-out.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from common.bus.commands import StandingOrders

PAUSED, BID, OUT, FORGOTTEN = "paused", "bid", "out:", "forgotten:"
IMPORT, EXPORT = "import:", "export:"
# Put-backs that are remembered. With the longest names they take a seventh of a message. A copy that has missed more
# can only take something out again.
_MOST_ENDED = 1000

# Of a bid, when it was given and its kW. Of a limit, see `limit_terms`.
Terms = tuple[float, float]
_NO_TERMS = (0.0, 0.0)


class _Item(NamedTuple):
    """The greater wins. So of two changes in one millisecond, the one that stops something does."""

    revision: int
    in_force: bool
    terms: Terms = _NO_TERMS


def limit_terms(limit_kw: float) -> Terms:
    """Negated, so that the lower limit wins a tie."""
    return 0.0, -limit_kw


def merged(ours: StandingOrders, theirs: StandingOrders, witnessed: bool = False) -> StandingOrders:
    """`ours` itself if `theirs` adds nothing. `witnessed` says that its author had our orders when it last changed."""
    if not theirs.revision:
        return ours
    items = _items(ours)
    for name, item in (_undated_items(theirs, ours, witnessed) if theirs.changed is None else _items(theirs)).items():
        items[name] = max(item, items.get(name, item))
    both = _orders(items, max(ours.revision, theirs.revision))
    # The second release takes orders only if their revision is above its own.
    if any(copy.revision == both.revision and in_force(copy) != in_force(both) for copy in (ours, theirs)):
        both = replace(both, revision=both.revision + 1)
    return ours if both == ours else both


def changed(
    orders: StandingOrders, name: str, holds: bool, unix_s: float | None, terms: Terms = _NO_TERMS
) -> StandingOrders:
    """With one item set or ended at that time, or else just after its last change, so that any command outranks it.

    Counting from the time of day lets it win over an older change that this aggregator never saw.
    """
    items = _items(orders)
    revision = max(orders.revision + 1, round((unix_s or 0.0) * 1000))
    items[name] = _Item(items[name].revision + 1 if unix_s is None else revision, holds, terms if holds else _NO_TERMS)
    return _orders(items, revision)


def in_force(orders: StandingOrders) -> dict[str, Terms]:
    names = [PAUSED] * orders.paused + [OUT + t for t in orders.out] + [FORGOTTEN + s for s in orders.forgotten]
    bid = {} if orders.bid_kw is None else {BID: (orders.bid_given_s, orders.bid_kw)}
    tables = ((IMPORT, orders.max_import_kw), (EXPORT, orders.max_export_kw))
    limits = {way + site: limit_terms(limit_kw) for way, table in tables for site, limit_kw in table.items()}
    return dict.fromkeys(names, _NO_TERMS) | bid | limits


def _items(orders: StandingOrders) -> dict[str, _Item]:
    dates = orders.changed or {}
    ended = {name: _Item(revision, False) for name, revision in dates.items()}
    return ended | {
        name: _Item(dates.get(name, orders.revision), True, terms) for name, terms in in_force(orders).items()
    }


def _undated_items(theirs: StandingOrders, ours: StandingOrders, witnessed: bool) -> dict[str, _Item]:
    """What a copy of the second release changes. It does not tell an item that it ended from one that it never had.

    A later copy that lacks a stop has ended it if its author is known to have had it, or if it shows no other command.
    It knows no limits, so it never ends one.
    """
    own, other = in_force(ours), in_force(theirs)
    added = {name: _Item(theirs.revision, True, terms) for name, terms in other.items() if terms != own.get(name)}
    lacking = own.keys() - other.keys() if theirs.revision > ours.revision else set()
    lacking = {name for name in lacking if not name.startswith((IMPORT, EXPORT))}
    if added and not witnessed:
        lacking = {name for name in lacking if name != PAUSED and not name.startswith(OUT)}
    return added | dict.fromkeys(lacking, _Item(theirs.revision, False))


def _orders(items: Mapping[str, _Item], revision: int) -> StandingOrders:
    holding = sorted(name for name, item in items.items() if item.in_force)
    ended = sorted((item.revision, name) for name, item in items.items() if not item.in_force and ":" in name)
    dropped = {name for _, name in ended[:-_MOST_ENDED]}
    bid_given_s, bid_kw = items[BID].terms if BID in holding else (0.0, None)

    def limits_kw(way: str) -> dict[str, float]:
        return {name.removeprefix(way): -items[name].terms[1] for name in holding if name.startswith(way)}

    return StandingOrders(
        revision=revision,
        paused=PAUSED in holding,
        bid_kw=bid_kw,
        bid_given_s=bid_given_s,
        out=[name.removeprefix(OUT) for name in holding if name.startswith(OUT)],
        forgotten=[name.removeprefix(FORGOTTEN) for name in holding if name.startswith(FORGOTTEN)],
        changed={name: items[name].revision for name in sorted(items.keys() - dropped)},
        max_import_kw=limits_kw(IMPORT),
        max_export_kw=limits_kw(EXPORT),
    )
