"""`regfleet certs`."""

from pathlib import Path

import click


@click.command("certs")
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.option(
    "--broker-host",
    multiple=True,
    metavar="HOST",
    help="A name or IP address by which clients reach the broker. Needed the first time. May be repeated.",
)
@click.option("--fleet", metavar="NAME|FILE", help="Make a certificate for each site of this fleet.")
@click.option("--site", multiple=True, metavar="NAME", help="Make a certificate for this site. May be repeated.")
@click.option(
    "--replace",
    multiple=True,
    metavar="NAME",
    help="Give this site or role a new key, and revoke its old certificate. May be repeated.",
)
@click.option(
    "--days", type=click.IntRange(1, 7300), default=1825, show_default=True, help="How long a new certificate lasts."
)
@click.option(
    "--nats", is_flag=True, help="Also write what the nodes of a NATS cluster need. Later runs keep it current."
)
def command(
    folder: Path,
    broker_host: tuple[str, ...],
    fleet: str | None,
    site: tuple[str, ...],
    replace: tuple[str, ...],
    days: int,
    nats: bool,
) -> None:
    """Make a fleet's TLS certificates in FOLDER.

    It makes an authority, and a folder each for the broker, aggregator, gateway, operator, viewer and every site.
    What exists is kept, so run it again to add a site or to see when certificates expire.
    """
    from common.fleet.fleet_file import load_fleet
    from regfleet.hosting import cluster
    from regfleet.hosting.certs import make_certificates

    sites = [*site, *(entry.name for entry in (load_fleet(fleet).sites if fleet else ()))]
    credentials = make_certificates(folder, sites, broker_host, replace, days)
    users = folder / "broker" / cluster.USERS_FILE
    if nats := nats or users.exists():
        cluster.write_cluster_files(folder, [credential.folder for credential in credentials])
    for credential in credentials:
        click.echo(f"{credential.outcome:8}  expires {credential.expires:%Y-%m-%d}  {credential.folder}")
    outcomes = {credential.outcome for credential in credentials}
    if "made" in outcomes:
        click.echo(f"Give each machine only its own folder. Keep {folder / 'ca'} off all of them.", err=True)
    if nats and outcomes != {"kept"}:
        click.echo(f"Copy {users.parent} to every NATS node, and restart them one at a time.", err=True)
    elif "replaced" in outcomes:
        crl = folder / "broker" / "crl.pem"
        click.echo(f"The old certificates work until the broker has {crl} and has been restarted.", err=True)
