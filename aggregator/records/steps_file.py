"""steps.csv, with a row per step, and trades.csv. Both are written as the run goes."""

from collections.abc import Callable, Sequence

from aggregator.records import connection
from aggregator.row import Row
from common.files.spreadsheet import as_text
from common.markets.clock import HOUR_S
from common.markets.energy.rule import Trade

NAME = "steps.csv"
TRADES = "trades.csv"
TRADES_HEADER = "start,end,power_kw,energy_kwh,product,booked\n"
_CONNECTION = ",%.4f,%.4f,%.10g,%.10g"

Label = Callable[[float], str]


class StepsFormat:
    """The lines of the file. A live run adds `estimated`, which names the sites whose power was not measured.

    The first release's columns come first, so that a program which counts them still finds them. The sites that are
    `connected` have their grid connections last.
    """

    def __init__(self, names: Sequence[str], label: Label, live: bool = False, connected: Sequence[str] = ()) -> None:
        self.names, self.label, self.connected = list(names), label, list(connected)
        columns = ["time", "signal", "basepoint_kw", "target_kw", "delivered_kw"]
        columns += [as_text(f"{name}_kw") for name in names] + ["estimated"] * live
        # A site called bid had that heading first.
        columns += ["bid_kw.1" if "bid" in names else "bid_kw", "product", "frequency_hz"]
        columns += ["stored_kwh", "stored_low_kwh", "stored_high_kwh", "soc"]
        columns += [as_text(connection.heading(name, each)) for name in connected for each in connection.COLUMNS]
        self.header = ",".join(columns) + "\n"
        self._powers = "%s,%.6f" + ",%.4f" * (3 + len(names)) + ","
        self._live = live

    def line(self, row: Row) -> str:
        powers_kw = (row.basepoint_kw, row.target_kw, row.delivered_kw, *row.site_kw[: len(self.names)])
        text = (self._powers % (self.label(row.time_s), row.signal, *powers_kw)).replace("-0.0000,", "0.0000,")
        if self._live:
            text += as_text(" ".join(row.estimated)) + ","
        energy = f",{row.stored_kwh:.4f},{row.stored_low_kwh:.4f},{row.stored_high_kwh:.4f},{row.soc:.5f}"
        sold = f"{row.bid_kw:.10g},{row.product},{row.frequency_hz:.5f}{energy}"
        for name in self.connected:
            sold += _CONNECTION % tuple((row.connections or {}).get(name, connection.UNKNOWN))
        return text + sold.replace(",nan", ",") + "\n"


def trade_line(trade: Trade, label: Label) -> str:
    """Positive is sold. A baseline of 0 is no trade, and has no line."""
    if not trade.power_kw:
        return ""
    energy_kwh = trade.power_kw * (trade.end_s - trade.start_s) / HOUR_S
    span = f"{label(trade.start_s)},{label(trade.end_s)}"
    return f"{span},{trade.power_kw:.4f},{energy_kwh:.4f},{trade.product},{label(trade.booked_s)}\n"
