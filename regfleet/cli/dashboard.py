"""`regfleet dashboard`."""

import contextlib
import signal
import time

import click

from common.bus.endpoint import Endpoint
from common.bus.topics import Topics
from regfleet.cli.link_options import link_options


@click.command()
@link_options()
@click.option("--host", default="127.0.0.1", show_default=True, help="The address to serve on. There is no login.")
@click.option("--port", type=click.IntRange(0, 65535), default=8080, show_default=True, help="0 takes a free one.")
def command(endpoint: Endpoint, topics: Topics, host: str, port: int) -> None:
    """Serve a read-only live page of a running fleet.

    It prints the page's address. Prometheus metrics are at /metrics.
    """
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.suppress(KeyboardInterrupt):
        from regfleet.dashboard import serving

        with serving(endpoint, topics, host, port) as url:
            click.echo(url)
            while True:
                time.sleep(1)
