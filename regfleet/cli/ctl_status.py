"""What `regfleet ctl status` prints."""

import time
from collections.abc import Iterator

from rich.console import Console
from rich.text import Text

from aggregator.records.events import printable
from common.bus.messages import FleetTelemetry, Headroom
from common.bus.reasons import explain
from regfleet.cli.printing import figure_table, print_sentences, print_table

_MOST_SITES = 40


def print_status(step: FleetTelemetry) -> None:
    console = Console()
    console.print(
        "\n".join(map(printable, _headlines(step))), markup=False, emoji=False, highlight=False, soft_wrap=True
    )
    table = figure_table("Site", "Setpoint kW", "Power kW")
    table.add_column("State", no_wrap=True)
    worst_first = sorted(step.sites.items(), key=lambda item: item[1].health == "ok" and not item[1].reasons)
    for name, site in worst_first[:_MOST_SITES]:
        state = "out for maintenance" if name in step.out else "; ".join([site.health, *map(explain, site.reasons)])
        power = f"{round(site.power_kw):,}" + " (estimate)" * (site.estimated and bool(site.power_kw))
        table.add_row(Text(printable(name)), f"{round(site.setpoint_kw):,}", power, Text(printable(state)))
    print_table(console, table)
    print_sentences(console, map(printable, _remarks(step)))


def _headlines(step: FleetTelemetry) -> Iterator[str]:
    yield f"{step.time}{f' ({step.zone})' * bool(step.zone)}: {'PAUSED' if step.paused else 'running'}"
    yield f"Bid: {step.bid_kw:,.10g} kW of {step.product or 'regd'}" + ", by command" * step.bid_by_command
    if coming := step.schedule[1:2]:
        yield f"Next: {coming[0].bid_kw:,.10g} kW of {coming[0].product} from {coming[0].time}"
    figures = [f"target {round(step.target_kw):,} kW", f"basepoint {round(step.basepoint_kw):,} kW"]
    figures += [f"{step.frequency_hz:.3f} Hz"] if step.frequency_hz else []
    figures += [f"SoC {step.soc:.0%}"] if step.soc is not None else []
    figures += [f"score {step.score:.3f} over the last hour"] if step.score is not None else []
    yield f"Delivering {round(step.delivered_kw):,} kW: {', '.join(figures)}"
    for way, room in (("discharge", step.discharge), ("charge", step.charge)):
        if room:
            yield f"Can {way}: {_room(room)}"


def _room(room: Headroom) -> str:
    text = f"{room.power_kw:,.0f} kW at most, {room.firm_kw:,.0f} kW for {room.needed_minutes:.3g} min"
    if not room.needed_kw:
        return text
    if room.firm_kw < room.needed_kw:
        return f"{text}. SHORT of the {room.needed_kw:,.0f} kW that the coming bid needs"
    return f"{text}, and the coming {room.needed_kw:,.0f} kW for {room.minutes:,.0f} min"


def _remarks(step: FleetTelemetry) -> Iterator[str]:
    if len(step.sites) > _MOST_SITES:
        yield f"And {len(step.sites) - _MOST_SITES:,} more sites, which --json lists."
    if step.out:
        yield f"Out for maintenance: {', '.join(step.out)}."
    if step.forgotten:
        yield f"Forgotten: {', '.join(step.forgotten)}."
    for trade in step.trades[:4]:
        way = "selling" if trade.power_kw > 0 else "buying"
        yield f"Trade: {way} {abs(trade.power_kw):,.0f} kW for {trade.duration_s / 60:.3g} min from {trade.time}."
    for reason in step.reasons:
        yield f"Note: {explain(reason)}."
    if step.certificates_expire_s:
        name, at_s = min(step.certificates_expire_s.items(), key=lambda item: item[1])
        yield f"The first certificate to expire is that of {name}, on {time.strftime('%F', time.gmtime(at_s))}."
    if step.synthetic:
        yield "The signal is synthetic."
