"""The stretches of a live day in which the fleet, or a part of it, was not seen to deliver."""

from typing import Any

from common.markets.clock import day_bounds_s
from regfleet.readers.steps.day import LoggedDay, Outage
from regfleet.readers.steps.live_log import LiveLog

_WORDS = {
    "no_steps": "the aggregator logged no steps",
    "paused": "the fleet was paused",
    "no_frequency": "no site measured the frequency, so what was due is unknown",
    "no_signal": "no signal arrived, so what was due is unknown",
    "not_heard": "was not heard",
    "maintenance": "was out for maintenance",
}


def outages(log: LiveLog, logged: LoggedDay) -> list[dict[str, Any]]:
    """In order of time, as a day's summary lists them."""
    maintenance = _maintenance(logged)
    found = [(each, "maintenance") for each in maintenance]
    for cause, chosen in (
        ("paused", logged.paused),
        ("no_frequency", logged.no_frequency & ~logged.paused),
        ("no_signal", logged.no_signal & ~logged.paused),
    ):
        found += [(each, cause) for each in logged.stretches(chosen)]
    skipped = [Outage(left_s, arrived_s, "") for left_s, arrived_s in logged.clock_steps if arrived_s > left_s]
    for outage in (*_unlogged_ends(log, logged), *logged.outages):
        parts = _outside(outage, [each for each in (*maintenance, *skipped) if each.site == outage.site])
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
    """The parts of an outage that none of the others covers. Those are in order, and do not overlap."""
    starts_s = [outage.start_s, *(max(other.end_s, outage.start_s) for other in others)]
    ends_s = [*(min(other.start_s, outage.end_s) for other in others), outage.end_s]
    return [
        Outage(start_s, end_s, outage.site) for start_s, end_s in zip(starts_s, ends_s, strict=True) if start_s < end_s
    ]
