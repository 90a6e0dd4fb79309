"""Pay and profit in the terminal."""

from collections.abc import Mapping
from typing import Any

from rich.console import Console

from regfleet.cli.printing import figure_table, print_sentences, print_table

_MOST_HOURS_LISTED = 48


def print_money(console: Console, money: Mapping[str, Any]) -> None:
    """Pay by the hour, the lines that add up to the profit, and the notes."""
    hours = figure_table("Hour", "Score", "Capability\n$/MW", "Performance\n$/MW", "Mileage\nratio", "Pay\n$")
    for hour in money["hours"][:_MOST_HOURS_LISTED]:
        hours.add_row(
            hour["hour"].removesuffix(":00"),
            "-" if hour["score"] is None else f"{hour['score']:.3f}",
            *(
                f"{hour[key]:,.2f}"
                for key in ("capability_usd_per_mw", "performance_usd_per_mw", "mileage_ratio", "pay_usd")
            ),
        )
    print_table(console, hours)
    if (more := len(money["hours"]) - _MOST_HOURS_LISTED) > 0:
        print_sentences(console, [f"Hours not listed: {more:,}. With --out, summary.json has them all."])
    print_profit(console, money)
    print_sentences(console, money["notes"])


def print_profit(console: Console, money: Mapping[str, Any], heading: str = "Money") -> None:
    """The way from pay to profit, with costs negative."""
    table = figure_table(heading, "$")
    for label, usd in (
        ("Pay", money["pay_usd"]),
        ("Basepoint energy", -money["energy"]["basepoint_bought_usd"]),
        ("The signal's net energy", -money["energy"]["signal_bought_usd"]),
        ("Change in stored energy", money["stored_energy_usd"]),
        ("Aging", -money["aging_usd"]),
    ):
        table.add_row(label, f"{usd:z,.2f}")
    table.add_row("Profit", f"{money['profit_usd']:z,.2f}", style="bold")
    table.add_row("Loss, within the three energy lines", f"{-money['loss_usd']:z,.2f}")
    print_table(console, table)
