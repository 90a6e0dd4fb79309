"""The options of every command that talks to a broker."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from common.bus.endpoint import parse_endpoint
from common.bus.topics import DEFAULT_PREFIX, Topics

Command = Callable[..., Any]
_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_BROKER_HELP = "mqtt://host:port or mqtts://host:port. Repeat it for each node of a cluster."
CREDENTIALS = ("ca_file", "cert_file", "key_file", "username", "password_file")


def link_options(required: bool = True) -> Callable[[Command], Command]:
    """Adds the options, and passes the command `endpoint` (None without --broker) and `topics` in their place."""

    def decorate(command: Command) -> Command:
        @click.option("--broker", required=required, multiple=True, metavar="URL", help=_BROKER_HELP)
        @click.option("--prefix", default=DEFAULT_PREFIX, show_default=True, help="The first level of every topic.")
        @click.option("--ca-file", type=_FILE, help="The authority that signed the broker's certificate.")
        @click.option("--cert-file", type=_FILE, help="This client's certificate.")
        @click.option("--key-file", type=_FILE, help="This client's private key.")
        @click.option("--username", help="User name at the broker.")
        @click.option("--password-file", type=_FILE, help="A file that holds the password. Or set REGFLEET_PASSWORD.")
        @functools.wraps(command)
        def wrapper(broker: tuple[str, ...], prefix: str, **options: Any) -> Any:
            credentials = {name: options.pop(name) for name in CREDENTIALS}
            endpoint = parse_endpoint(broker, **credentials) if broker else None
            return command(endpoint=endpoint, topics=Topics(prefix), **options)

        return wrapper

    return decorate
