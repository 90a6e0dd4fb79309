"""Only a resume ends a pause, and only a put-back a take-out, however the copies of the orders meet."""

import random
from dataclasses import replace

import pytest

from aggregator.commands.handler import CommandHandler, FleetState
from aggregator.commands.merge import merged
from common.bus import wire
from common.bus.commands import Command, StandingOrders
from common.errors import InputError
from common.markets.schedule import Period, Schedule

SITES = ["north", "south"]
TARGETS = [*SITES, "north/a", "north/b"]
STATE = FleetState(0.0, Schedule.constant(100.0, "regd"), SITES, SITES, {"north": ["a", "b"]})


def new_handler():
    return CommandHandler(lambda *_: "", str)


def give(handler, unix_s, action, target="", bid_kw=None, state=STATE):
    handler.apply(Command("id", "ada", "boot", 0, action, target=target, bid_kw=bid_kw), state, unix_s)
    return handler.standing


def sent(orders):
    return wire.decode(StandingOrders, wire.encode(orders))


def content(orders):
    return orders.paused, orders.bid_kw, orders.out


def random_command(rng):
    action = rng.choice(["pause", "resume", "take-out", "put-back", "bid"])
    return action, rng.choice(TARGETS) * ("-" in action), rng.choice([None, 50.0, 70.0]) if action == "bid" else None


def added_up(commands):
    """What one aggregator would hold that had been given these commands in turn."""
    paused, bid_kw, out = False, None, set()
    for _, action, target, kw in sorted(commands):
        paused = {"pause": True, "resume": False}.get(action, paused)
        bid_kw = kw if action == "bid" else bid_kw
        out = out | {target} if action == "take-out" else out - {target}
    return paused, bid_kw, sorted(out)


@pytest.mark.parametrize("seed", range(40))
def test_each_copy_holds_what_the_commands_that_reached_it_add_up_to(seed):
    rng = random.Random(seed)
    handlers, known, copies = [new_handler() for _ in range(3)], [set() for _ in range(3)], [(StandingOrders(), set())]
    for second in range(1, 80):
        i, event = rng.randrange(3), rng.random()
        if event < 0.45:
            command = (second, *random_command(rng))
            give(handlers[i], *command)
            known[i] = known[i] | {command}
        elif event < 0.9:  # any earlier copy turns up, from a disk or a broker
            orders, commands = rng.choice(copies)
            assert merged(handlers[i].standing, orders) == merged(orders, handlers[i].standing) or not orders.revision
            handlers[i].standing, known[i] = merged(handlers[i].standing, orders), known[i] | commands
        else:  # it starts anew, with no file
            handlers[i], known[i] = new_handler(), set()
        assert content(handlers[i].standing) == added_up(known[i])
        copies.append((sent(handlers[i].standing), known[i]))
    for _ in range(2):
        for handler in handlers:
            for other in handlers:
                handler.standing = merged(handler.standing, sent(other.standing))
    assert all(merged(one.standing, other.standing) is one.standing for one in handlers for other in handlers)
    assert content(handlers[0].standing) == added_up(set().union(*known))


@pytest.mark.parametrize("seed", range(20))
def test_a_standby_of_either_release_follows_the_other(seed):
    """The second release holds one undated copy, and takes another only if its revision is higher."""
    rng, ours, theirs, commands = random.Random(seed), new_handler(), StandingOrders(), []
    for second in range(1, 60):
        old_in_command = rng.random() < 0.5
        for part in range(rng.randint(1, 3)):  # those of one step are published together
            commands.append((second + part / 10, *random_command(rng)))
            if not old_in_command:
                give(ours, *commands[-1])
        if old_in_command:
            paused, bid_kw, out = added_up(commands)
            theirs = StandingOrders(round(1000 * commands[-1][0]), paused, bid_kw, 0.0, out)
            ours.standing = merged(ours.standing, sent(theirs), witnessed=True)
        if ours.standing.revision > theirs.revision:
            theirs = replace(ours.standing, changed=None)
        assert content(ours.standing) == content(theirs) == added_up(commands)


def test_a_later_undated_copy_ends_a_stop_only_if_no_other_command_explains_it():
    ours = new_handler()
    give(ours, 1, "take-out", "north")
    stopped = give(ours, 2, "pause")
    assert content(merged(stopped, StandingOrders(5000, out=["north"]))) == (False, None, ["north"])
    both = merged(stopped, bid := StandingOrders(5000, bid_kw=50.0))
    assert content(both) == (True, 50, ["north"]) and both.revision > bid.revision


def test_of_two_changes_in_one_millisecond_the_stop_wins():
    paused, resumed = give(new_handler(), 1, "pause"), give(new_handler(), 1, "resume")
    assert merged(paused, resumed).paused and merged(resumed, paused).paused


def test_the_end_of_an_old_bids_period_does_not_undo_a_newer_bid():
    schedule = Schedule([Period(0.0, 100.0, "regd"), Period(10.0, 100.0, "regd")])
    first, second = new_handler(), new_handler()
    give(first, 1, "bid", bid_kw=50.0, state=STATE._replace(schedule=schedule, time_s=1.0))
    later = STATE._replace(schedule=schedule, time_s=11.0)
    give(second, 11, "bid", bid_kw=70.0, state=later)
    assert first.expire(later, 20) and merged(first.standing, second.standing).bid_kw == 70


def test_the_orders_always_fit_a_message():
    names = [f"{number:064}" for number in range(2500)]
    site, handler = "s" * 64, new_handler()
    state = STATE._replace(sites=[site], modules={site: names})
    out = [f"{site}/{name}" for name in names]
    handler.standing = merged(handler.standing, StandingOrders(1, paused=True, out=out))
    with pytest.raises(InputError, match="fill a message"):
        give(handler, 2, "take-out", site, state=state)
    give(handler, 3, "resume")
    handler.standing = merged(handler.standing, StandingOrders(4000))
    assert len(wire.encode(give(handler, 5, "take-out", site, state=state))) < wire.MAX_PAYLOAD_BYTES / 6
    assert not merged(handler.standing, StandingOrders(1, paused=True)).paused
