"""The `regfleet` command. Each subcommand is the `command` of one module here, imported only when it is used."""

import importlib
import logging
import os
import sys
from typing import Any

import click

from common.errors import InputError, RegfleetError

_COMMANDS = (
    "simulate",
    "compare",
    "size",
    "init",
    "check",
    "signal",
    "score",
    "report",
    "aggregator",
    "ctl",
    "agent",
    "broker",
    "dashboard",
    "certs",
    "maps",
    "probe",
    "sunspec-sim",
)


def _variable(*words: str) -> str:
    return "_".join(("regfleet", *words)).replace("-", "_").upper()


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        command: click.Command = importlib.import_module(f"{__name__}.{cmd_name.replace('-', '_')}").command
        for option in command.params:
            if isinstance(option, click.Option):
                flag = option.opts[0].lstrip("-")
                option.envvar = [_variable(cmd_name, flag), _variable(flag)]
        return command

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except RegfleetError as error:
            click.echo(str(error), err=True)
            ctx.exit(2 if isinstance(error, InputError) else 1)
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            ctx.exit(130)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="regfleet")
def main() -> None:
    """Control a battery fleet that sells fast frequency regulation.

    Every option can also come from the environment: --bid-kw from REGFLEET_BID_KW, or for one command only from
    REGFLEET_SIMULATE_BID_KW.
    """
    # The matrices here are tiny, and BLAS threads would only take cores from the other processes.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    logging.basicConfig(stream=sys.stderr, level=logging.WARNING, format="%(asctime)s %(levelname)s %(message)s")
    for package in ("aggregator", "bess_agent", "common", "regfleet"):
        logging.getLogger(package).setLevel(logging.INFO)
