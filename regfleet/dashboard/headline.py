"""The fleet's status at one moment: the aggregator's own while that is fresh, and otherwise what its absence means."""

from typing import NamedTuple

from aggregator.status import hold
from aggregator.status.levels import AT_RISK, FINISHED, NOT_DELIVERING, UNHEARD, UNKNOWN
from aggregator.status.supervisor import at_places
from common.bus.messages import Problem
from regfleet.dashboard.board import Board
from regfleet.dashboard.present import SiteNow


class Headline(NamedTuple):
    """`hold` says for how long the bid can be held, if that is known."""

    status: str
    problems: list[Problem]
    hold: str = ""


def headline(board: Board, sites: list[SiteNow], now_s: float) -> Headline:
    if board.aggregator.finished:
        return _because(FINISHED, "finished", "The run has reached the end of its signal. These are its last figures.")
    if board.broker_problem:
        text = f"The dashboard cannot reach the broker at {board.broker}: {board.broker_problem}."
        return _because(UNKNOWN, "no_broker", f"{text} Nothing below is current.")
    if board.fleet and board.fresh(board.aggregator, now_s):
        return Headline(board.fleet.status, board.fleet.problems, hold.hold_sentence(board.fleet))
    if board.fleet or board.aggregator.offline:
        return _without_aggregator(board, sites, now_s)
    text = "No aggregator has been heard yet. Check that one is running, with the same --broker and --prefix."
    return _because(UNKNOWN, "waiting", text)


def _without_aggregator(board: Board, sites: list[SiteNow], now_s: float) -> Headline:
    text = f"The aggregator is {'offline' if board.aggregator.offline else 'silent'}."
    if (age_s := board.aggregator.age_s(now_s)) is not None:
        text += f" Its last figures are {hold.lasting(age_s)} old."
    holding = ["autonomous" in site.reasons for site in sites if site.health != "out"]
    if any(holding):
        text += f" {'The' if all(holding) else 'Some'} sites go on answering frequency on their last curves."
    found = _because(AT_RISK if holding and all(holding) else NOT_DELIVERING, "no_aggregator", text)
    for health in UNHEARD:
        if names := {site.name: site.name for site in sites if site.health == health}:
            found.problems.append(at_places(health, names))
    return found


def _because(status: str, code: str, text: str) -> Headline:
    return Headline(status, [Problem(code, status, text)])
