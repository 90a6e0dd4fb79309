"""Two copies of the standing orders become one: each item is taken from the copy in which it changed last.

An item is the pause, the bid, one site or module that is out, or one forgotten site. A copy that never heard of an
item has nothing to say on it, so it cannot end a pause or a take-out.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from common.bus.commands import StandingOrders

PAUSED, BID, OUT, FORGOTTEN = "paused", "bid", "out:", "forgotten:"
# Put-backs that are remembered. With the longest names they take a seventh of a message. A copy that has missed more
# can only take something out again.
_MOST_ENDED = 1000

Bid = tuple[float, float]  # when it was given, and its kW
_NO_BID = (0.0, 0.0)


class _Item(NamedTuple):
    """The greater wins. So of two changes in one millisecond, the one that stops something does."""

    revision: int
    in_force: bool
    bid: Bid = _NO_BID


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


def changed(orders: StandingOrders, name: str, holds: bool, unix_s: float | None, bid: Bid = _NO_BID) -> StandingOrders:
    """With one item set or ended at that time, or else just after its last change, so that any command outranks it.

    Counting from the time of day lets it win over an older change that this aggregator never saw.
    """
    items = _items(orders)
    revision = max(orders.revision + 1, round((unix_s or 0.0) * 1000))
    items[name] = _Item(items[name].revision + 1 if unix_s is None else revision, holds, bid if holds else _NO_BID)
    return _orders(items, revision)


def in_force(orders: StandingOrders) -> dict[str, Bid]:
    names = [PAUSED] * orders.paused + [OUT + t for t in orders.out] + [FORGOTTEN + s for s in orders.forgotten]
    bid = {} if orders.bid_kw is None else {BID: (orders.bid_given_s, orders.bid_kw)}
    return dict.fromkeys(names, _NO_BID) | bid


def _items(orders: StandingOrders) -> dict[str, _Item]:
    dates = orders.changed or {}
    ended = {name: _Item(revision, False) for name, revision in dates.items()}
    return ended | {name: _Item(dates.get(name, orders.revision), True, bid) for name, bid in in_force(orders).items()}


def _undated_items(theirs: StandingOrders, ours: StandingOrders, witnessed: bool) -> dict[str, _Item]:
    """What a copy of the second release changes. It does not tell an item that it ended from one that it never had.

    A later copy that lacks a stop has ended it if its author is known to have had it, or if it shows no other command.
    """
    own, other = in_force(ours), in_force(theirs)
    added = {name: _Item(theirs.revision, True, bid) for name, bid in other.items() if bid != own.get(name)}
    lacking = own.keys() - other.keys() if theirs.revision > ours.revision else set()
    if added and not witnessed:
        lacking = {name for name in lacking if name != PAUSED and not name.startswith(OUT)}
    return added | dict.fromkeys(lacking, _Item(theirs.revision, False))


def _orders(items: Mapping[str, _Item], revision: int) -> StandingOrders:
    holding = sorted(name for name, item in items.items() if item.in_force)
    ended = sorted((item.revision, name) for name, item in items.items() if not item.in_force and ":" in name)
    dropped = {name for _, name in ended[:-_MOST_ENDED]}
    bid_given_s, bid_kw = items[BID].bid if BID in holding else (0.0, None)
    return StandingOrders(
        revision=revision,
        paused=PAUSED in holding,
        bid_kw=bid_kw,
        bid_given_s=bid_given_s,
        out=[name.removeprefix(OUT) for name in holding if name.startswith(OUT)],
        forgotten=[name.removeprefix(FORGOTTEN) for name in holding if name.startswith(FORGOTTEN)],
        changed={name: items[name].revision for name in sorted(items.keys() - dropped)},
    )
