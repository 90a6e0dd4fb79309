"""What `regfleet ctl status` prints."""

import time
from collections.abc import Iterator

from rich.console import Console
from rich.text import Text

from aggregator.records.events import printable
from aggregator.status.hold import headrooms, hold_sentence, lasting
from aggregator.status.levels import AT_RISK, DELIVERING, NOT_DELIVERING, in_words
from aggregator.status.sites import NOT_STOPPED
from aggregator.status.supervisor import Supervisor, some
from common.bus.messages import FleetTelemetry, Headroom, SiteView
from common.bus.reasons import explain
from common.fleet.connection import by_site
from regfleet.cli.printing import figure_table, print_sentences, print_table

_MOST_SITES = 40
_STYLES = {DELIVERING: "bold green", AT_RISK: "bold black on yellow", NOT_DELIVERING: "bold white on red"}


def print_status(step: FleetTelemetry) -> None:
    console, remarks = Console(), list(_remarks(step))
    no_soc = "unknown" if step.status else "-"
    if not step.status:
        Supervisor().assess(step, {}, step.period_s)
        remarks.append("The aggregator is of an earlier release, so the miss is not judged. The dashboard does that.")
    level = Text(printable(in_words(step.status).upper()), _STYLES.get(step.status, "bold"))
    console.print(Text.assemble(printable(_when(step)), level), soft_wrap=True)
    console.print(Text("\n".join(map(printable, _headlines(step)))), soft_wrap=True)
    table = figure_table("Site", "Setpoint kW", "Power kW", "SoC")
    table.add_column("State", no_wrap=True)
    worst_first = sorted(step.sites.items(), key=lambda item: item[1].health == "ok" and not item[1].reasons)
    for name, site in worst_first[:_MOST_SITES]:
        state, soc = _state(site, name in step.out), no_soc if site.soc is None else f"{site.soc:.0%}"
        power = f"{round(site.power_kw):,}" + " (estimate)" * (site.estimated and bool(site.power_kw))
        table.add_row(Text(printable(name)), f"{round(site.setpoint_kw):,}", power, soc, Text(printable(state)))
    print_table(console, table)
    print_sentences(console, map(printable, remarks))


def _when(step: FleetTelemetry) -> str:
    return f"{step.time}{f' ({step.zone})' * bool(step.zone)}: {'PAUSED' if step.paused else 'running'}, "


def _state(site: SiteView, out: bool) -> str:
    if out:
        words = ["out for maintenance", *[explain(NOT_STOPPED)] * (NOT_STOPPED in site.reasons)]
    else:
        words = [site.health, *map(explain, site.reasons)]
    if site.import_kw is not None:
        words.append(f"connection {'exports' if site.import_kw < 0 else 'imports'} {abs(site.import_kw):,.0f} kW")
    return "; ".join(words + ["simulated"] * site.simulated)


def _headlines(step: FleetTelemetry) -> Iterator[str]:
    if held := hold_sentence(step):
        yield held
    yield from (f"- {problem.text}" for problem in step.problems)
    if simulated := [name for name, site in step.sites.items() if site.simulated]:
        yield f"Simulated batteries. No real power flows at {some(simulated)}."
    yield ""
    yield f"Bid: {step.bid_kw:,.10g} kW of {step.product or 'regd'}" + ", by command" * step.bid_by_command
    if coming := step.schedule[1:2]:
        yield f"Next: {coming[0].bid_kw:,.10g} kW of {coming[0].product} from {coming[0].time}"
    due = "unknown" if step.due_kw is None else f"{round(step.due_kw):,} kW"
    figures = [f"due {due}", f"basepoint {round(step.basepoint_kw):,} kW"]
    figures += [f"{step.frequency_hz:.3f} Hz"] if step.frequency_hz else []
    figures += [f"SoC {step.soc:.0%}"] if step.soc is not None else ["SoC unknown"]
    figures += [f"score {step.score:.3f} over the last hour"] if step.score is not None else []
    yield f"Power {round(step.delivered_kw):,} kW: {', '.join(figures)}"
    for way, room in headrooms(step).items():
        yield f"Can {way}: {_room(room)}"


def _room(room: Headroom) -> str:
    text = f"{room.power_kw:,.0f} kW at most, {room.firm_kw:,.0f} kW for {lasting(60 * room.needed_minutes)}"
    if not room.needed_kw:
        return text
    if room.firm_kw < room.needed_kw:
        return f"{text}. SHORT of the {room.needed_kw:,.0f} kW that the coming bid needs"
    return f"{text}, and the coming {room.needed_kw:,.0f} kW for {lasting(60 * room.minutes)}"


def _remarks(step: FleetTelemetry) -> Iterator[str]:
    if len(step.sites) > _MOST_SITES:
        yield f"And {len(step.sites) - _MOST_SITES:,} more sites, which --json lists."
    if step.out:
        yield f"Out for maintenance: {', '.join(step.out)}."
    limited = list(by_site(step.max_import_kw, step.max_export_kw).items())
    for name, limits in limited[:_MOST_SITES]:
        yield f"Limit by order: {name} may {limits.in_words()} at most."
    if len(limited) > _MOST_SITES:
        yield f"And {len(limited) - _MOST_SITES:,} more limits, which --json lists."
    if step.forgotten:
        yield f"Forgotten: {', '.join(step.forgotten)}."
    for trade in step.trades[:4]:
        way = "selling" if trade.power_kw > 0 else "buying"
        yield f"Trade: {way} {abs(trade.power_kw):,.0f} kW for {trade.duration_s / 60:.3g} min from {trade.time}."
    if step.certificates_expire_s:
        name, at_s = min(step.certificates_expire_s.items(), key=lambda item: item[1])
        yield f"The first certificate to expire is that of {name}, on {time.strftime('%F', time.gmtime(at_s))}."
    if step.synthetic:
        yield "The signal is synthetic."
