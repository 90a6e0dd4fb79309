"""The stretches of a live day in which the fleet, or a part of it, was not seen to deliver."""

from typing import Any

import numpy as np

from common.markets.clock import day_bounds_s
from regfleet.readers.steps.day import LoggedDay, Outage
from regfleet.readers.steps.live_log import LiveLog
from regfleet.readers.steps.record import Steps

_WORDS = {
    "no_steps": "the aggregator logged no steps",
    "paused": "the fleet was paused",
    "not_heard": "was not heard",
    "maintenance": "was out for maintenance",
}
_LEAST_REQUEST_KW = 0.5


def outages(log: LiveLog, logged: LoggedDay) -> list[dict[str, Any]]:
    """In order of time, as a day's summary lists them."""
    maintenance = _maintenance(logged)
    found = [(each, "maintenance") for each in maintenance] + [(each, "paused") for each in _pauses(logged.steps)]
    for outage in (*_unlogged_ends(log, logged), *logged.outages):
        parts = _outside(outage, [each for each in maintenance if each.site == outage.site])
        found += [(part, "not_heard" if part.site else "no_steps") for part in parts]
    return [
        {
            "start": logged.steps.label(outage.start_s),
            "end": logged.steps.label(outage.end_s),
            "instant_s": outage.start_s,
            "seconds": round(outage.end_s - outage.start_s, 3),
            "cause": cause,
            "site": outage.site or None,
            "text": f"{outage.site} {_WORDS[cause]}".lstrip(),
        }
        for outage, cause in sorted(found)
    ]


def _unlogged_ends(log: LiveLog, logged: LoggedDay) -> list[Outage]:
    """The day's first and last stretch with no rows are outages too, unless the whole log begins or ends there."""
    if logged.day is None:
        return []
    steps, (begin_s, end_s) = logged.steps, day_bounds_s(logged.day, logged.zone)
    first_s, last_s, ends = steps.instants_s.item(0), steps.instants_s.item(-1) + steps.step_s, []
    if first_s - begin_s > 1.5 * steps.step_s and log.days[0] < logged.day:
        ends.append(Outage(begin_s, first_s, ""))
    if end_s - last_s > steps.step_s / 2 and logged.day < log.days[-1]:
        ends.append(Outage(last_s, end_s, ""))
    return ends


def _pauses(steps: Steps) -> list[Outage]:
    """Where the target is 0 against a request. That also finds a pause which was ordered on an earlier day.

    A step that asks for nothing cannot tell, so a pause runs from the first request that it ignored to the last.
    """
    asked_kw = steps.signal * steps.bid_kw + steps.basepoint_kw
    telling = np.flatnonzero((np.abs(asked_kw) > _LEAST_REQUEST_KW) | (steps.target_kw != 0))
    edges = np.flatnonzero(np.diff(steps.target_kw[telling] == 0, prepend=False, append=False)).reshape(-1, 2)
    times_s = steps.instants_s[telling]
    return [Outage(times_s.item(first), times_s.item(end - 1) + steps.step_s, "") for first, end in edges.tolist()]


def _maintenance(logged: LoggedDay) -> list[Outage]:
    """From each take-out of a site or a module until it is put back, its site is forgotten, or the day's rows end."""
    since_s: dict[str, float] = {}
    found = []
    for event in logged.events:
        action, _, target = event.subject.partition(" ")
        if event.kind not in ("command", "standing") or not target:
            continue
        if action == "take-out":
            since_s.setdefault(target, event.time_s)
        elif action in ("put-back", "forget"):
            over = [name for name in since_s if target == (name.partition("/")[0] if action == "forget" else name)]
            found += [Outage(since_s.pop(name), event.time_s, name) for name in over]
    end_s = logged.steps.instants_s.item(-1) + logged.steps.step_s
    return found + [Outage(start_s, end_s, name) for name, start_s in since_s.items() if start_s < end_s]


def _outside(outage: Outage, others: list[Outage]) -> list[Outage]:
    """The parts of an outage that none of the others covers."""
    starts_s = [outage.start_s, *(max(other.end_s, outage.start_s) for other in others)]
    ends_s = [*(min(other.start_s, outage.end_s) for other in others), outage.end_s]
    return [
        Outage(start_s, end_s, outage.site) for start_s, end_s in zip(starts_s, ends_s, strict=True) if start_s < end_s
    ]
