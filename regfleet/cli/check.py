"""`regfleet check`: validate a fleet and print what was derived."""

import json
from collections.abc import Sequence
from typing import Any

import click

from common.battery.module import Module, ModuleEntry, law_of
from common.errors import InputError
from common.files.problems import listing
from common.fleet.fleet import Fleet, Site
from common.fleet.fleet_file import FORMAT, load_fleet
from common.markets.energy.basepoint import MIDDLE_SOC

_MOST_MODULES_SHOWN = 200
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
@click.argument("fleet")
@click.option("--site", "sites", multiple=True, metavar="NAME", help="Check only this site's modules. Repeatable.")
@click.option("--json", "as_json", is_flag=True, help="Print every value of every module, and the settings.")
def command(fleet: str, sites: tuple[str, ...], as_json: bool) -> None:
    """Validate a fleet and print what was derived.

    FLEET is a file, or the built-in five-sites or m5bat.
    """
    loaded = load_fleet(fleet, only_sites=sites or None, strict=True)
    shown = [loaded.site(name) for name in dict.fromkeys(sites)] or list(loaded.sites)
    _check_register_maps(shown)
    if as_json:
        top = {"format": FORMAT, "bid_kw": loaded.bid_kw, **loaded.settings.model_dump()}
        if loaded.settings.model == "paper":
            # That model has no calendar wear to choose a lower target by.
            top["target_soc"] = loaded.settings.target_soc or MIDDLE_SOC
        click.echo(json.dumps(top | {"sites": [_site_values(site) for site in shown]}, indent=1))
        return
    modules = sum(len(site.modules) for site in shown)
    for site in shown:
        click.echo(_site_line(site))
        if site.modules and (modules <= _MOST_MODULES_SHOWN or sites):
            click.echo(_module_table(site.modules, loaded.settings.model) + "\n")
    if modules > _MOST_MODULES_SHOWN and not sites:
        click.echo("--site NAME lists a site's modules.\n")
    if changed := loaded.settings.model_dump(exclude_defaults=True):
        click.echo("Settings: " + ", ".join(f"{name} = {json.dumps(value)}" for name, value in changed.items()))
    click.echo(f"{loaded.name} is valid: {count(len(shown), 'site')}, {count(modules, 'module')}. {_bid_line(loaded)}")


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
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  " + "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows)


def _cell(value: str | float) -> str:
    return value if isinstance(value, str) else f"{value:.0f}" if value >= 1000 else f"{value:.4g}"
