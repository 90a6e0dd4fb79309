"""A --help that lists a command's options under headings, with the common ones first."""

from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import click

from regfleet.cli.link_options import Command
from regfleet.cli.setting_use import USES

_headings: WeakKeyDictionary[click.Parameter, str] = WeakKeyDictionary()


def under(heading: str, *decorators: Callable[[Command], Command]) -> Callable[[Command], Command]:
    """Apply decorators, and list the options that they add under a heading."""

    def decorate(command: Command) -> Command:
        earlier = len(getattr(command, "__click_params__", ()))
        for decorator in reversed(decorators):
            command = decorator(command)
        for option in vars(command)["__click_params__"][earlier:]:
            _headings.setdefault(option, heading)
        return command

    return decorate


class GroupedCommand(click.Command):
    """`common` names the options that come first, in their order. The settings come last."""

    def __init__(self, *arguments: Any, common: Sequence[str], **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self._common = common

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = {option.name: option for option in self.get_params(ctx)}
        groups = {"Common options": [options.pop(name) for name in self._common]}
        for option in options.values():
            groups.setdefault(_headings.get(option, "Other options"), []).append(option)
        tuning = {use.heading for use in USES.values()}
        for heading, members in sorted(groups.items(), key=lambda group: group[0] in tuning):
            if rows := [row for option in members if (row := option.get_help_record(ctx))]:
                with formatter.section(heading):
                    formatter.write_dl(rows)
