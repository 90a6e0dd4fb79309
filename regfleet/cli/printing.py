"""Tables of figures and plain sentences, alike on a terminal and in a pipe."""

from collections.abc import Iterable

from rich import box
from rich.console import Console
from rich.table import Table


def figure_table(label: str, *headings: str) -> Table:
    """A column of labels, then columns of numbers."""
    table = Table(box=box.SIMPLE_HEAD, padding=(0, 1, 0, 0), pad_edge=False, show_edge=False)
    table.add_column(label, no_wrap=True)
    for heading in headings:
        table.add_column(heading, justify="right", no_wrap=True)
    return table


def table_width(console: Console, table: Table) -> int:
    return console.measure(table, options=console.options.update_width(10_000)).maximum


def print_table(console: Console, table: Table) -> None:
    """Print after an empty line. A table that does not fit runs over the edge, because a cut number would mislead."""
    table.width = table_width(console, table)
    console.print()
    console.print(table, crop=False)


def print_sentences(console: Console, sentences: Iterable[str]) -> None:
    """Print after an empty line, one to a line. They may hold a user's names, so nothing in them is markup."""
    if text := "\n".join(sentences):
        console.print()
        console.print(text, markup=False, emoji=False, highlight=False, soft_wrap=not console.is_terminal)
