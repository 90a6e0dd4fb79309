"""`--timezone`, which every file of a command shares."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

from common.markets.clock import Zone, parse_zone

Command = TypeVar("Command", bound=Callable[..., Any])
_KEY = "regfleet.timezone"


def timezone_option(command: Command) -> Command:
    """Adds the option unless the command has it already. `chosen_zone` reads it."""
    if any(option.name == "timezone" for option in getattr(command, "__click_params__", ())):
        return command
    return click.option(
        "--timezone",
        metavar="ZONE",
        expose_value=False,
        callback=_remember,
        help="The zone of times that name none, such as America/New_York, Europe/Berlin or UTC.",
    )(command)


def chosen_zone() -> Zone | None:
    """The running command's --timezone."""
    context = click.get_current_context(silent=True)
    return context.meta.get(_KEY) if context else None


def _remember(context: click.Context, _: click.Parameter, text: str | None) -> None:
    context.meta[_KEY] = None if text is None else parse_zone(text, "--timezone")
