"""Pay, profit and compliance in the terminal."""

from collections.abc import Mapping, Sequence
from typing import Any

from rich.console import Console

from regfleet.cli.printing import figure_table, print_sentences, print_table

_MOST_HOURS_LISTED = 48


def print_money(console: Console, money: Mapping[str, Any]) -> None:
    """Pay by the hour, the lines that add up to the profit, and the notes."""
    _print_hours(console, money["hours"][:_MOST_HOURS_LISTED], money["symbol"])
    if (more := len(money["hours"]) - _MOST_HOURS_LISTED) > 0:
        print_sentences(console, [f"Hours not listed: {more:,}. With --out, summary.json has them all."])
    print_profit(console, money)
    print_sentences(console, money["notes"])


def print_profit(console: Console, money: Mapping[str, Any], heading: str = "Money") -> None:
    """The way from pay to profit, with costs negative."""
    table = figure_table(heading, money["symbol"])
    for line in money["lines"]:
        table.add_row(line["label"], f"{line['amount']:z,.2f}")
    if money["profit"] is not None:
        table.add_row("Profit", f"{money['profit']:z,.2f}", style="bold")
    for line in money["beside"]:
        table.add_row(line["label"], f"{line['amount']:z,.2f}")
    print_table(console, table)


def print_compliance(console: Console, products: Sequence[Mapping[str, Any]]) -> None:
    """The findings of a summary's `products`."""
    for product in products:
        lines = [
            f"  {finding['label']}: {finding['text']}" + " (!)" * (finding["ok"] is False)
            for finding in product["findings"]
        ]
        print_sentences(console, [product["title"], *lines] if lines else [])


def _print_hours(console: Console, hours: Sequence[Mapping[str, Any]], symbol: str) -> None:
    """A column is left out where it would say nothing."""

    def cells(values: Sequence[float | None], form: str) -> list[str]:
        return ["-" if value is None else format(value, form) for value in values]

    columns: dict[str, list[str]] = {}
    if len({hour["product"] for hour in hours}) > 1:
        columns["Product"] = [hour["product"] for hour in hours]
    if len({hour["bid_kw"] for hour in hours}) > 1:
        columns["Bid\nkW"] = cells([hour["bid_kw"] for hour in hours], ",.0f")
    if any(hour["score"] is not None for hour in hours):
        columns["Score"] = cells([hour["score"] for hour in hours], ".3f")
    for name in dict.fromkeys(name for hour in hours for name in hour["prices"]):
        heading = name.capitalize() if len(name) > 3 and "-" not in name else name
        columns[f"{heading}\n{symbol}/MW"] = cells([hour["prices"].get(name) for hour in hours], "z,.2f")
    if any("mileage_ratio" in hour for hour in hours):
        columns["Mileage\nratio"] = cells([hour.get("mileage_ratio") for hour in hours], ",.2f")
    columns[f"Pay\n{symbol}"] = cells([hour["pay"] for hour in hours], "z,.2f")
    table = figure_table("Hour", *columns)
    for hour, *row in zip(hours, *columns.values(), strict=True):
        table.add_row(without_seconds(hour["hour"]), *row)
    if hours:
        print_table(console, table)


def without_seconds(label: str) -> str:
    """`2024-08-01 18:00-04:00` for `2024-08-01 18:00:00-04:00`."""
    at = label.index(":") + 3
    return label[:at] + label[at:].removeprefix(":00")
