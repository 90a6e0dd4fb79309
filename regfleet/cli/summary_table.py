"""A run's summary, for the terminal."""

from typing import Any

from rich.console import Console

from common.bus.reasons import explain
from regfleet.cli.money_table import print_compliance, print_money
from regfleet.cli.printing import figure_table, print_sentences, print_table

_COLUMNS = {
    "Throughput\nkWh": "{throughput_kwh:,.1f}",
    "Loss\nkWh": "{loss_kwh:,.2f}",
    "Aging\n$": "{aging_usd:,.2f}",
    "Mismatch\nkWh": "{mismatch_kwh:,.2f}",
    "Total\n$": "{total_usd:,.2f}",
    "SoC spread\nstart, end": "{soc_spread_start:.3f} {soc_spread_end:.3f}",
}


def print_summary(summary: dict[str, Any]) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    signal = summary["signal"]
    console.out(f"Fleet {summary['fleet']}, bid {summary['bid_kw']:,g} kW, strategy {summary['strategy']}")
    length = f"{summary['steps'] * summary['step_s'] / 3600:.4g} h in {summary['steps']:,} steps"
    console.out(f"Signal: {signal['source']}, from {signal['start']}, {length}")
    table = figure_table("Site", *_COLUMNS)
    rows = list(summary["sites"].items())
    for number, (name, figures) in enumerate([*rows, ("Fleet", summary)], 1):
        cells = (cell.format(**figures) for cell in _COLUMNS.values())
        table.add_row(name, *cells, end_section=number == len(rows), style="bold" if figures is summary else None)
    print_table(console, table)
    print_sentences(console, _remarks(summary))
    print_compliance(console, summary["products"])
    if "money" in summary:
        print_money(console, summary["money"])


def _remarks(summary: dict[str, Any]) -> list[str]:
    lines = [f"Starts per module-hour: {summary['starts_per_module_hour']:.1f}"]
    if summary["efficiency"] is not None:
        lines.append(f"Efficiency: {summary['efficiency']:.2%}")
    if summary.get("calendar_usd"):
        lines.append(f"Calendar wear, beside the total: ${summary['calendar_usd']:,.2f}")
    lines += _scores(summary)
    if "total_usd" in (plant := summary["plant"]):
        lines.append(
            f"The plant's true figures: {plant['loss_kwh']:,.2f} kWh lost, ${plant['aging_usd']:,.2f} of aging, "
            f"{plant['mismatch_kwh']:,.2f} kWh missed, ${plant['total_usd']:,.2f} in all."
        )
    if summary["duality_gap_usd"] is not None:
        lines.append(f"Duality gap: ${summary['duality_gap_usd']:.4f}")
    if summary["forecast_mae"] is not None:
        lines.append(f"Forecast error one step ahead: {summary['forecast_mae']:.4f}")
    if summary["settings"]["basepoint"] or summary["basepoint_traded_kwh"]:
        traded_kwh, net_kwh = summary["basepoint_traded_kwh"], summary["basepoint_net_kwh"]
        trade = "sold" if net_kwh > 0 else "bought"
        target = "" if (soc := summary["basepoint_target_soc"]) is None else f", around SoC {soc:.2f}"
        lines.append(f"Basepoint: {traded_kwh:,.0f} kWh traded, {abs(net_kwh):,.0f} kWh net {trade}{target}")
    lines += [_connection(name, figures) for name, figures in summary.get("connections", {}).items()]
    shortfalls = summary["shortfall_kwh"].items()
    lines += [f"Missed {kwh:,.2f} kWh: {explain(reason)}." for reason, kwh in shortfalls if kwh >= 0.005]
    return [*lines, *summary["hints"]]


def _connection(site: str, figures: dict[str, Any]) -> str:
    line = "Connection of {}: it imported up to {peak_import_kw:,.0f} kW and exported up to {peak_export_kw:,.0f} kW."
    if figures["past_limit_s"]:
        line += (
            " The batteries had a part in {past_limit_s:,.10g} s past a limit, {past_limit_longest_s:,.10g} s at the "
            "longest, and in {past_limit_kwh:,.2f} kWh."
        )
    if figures["load_past_limit_s"]:
        line += " The load alone was past a limit for {load_past_limit_s:,.10g} s."
    return line.format(site, **figures)


def _scores(summary: dict[str, Any]) -> list[str]:
    lines = []
    for product in summary["products"]:
        if product["score_name"]:
            none = "none, since the run is too short"
            score = product["score"]
            lines.append(f"{product['score_name']}: {none if score is None else f'{score:.3f}'}")
    return lines
