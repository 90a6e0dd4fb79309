"""Options that take a built-in name, or that of an installed plug-in."""

from collections.abc import Sequence
from typing import Any

import click

from common.files.problems import quoted
from common.fleet import plugins
from common.fleet.settings import STRATEGIES


class PluginChoice(click.ParamType):  # type: ignore[type-arg,unused-ignore]
    name = "name"

    def __init__(self, kind: plugins.Kind, built_in: Sequence[str]) -> None:
        self._kind, self._built_in = kind, built_in

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str:
        return f"[{'|'.join([*self._built_in, *plugins.installed(self._kind)])}]"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        name = str(value).lower() if str(value).lower() in self._built_in else str(value)
        if why := plugins.why_unknown(self._kind, name, self._built_in):
            self.fail(f"it is {quoted(name)}, but {why}", param, ctx)
        return name


STRATEGY = PluginChoice("strategies", STRATEGIES)
plant_option = click.option(
    "--plant",
    "--device",
    "plant",
    type=PluginChoice("devices", ("ideal", "realistic")),
    default="ideal",
    show_default=True,
    help="The simulated batteries: the controller's own model, slow and unequal inverters with imperfect meters, "
    "or a plug-in's.",
)
