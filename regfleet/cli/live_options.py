"""The options of the services that run on a clock."""

import math
from collections.abc import Callable

import click

from regfleet.cli.link_options import Command


def finite(ctx: click.Context, param: click.Parameter, value: float | None) -> float | None:
    if value is not None and math.isnan(value):
        raise click.BadParameter("it must be a number.")
    return value


def speed_option(default: float | None, help: str) -> Callable[[Command], Command]:
    return click.option("--speed", type=click.FloatRange(0.01, 1000), default=default, callback=finite, help=help)


service_speed_option = speed_option(1.0, "Run this many times faster than real time, for rehearsals and tests.")
period_option = click.option(
    "--period-s",
    type=click.FloatRange(0.1, 60),
    default=2.0,
    show_default=True,
    callback=finite,
    help="The live signal's period. It must be the same for the aggregator and its agents.",
)
