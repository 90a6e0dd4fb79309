"""What `compare` and `size` share: their options, their progress bar and their result files."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import click
import rich.progress
from rich.console import Console

from common.errors import RunError
from common.files.writing import write_json
from regfleet.cli.link_options import Command
from regfleet.cli.unused_options import warn_unused
from regfleet.simulation import out_dir


def sweep_options(command: Command) -> Command:
    """Adds --out, --overwrite and --jobs."""
    options = (
        click.option("--jobs", type=click.IntRange(min=1), help="Runs at a time.  [default: one for each core]"),
        click.option("--overwrite", is_flag=True, help="Replace earlier results in that folder."),
        click.option("--out", type=Path, metavar="DIR", help="A folder for summary.json and report.html."),
    )
    for option in options:
        command = option(command)
    return command


def check_out(out: Path | None, overwrite: bool) -> None:
    """Refuse a folder before the long wait. Earlier results stay until there are new ones."""
    if out is None:
        warn_unused("there is no --out", "overwrite")
    elif not (overwrite and out.is_dir()):
        out_dir.claim(out, overwrite=False)


def write_out(out: Path, overwrite: bool, summary: Mapping[str, Any], write_report: Callable[[Path], None]) -> None:
    folder = out_dir.claim(out, overwrite)
    try:
        write_json(folder / "summary.json", summary)
        write_report(folder / "report.html")
    except OSError as error:
        raise RunError(f"{folder}: writing failed: {error.strerror}.") from error
    click.echo(f"Wrote summary.json and report.html to {folder}.", err=True)


@contextlib.contextmanager
def progress_bar(label: str, steps_per_run: int, runs: int | None) -> Iterator[Callable[[int], None]]:
    """Yields a function that takes the steps finished over all runs. Shows nothing unless on a terminal."""
    console = Console(stderr=True)
    with rich.progress.Progress(
        "{task.description}",
        rich.progress.BarColumn(),
        "{task.completed:.1f}" + (f" of {runs}" if runs else ""),
        rich.progress.TimeRemainingColumn() if runs else rich.progress.TimeElapsedColumn(),
        console=console,
        transient=True,
        disable=not console.is_terminal,
    ) as bar:
        task = bar.add_task(label, total=runs)
        yield lambda steps: bar.update(task, completed=steps / steps_per_run)


def describe_signal(signal: Mapping[str, Any], hours: float) -> list[str]:
    """Sentences about a summary's `signal`."""
    source = "synthetic, not a market's" if signal["synthetic"] else signal["source"]
    return [f"Signal: {source}, {hours:,.4g} h from {signal['start']}.", *signal["notes"]]
