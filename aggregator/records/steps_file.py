"""steps.csv: a row per step, written as the run goes."""

import datetime as dt
from collections.abc import Sequence

from aggregator.core import Row
from common.files.spreadsheet import as_text
from common.markets.signal import format_time

NAME = "steps.csv"


class StepsFormat:
    """The lines of the file. A live run adds `estimated`, which names the sites whose power was not measured."""

    def __init__(self, names: Sequence[str], day: dt.date | None, live: bool = False) -> None:
        columns = ["time", "signal", "basepoint_kw", "target_kw", "delivered_kw"]
        columns += [as_text(f"{name}_kw") for name in names]
        self.header = ",".join(columns + ["estimated"] * live) + "\n"
        self._template = "%s,%.6f" + ",%.4f" * (3 + len(names))
        self._sites, self._day, self._live = len(names), day, live

    def line(self, row: Row) -> str:
        time = format_time(row.time_s, self._day)
        powers_kw = (row.basepoint_kw, row.target_kw, row.delivered_kw, *row.site_kw[: self._sites])
        text = (self._template % (time, row.signal, *powers_kw)).replace("-0.0000,", "0.0000,")
        text = text[:-7] + "0.0000" if text.endswith("-0.0000") else text
        return f"{text},{as_text(' '.join(row.estimated))}\n" if self._live else text + "\n"
