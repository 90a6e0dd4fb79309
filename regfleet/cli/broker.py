"""`regfleet broker`."""

import logging
import time

import click

from common.bus.endpoint import is_loopback
from common.bus.process import Stop
from regfleet.hosting.broker import Kind, running_broker

log = logging.getLogger(__name__)

kind_option = click.option(
    "--broker-kind",
    type=click.Choice(["auto", "mosquitto", "embedded"]),
    default="auto",
    show_default=True,
    help="The broker to start. auto is Mosquitto where it is installed.",
)


@click.command("broker")
@click.option("--port", type=click.IntRange(0, 65535), default=1883, show_default=True, help="0 takes a free port.")
@click.option("--host", default="127.0.0.1", show_default=True, help="The address to listen on.")
@kind_option
def command(port: int, host: str, broker_kind: Kind) -> None:
    """Run a broker for rehearsals, and print its URL. It has no TLS and no access control."""
    stop = Stop()
    with running_broker(broker_kind, host, port) as broker:
        if not is_loopback(host):
            log.warning("Anyone who can reach %s can command the fleet. For real use see docs/security.md.", host)
        log.info("The %s broker is running. Ctrl-C stops it.", broker.kind)
        click.echo(broker.endpoint)
        while not stop:
            broker.check()
            time.sleep(0.1)
