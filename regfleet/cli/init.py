"""`regfleet init`: write a fleet file to start from."""

import json
import os
import re
import unicodedata
from pathlib import Path

import click

from common.battery.module import CHEMISTRIES, ModuleEntry
from common.errors import InputError
from common.files.text import tidy
from common.files.toml_file import parse_toml
from common.fleet.fleet_file import FORMAT, RESERVED_NAMES, parse_fleet
from common.fleet.module_table import read_module_tables, site_key
from common.fleet.settings import Settings
from regfleet.cli.check import count

# What the reference fleets bid, roughly, as a share of their rated power.
_BID_SHARE = 0.6
_EXAMPLE_SITES = """
[[sites]]
name = "north"  # Letters, digits, _ and -.
# max_power_kw = 250  # A cap on the whole site, such as its grid connection.
# meters = [{{ name = "grid", modbus_host = "192.0.2.20" }}]  # For frequency, if the units do not measure it.
# These modules are examples. Give each of yours its datasheet's values:
#   chemistry   {chemistries}
#   power_kw    rated power
#   energy_kwh  capacity
#   current_a   the DC current limit
#   efficiency  one way, discharging at that current, as a fraction
#   cycle_life  full cycles until it is replaced
#   soc         state of charge at the start, as a fraction
# voltage_v may stand for current_a, and round_trip_efficiency for efficiency.
# Or keep them in a spreadsheet with those headings, and write: modules = "north.csv"
modules = [
  {{ name = "lfp1", chemistry = "lfp", power_kw = 100, energy_kwh = 150, current_a = 130, efficiency = 0.955, cycle_life = 5000, soc = 0.45 }},
  {{ name = "lfp2", chemistry = "lfp", power_kw = 100, energy_kwh = 135, current_a = 130, efficiency = 0.945, cycle_life = 4000, soc = 0.55 }},
  {{ name = "lto1", chemistry = "lto", power_kw = 100, energy_kwh = 50, current_a = 140, efficiency = 0.945, cycle_life = 12000, soc = 0.5 }},
]

[[sites]]
name = "south"
# Values that this site's modules share.
defaults = {{ chemistry = "nmc", power_kw = 100, current_a = 140, efficiency = 0.96, cycle_life = 2800 }}
modules = [
  {{ name = "nmc1", energy_kwh = 125, soc = 0.5 }},
  {{ name = "nmc2", energy_kwh = 110, soc = 0.6, cycle_life = 2200 }},
]
"""  # noqa: E501


@click.command()
@click.argument("file", default="fleet.toml", type=click.Path(dir_okay=False, path_type=Path))
@click.option(
    "--modules",
    "tables",
    multiple=True,
    type=click.Path(path_type=Path),
    metavar="TABLE",
    help="A CSV file or workbook of modules. Each file, sheet or name in a site column becomes a site. Repeatable.",
)
@click.option("--overwrite", is_flag=True, help="Replace FILE if it exists.")
def command(file: Path, tables: tuple[Path, ...], overwrite: bool) -> None:
    """Write a commented fleet file to start from.

    FILE is fleet.toml unless you name another.
    """
    if file.suffix.lower() in (".csv", ".xlsx", ".xls") or any(file.resolve() == table.resolve() for table in tables):
        raise InputError(f"{file}: FILE is the TOML file to write. Give a module table with --modules.")
    sites = _table_sites(tables, file.parent) if tables else _EXAMPLE_SITES.format(chemistries=", ".join(CHEMISTRIES))
    problems = None
    try:
        fleet = parse_fleet(parse_toml(sites, str(file)), str(file), folder=file.parent, strict=True)
        power_kw = [sum(module.power_kw for module in site.modules) for site in fleet.sites]
        bid = f"bid_kw = {float(f'{_BID_SHARE * sum(power_kw):.2g}'):.10g}"
    except InputError as error:
        # The file is still needed: a column that the table lacks is mended under its [defaults].
        problems, bid = error, "# bid_kw = 1000"
    try:
        with file.open("w" if overwrite else "x", encoding="utf-8") as out:
            out.write(_top(bid) + sites)
    except FileExistsError:
        raise InputError(f"{file} exists. Name another file, or give --overwrite.") from None
    except OSError as error:
        raise InputError(f"{file}: cannot write it: {error.strerror}.") from None
    if problems:
        raise InputError(f"{problems}\nWrote {file}, without a bid. Mend the above, then run: regfleet check {file}")
    modules = sum(len(site.modules) for site in fleet.sites)
    click.echo(f"Wrote {file}: {count(modules, 'module')} at {count(len(fleet.sites), 'site')}, {bid}.")
    click.echo(f"Next: regfleet check {file}, then regfleet simulate --fleet {file}")


def _top(bid: str) -> str:
    lines = [
        "# A regfleet fleet. `regfleet check FILE` validates it and shows what is derived from it.",
        f"format = {FORMAT}",
        "",
        f"# The power that a signal of 1 asks for. {_BID_SHARE:.0%} of rated power is a start; see `regfleet size`.",
        bid,
        "",
        "# Settings, at their defaults. Each is a command-line option too. Keep them above the first [heading].",
    ]
    defaults = Settings.model_validate({})
    examples = {"split": defaults.site_split, "learn": defaults.learns, "target_soc": 0.5}
    for name, field in Settings.model_fields.items():
        # TOML has no word for a setting that is left to follow from the others.
        value, remark = (examples[name], " (an example)") if field.default is None else (field.default, "")
        lines.append(f"{f'# {name} = {json.dumps(value)}':<39} # {field.description}{remark}")
    lines += [
        "",
        "# Values for every module that does not give its own. Any field of a module can stand here.",
        "[defaults]",
    ]
    lines += [f"# {name} = {ModuleEntry.model_fields[name].default}" for name in ("soc_min", "soc_max", "min_power_kw")]
    return "\n".join(lines) + "\n"


def _table_sites(paths: tuple[Path, ...], folder: Path) -> str:
    text = ""
    for path in paths:
        tables = read_module_tables(path, str(path))
        named = [row.site or table.sheet for table in tables for row in table.rows if row.site or len(tables) > 1]
        try:
            relative = Path(os.path.relpath(path.parent.resolve() / path.name, folder.resolve()))
        except ValueError:  # On another Windows drive.
            relative = path.resolve()
        sites = {site_key(name): name for name in reversed(named)}
        for name in dict.fromkeys(sites[site_key(name)] for name in named) or [path.stem]:
            modules = json.dumps(tidy(relative.as_posix()), ensure_ascii=False)
            text += f'\n[[sites]]\nname = "{_site_name(name)}"\nmodules = {modules}\n'
    return text


def _site_name(name: str) -> str:
    plain = "".join(letter for letter in unicodedata.normalize("NFKD", name) if not unicodedata.combining(letter))
    plain = re.sub(r"[^A-Za-z0-9_-]+", "-", plain).strip("-")[:64] or "site"
    return f"{plain}_" if plain in RESERVED_NAMES else plain
