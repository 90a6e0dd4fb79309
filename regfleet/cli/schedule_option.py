"""`--schedule`."""

from pathlib import Path

import click

schedule_option = click.option(
    "--schedule",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="The bid by period, in place of --bid-kw: rows of start,bid_kw[,product]. 0 sits a period out.",
)
