"""The options that choose a fleet and change its settings."""

import functools
from collections.abc import Callable, Collection
from typing import Any, Literal, get_args, get_origin

import click

from common.fleet.fleet_file import load_fleet
from common.fleet.settings import Settings
from regfleet.cli.help_groups import under
from regfleet.cli.link_options import Command
from regfleet.cli.plugin_choice import STRATEGY
from regfleet.cli.setting_use import USES, Process


def setting_option(name: str, hidden: bool = False) -> Callable[[Command], Command]:
    field = Settings.model_fields[name]
    flag, kind = "--" + name.replace("_", "-"), field.annotation
    default = {None: "", True: "  [default: on]", False: "  [default: off]"}
    text = f"{field.description}"
    text += default[field.default] if field.default is None or kind is bool else f"  [default: {field.default}]"
    if kind in (bool, bool | None):
        return click.option(f"{flag}/--no-{flag[2:]}", default=None, help=text, hidden=hidden)
    choices = next((get_args(part) for part in (kind, *get_args(kind)) if get_origin(part) is Literal), None)
    kind = float if kind == float | None else kind
    parsed = STRATEGY if name == "strategy" else click.Choice(choices, case_sensitive=False) if choices else kind
    return click.option(flag, type=parsed, help=text, hidden=hidden)


def run_options(
    without: Collection[str] = (),
    only_sites: Callable[[dict[str, Any]], Collection[str]] | None = None,
    process: Process = "simulation",
) -> Callable[[Command], Command]:
    """Adds --fleet, --bid-kw and an option for each setting, and passes the command `fleet` in their place.

    `without` names settings (or `bid_kw`) to leave out. `only_sites` picks, from the command's other options, the
    sites whose modules it needs. Settings that `process` does not use are accepted, but --help leaves them out.
    """
    names = [name for name in USES if name not in without]

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def wrapper(fleet: str, bid_kw: float | None = None, **options: Any) -> Any:
            settings = {name: options.pop(name) for name in names}
            loaded = load_fleet(fleet, only_sites=only_sites(options) if only_sites else None)
            return command(fleet=loaded.changed(bid_kw, **settings), **options)

        options: list[Callable[[Command], Command]] = [
            click.option(
                "--fleet",
                default="five-sites",
                show_default=True,
                metavar="NAME|FILE",
                help="A fleet file, or the built-in five-sites or m5bat. The options below override its settings.",
            )
        ]
        if "bid_kw" not in without:
            options.append(click.option("--bid-kw", type=float, help="The power that a signal of 1 asks for."))
        for name in names:
            options.append(under(USES[name].heading, setting_option(name, hidden=process not in USES[name].processes)))
        result: Command = wrapper
        for option in reversed(options):
            result = option(result)
        return result

    return decorate
