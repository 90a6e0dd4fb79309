"""`regfleet check`: validate a fleet and its schedule, and print what was understood."""

import itertools
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import click

from common.battery.module import Module, ModuleEntry, law_of
from common.bus import wire
from common.errors import InputError
from common.files.problems import listing
from common.fleet.bid_check import LoadRange, check_bids, connection_warnings
from common.fleet.fleet import Fleet, Site
from common.fleet.fleet_file import BUILT_IN, FORMAT, load_fleet
from common.markets.bids import Bids
from common.markets.catalog import product_named
from common.markets.clock import DAY_S, format_instant
from common.markets.energy.basepoint import MIDDLE_SOC
from common.markets.schedule import Schedule
from common.markets.signal import DEFAULT_STEP_S
from regfleet.cli.schedule_option import schedule_option
from regfleet.cli.timezone_option import chosen_zone, timezone_option
from regfleet.simulation.distributed import MAX_SITES

_MOST_MODULES_SHOWN = 200
_UNCHECKED = "The schedule can be read. Name a fleet too, to check that it can hold these bids."
_COLUMNS = {
    "chemistry": "chemistry",
    "power_kw": "kW",
    "energy_kwh": "kWh",
    "current_a": "A",
    "efficiency": "efficiency",
    "cycle_life": "cycles",
    "soc": "SoC",
    "k0_v": "K0 V",
    "k1_v": "K1 V",
    "battery_ohm": "R_bat ohm",
    "fixed_loss_kw": "fixed kW",
    "aging_exponent": "exponent",
    "replacement_usd": "replace $",
}


@click.command()
@click.argument("fleet", required=False)
@click.option("--site", "sites", multiple=True, metavar="NAME", help="Check only this site's modules. Repeatable.")
@click.option("--json", "as_json", is_flag=True, help="Print every value of every module, and the settings.")
@click.option("--product", metavar="NAME", help="Check the bid as this product.  [default: the fleet file's]")
@click.option("--bid-kw", type=float, help="Check this bid.  [default: the fleet file's]")
@schedule_option
@timezone_option
def command(
    fleet: str | None,
    sites: tuple[str, ...],
    as_json: bool,
    product: str | None,
    bid_kw: float | None,
    schedule: Path | None,
) -> None:
    """Validate a fleet and its bids as simulate would, and print what was understood.

    FLEET is a file, or the built-in five-sites or m5bat. With --schedule, it prints the periods, not the modules.
    """
    if schedule and bid_kw is not None:
        raise InputError("--schedule gives the bid, so it cannot go with --bid-kw.")
    if fleet is None and not schedule:
        raise InputError("Name a fleet file, a built-in fleet or a --schedule to check.")
    loaded = load_fleet(fleet or BUILT_IN[0], only_sites=sites or None, strict=True).changed(bid_kw, product=product)
    shown = [loaded.site(name) for name in dict.fromkeys(sites)] or list(loaded.sites)
    _check_register_maps(shown)
    bids = None
    if schedule:
        from regfleet.readers.schedule import read_bids

        bids = read_bids(schedule, loaded.settings.product, chosen_zone())
        if not as_json:
            click.echo(_period_table(bids) + "\n")
    for note in [*(bids.notes if bids else ()), *_limits_of_simulate(loaded, bids)]:
        click.echo(f"Note: {note}", err=True)
    if fleet is None and bids:
        click.echo(json.dumps({"schedule": _periods(bids)}, indent=1) if as_json else _UNCHECKED)
        return
    _check_rules(loaded, bids)
    if as_json:
        top = {"format": FORMAT, "bid_kw": loaded.bid_kw, **loaded.settings.model_dump()}
        if loaded.settings.model == "paper":
            # That model has no calendar wear to choose a lower target by.
            top["target_soc"] = loaded.settings.target_soc or MIDDLE_SOC
        top |= {"schedule": _periods(bids)} if bids else {}
        click.echo(json.dumps(top | {"sites": [_site_values(site) for site in shown]}, indent=1))
        return
    modules = sum(len(site.modules) for site in shown)
    for site in shown:
        click.echo(_site_line(site))
        if site.modules and not bids and (modules <= _MOST_MODULES_SHOWN or sites):
            click.echo(_module_table(site.modules, loaded.settings.model) + "\n")
    if modules > _MOST_MODULES_SHOWN and not sites and not bids:
        click.echo("--site NAME lists a site's modules.\n")
    if changed := loaded.settings.model_dump(exclude_defaults=True):
        click.echo("Settings: " + ", ".join(f"{name} = {json.dumps(value)}" for name, value in changed.items()))
    bid = f"The largest bid is {max(each.bid_kw for each in bids.periods):,.10g} kW." if bids else _bid_line(loaded)
    click.echo(f"{loaded.name} is valid: {count(len(shown), 'site')}, {count(modules, 'module')}. {bid}")


def _check_rules(fleet: Fleet, bids: Bids | None) -> None:
    """Those by which `simulate` refuses a fleet, whatever its signal."""
    schedule = Schedule(bids.periods) if bids else Schedule.constant(fleet.bid_kw or 0.0, fleet.settings.product)
    loads = _read_loads(fleet)
    check_bids(fleet, schedule, loads)
    for warning in connection_warnings(fleet, schedule, loads):
        click.echo(f"Warning: {warning}", err=True)
    for site in fleet.sites:
        wire.require_fit(site)
    largest = max(fleet.sites, key=lambda site: len(site.modules))
    if fleet.settings.solver != "builtin" and largest.modules:
        from bess_agent.lock_step import warm_up

        warm_up(largest, fleet.settings, DEFAULT_STEP_S)


def _read_loads(fleet: Fleet) -> dict[str, LoadRange]:
    """With neither a file nor a meter, a site can only be simulated, and then it has no load."""
    ranges = {site.name: LoadRange(0.0, 0.0) for site in fleet.sites if not site.connection_meter}
    for site in fleet.sites:
        if site.load and site.modules:
            from regfleet.simulation.loads import load_of

            profile = load_of(site, chosen_zone())
            least_kw, most_kw = ranges[site.name] = LoadRange.of(profile.load_kw)
            rows = f"{count(len(profile.load_kw), 'row')} {profile.coverage()}"
            for note in (f"{rows}, between {least_kw:,.10g} and {most_kw:,.10g} kW.", *profile.notes):
                click.echo(f"Note: The load of {site.name}: {note}", err=True)
    return ranges


def _limits_of_simulate(fleet: Fleet, bids: Bids | None) -> Iterator[str]:
    """What a run may still be refused for, and what could not be checked."""
    names = Schedule(bids.periods).products if bids else [fleet.settings.product]
    on_frequency = {product_named(name, fleet.settings).curve is not None for name in names}
    if len(on_frequency) > 1:
        yield "The products follow both a signal and the frequency. An aggregator can serve that, but not simulate."
    if True in on_frequency and not all(site.modules for site in fleet.sites):
        yield "The rules on power and energy were not checked, since that takes every site's modules."
    if bids and bids.zone is None:
        yield "The times name no zone, so they go by the signal's clock. A live run needs --timezone."
    if len(fleet.sites) > MAX_SITES:
        yield f"With more than {MAX_SITES} sites, simulate needs --in-process."


def _periods(bids: Bids) -> list[dict[str, Any]]:
    """`end` is None for a period that has none."""
    times = [format_instant(period.start_s, bids.zone, bids.dated) for period in bids.periods]
    last = None if bids.dated else "24:00:00" if bids.periods[0].start_s % DAY_S == 0 else times[0]
    return [
        {"start": start, "end": end, "bid_kw": period.bid_kw, "product": period.product}
        for period, (start, end) in zip(bids.periods, itertools.pairwise([*times, last]), strict=True)
    ]


def _period_table(bids: Bids) -> str:
    rows = [["from", "to", "bid kW", "product"]]
    for each in _periods(bids):
        sold = each["product"] if each["bid_kw"] else "-"
        rows.append([each["start"], each["end"] or "no end", f"{each['bid_kw']:,.10g}", sold])
    clock = ", every day" * (not bids.dated) + f", in {bids.zone}" * bool(bids.zone)
    return f"{bids.source}: {count(len(bids.periods), 'period')}{clock}.\n{_aligned(rows)}"


def _check_register_maps(sites: Sequence[Site]) -> None:
    from bess_agent.drivers.wiring import map_problems

    if problems := map_problems(sites):
        raise InputError(listing(problems))


def _site_values(site: Site) -> dict[str, Any]:
    modules = [{name: getattr(module, name) for name in ModuleEntry.model_fields} for module in site.modules]
    meters = [meter.model_dump() for meter in site.meters]
    for module in modules:
        module["battery"] = module["battery"] and module["battery"].model_dump()
    return {
        "name": site.name,
        "modules": modules,
        "meters": meters,
        "connection_meter": site.connection_meter and site.connection_meter.model_dump(),
        **{name: getattr(site, name) for name in ("max_power_kw", "max_import_kw", "max_export_kw", "load")},
    }


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _power_kw(site: Site) -> float:
    """Rated power, under the caps on modules and site."""
    caps_kw = (m.power_kw if m.max_power_kw is None else min(m.power_kw, m.max_power_kw) for m in site.modules)
    return min(sum(caps_kw), site.max_power_kw or float("inf"))


def _site_line(site: Site) -> str:
    if not site.modules:
        return f"Site {site.name}: no modules, which is enough only for the aggregator."
    energy_kwh = sum(module.energy_kwh for module in site.modules)
    usable_kwh = sum(m.energy_kwh * m.state_of_health * (m.soc_max - m.soc_min) for m in site.modules)
    line = (
        f"Site {site.name}: {count(len(site.modules), 'module')}, {_power_kw(site):,.0f} kW, "
        f"{energy_kwh:,.0f} kWh of which {usable_kwh:,.0f} usable."
    )
    for way, limit_kw in (("import", site.max_import_kw), ("export", site.max_export_kw)):
        line += "" if limit_kw is None else f" Its connection may {way} {limit_kw:,.10g} kW."
    if site.meters:
        line += f" Frequency meters: {', '.join(meter.name for meter in site.meters)}."
    if outside := [module.name for module in site.modules if not module.soc_min <= module.soc <= module.soc_max]:
        line += f" Starting outside their SoC limits: {', '.join(outside[:5])}{', …' * (len(outside) > 5)}."
    return line


def _bid_line(fleet: Fleet) -> str:
    if fleet.bid_kw is None:
        return "It has no bid_kw, so a run needs --bid-kw."
    power_kw = sum(map(_power_kw, fleet.sites))
    if not (power_kw and all(site.modules for site in fleet.sites)):
        return f"The bid is {fleet.bid_kw:,.10g} kW."
    line = f"The bid of {fleet.bid_kw:,.10g} kW is {fleet.bid_kw / power_kw:.0%} of its power"
    return line + (", so it cannot follow a full signal." if fleet.bid_kw > power_kw else ".")


def _module_table(modules: Sequence[Module], model: str) -> str:
    rows = [["module", *_COLUMNS.values()]]
    for module in modules:
        values = {name: getattr(module, name) for name in _COLUMNS}
        values["aging_exponent"] = law_of(module, model).aging_exponent
        rows.append([module.name, *map(_cell, values.values())])
    return _aligned(rows)


def _aligned(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  " + "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows)


def _cell(value: str | float) -> str:
    return value if isinstance(value, str) else f"{value:.0f}" if value >= 1000 else f"{value:.4g}"
