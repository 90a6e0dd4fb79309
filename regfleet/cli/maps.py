"""`regfleet maps`."""

import textwrap

import click

from bess_agent.drivers.register_map.file import find_register_map, shipped_names, shipped_path


@click.command("maps")
@click.argument("name", required=False)
def command(name: str | None) -> None:
    """List the register maps that are shipped, or print one to copy.

    A module uses one by its name, as in register_map = "sungrow-sh".
    """
    if name is not None:
        click.echo(shipped_path(name).read_text("utf-8"), nl=False)
        return
    for each in shipped_names():
        header = find_register_map(each).header
        click.echo(f"{each}: {header.name}")
        unconfirmed = ", ".join(header.unconfirmed.model_dump(exclude_none=True))
        for heading, text in (("Pace", header.pace), ("Watchdog", header.after_watchdog), ("Unconfirmed", unconfirmed)):
            if text:
                click.echo(textwrap.fill(text, 110, initial_indent=f"  {heading:<12}", subsequent_indent=" " * 14))
        click.echo()
    click.echo(
        "None has been tried on hardware: run `regfleet probe --step-kw` first. `regfleet maps NAME` prints one."
    )
