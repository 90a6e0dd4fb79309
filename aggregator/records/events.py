"""events.csv: who commanded what, and what became of the sites."""

import csv
import io
import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from aggregator.records.steps_file import Label
from aggregator.status.levels import DELIVERING, NO_BID, UNHEARD, in_words
from common.bus.commands import typed_limit
from common.bus.messages import FleetTelemetry, SiteView
from common.bus.reasons import explain
from common.files.spreadsheet import as_text
from common.fleet.connection import by_site

NAME = "events.csv"
HEADER = "time,kind,subject,sender,text\n"
# Reasons that come and go are recorded this seldom. That a site is lost, or heard again, is recorded at once.
_AGAIN_AFTER_S = 60.0
_ROUTINE = {"too_small", "not_reshared", "forecast_error", "connection_limit"}


class Event(NamedTuple):
    """docs/log.md lists the kinds. `subject` is a site, or a command as it is typed."""

    time_s: float
    kind: str
    subject: str
    sender: str
    text: str


def line(event: Event, label: Label) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow([label(event.time_s), *map(as_text, map(printable, event[1:]))])
    return text.getvalue()


def printable(text: str) -> str:
    """So that a sender's name cannot start a line of its own in a log."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def standing(time_s: float, step: FleetTelemetry) -> list[Event]:
    """The orders in force, so that a day can be understood without those before it."""
    typed = ["pause"] * step.paused + [f"bid {step.bid_kw:.10g}"] * step.bid_by_command
    typed += [f"take-out {target}" for target in step.out] + [f"forget {site}" for site in step.forgotten]
    typed += [typed_limit(site, *limits) for site, limits in by_site(step.max_import_kw, step.max_export_kw).items()]
    return [Event(time_s, "standing", words, "", "This order is in force.") for words in typed]


def clock_step(left_s: float, arrived_s: float, label: Label) -> list[Event]:
    """The machine's clock was set. If that changed the date, each of the two days is told."""
    way = "forward" if arrived_s > left_s else "back"
    text = f"The clock was set {way} by {abs(arrived_s - left_s):,.0f} s. Control went on."
    told = [Event(left_s, "clock", f"to {label(arrived_s)}", "", text)]
    if label(left_s)[:10] != label(arrived_s)[:10]:
        told.append(Event(arrived_s, "clock", f"from {label(left_s)}", "", text))
    return told


def signal(time_s: float, stale: bool) -> Event:
    if stale:
        return Event(time_s, "signal", "stale", "", "No signal arrives, so what is due is unknown.")
    return Event(time_s, "signal", "fresh", "", "The signal arrives again.")


class StatusChanges:
    """Makes an event of each change in the fleet's status, and in whether its signal arrives."""

    def __init__(self) -> None:
        self._status, self._stale, self._restate = "", False, False

    def forget(self) -> None:
        """Tell again of whatever is wrong, so that a day can be understood without those before it."""
        self._restate = True

    def since_last(self, time_s: float, step: FleetTelemetry) -> list[Event]:
        stale, sound, events = "stale_signal" in step.reasons, step.status in (DELIVERING, NO_BID), []
        if stale != self._stale or (stale and self._restate):
            events.append(signal(time_s, stale))
        if (self._status and step.status != self._status) or (self._restate and not sound):
            text = " ".join([f"{in_words(step.status).capitalize()}.", *(problem.text for problem in step.problems)])
            events.append(Event(time_s, "status", step.status, "", text))
        self._status, self._stale, self._restate = step.status, stale, False
        return events


class SetAside:
    """Makes an event of a site's implausible telemetry at once, and then counts it for a minute before the next."""

    def __init__(self) -> None:
        self._waiting: dict[str, tuple[int, str]] = {}
        self._told_s: dict[str, float] = {}

    def add(self, site: str, what: str) -> None:
        self._waiting[site] = self._waiting.get(site, (0, ""))[0] + 1, what

    def due(self, time_s: float) -> list[Event]:
        events = []
        for site, (count, what) in list(self._waiting.items()):
            if not 0 <= time_s - self._told_s.get(site, -math.inf) < _AGAIN_AFTER_S:
                del self._waiting[site]
                self._told_s[site] = time_s
                which = "A telemetry was set aside. It" if count == 1 else f"{count:,} were set aside. The last"
                events.append(Event(time_s, "implausible", site, "", f"{which} stated {what}."))
        return events


class Changes:
    """Makes an event of each change in the fleet's reasons, and in a site's health or reasons."""

    def __init__(self) -> None:
        self._recorded: dict[str, tuple[tuple[str, ...], float]] = {"": (("ok",), -_AGAIN_AFTER_S)}

    def since_last(self, time_s: float, reasons: Iterable[str], sites: Mapping[str, SiteView]) -> list[Event]:
        events = []
        states = [("", "ok", reasons), *((name, view.health, view.reasons) for name, view in sites.items())]
        for name, health, codes in states:
            state = (health,) if health in UNHEARD or not codes else tuple(sorted(set(codes) - _ROUTINE)) or ("ok",)
            before, at_s = self._recorded.get(name, (("ok",), -_AGAIN_AFTER_S))
            if state != before and (not 0 <= time_s - at_s < _AGAIN_AFTER_S or {state[0], before[0]} & {*UNHEARD}):
                self._recorded[name] = state, time_s
                events.append(Event(time_s, "site" if name else "fleet", name, "", "; ".join(map(explain, state))))
        return events
