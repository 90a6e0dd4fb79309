"""One day's report from a year of logs, against that from a log of that day alone."""

import contextlib
import datetime as dt
import functools
import io
import json
import tempfile
import time
from pathlib import Path

from aggregator.records import day_file, events, steps_file
from aggregator.row import Row
from common.markets.clock import DAY_S, UTC, day_bounds_s, format_instant
from common.markets.energy.rule import Trade
from common.markets.synthetic import synthetic_signal
from regfleet.cli.report import command

DAYS = [dt.date(2025, 1, 1) + dt.timedelta(number) for number in range(365)]
REPORTED = DAYS[200]
SITES = ["north", "east", "south", "west", "harbor"]
BID_KW, STEP_S, ROUNDS = 6000.0, 2, 5
_label = functools.partial(format_instant, zone=UTC)


def first_day() -> tuple[str, str, str]:
    """The header and the rows of a day of five sites, and the rows of its trades."""
    lines, begin_s = steps_file.StepsFormat(SITES, _label, live=True), day_bounds_s(DAYS[0], UTC)[0]
    rows = []
    for step, signal in enumerate(synthetic_signal(24).values.tolist()):
        kw = BID_KW * signal
        rows.append(lines.line(Row(begin_s + STEP_S * step, signal, 0.0, kw, kw, [kw / 5] * 5, [], {}, BID_KW, "regd")))
    starts_s = [begin_s + second for second in range(0, DAY_S - 900, 900)]
    trades = (
        steps_file.trade_line(Trade(start_s, start_s + 900, 1.0, start_s, "regd"), _label) for start_s in starts_s
    )
    return lines.header, "".join(rows), "".join(trades)


def write_by_day(folder: Path, days: list[dt.date], header: str, rows: str, trades: str) -> None:
    """As the aggregator leaves it. Every day has the first one's rows, under its own date."""
    for day in days:
        (own := folder / str(day)).mkdir(parents=True)
        (own / steps_file.NAME).write_text(header + rows.replace(str(DAYS[0]), str(day)), encoding="utf-8")
        (own / events.NAME).write_text(f"{events.HEADER}{day} 12:00:00+00:00,command,resume,ann,\n", encoding="utf-8")
        (own / day_file.NAME).write_text(json.dumps({"format": day_file.FORMAT, "zone": "UTC"}), encoding="utf-8")
    (folder / str(days[-1]) / steps_file.NAME).rename(folder / steps_file.NAME)
    listed = "".join(trades.replace(str(DAYS[0]), str(day)) for day in days)
    (folder / steps_file.TRADES).write_text(steps_file.TRADES_HEADER + listed, encoding="utf-8")


def write_in_one(folder: Path, days: list[dt.date], header: str, rows: str, _: str) -> None:
    """As the first release left it: one file, with fewer columns and no offsets."""
    columns = header.split(",").index("estimated") + 1
    header, rows = (
        "".join(",".join(line.split(",")[:columns]) + "\n" for line in part.splitlines()) for part in (header, rows)
    )
    rows = rows.replace("+00:00", "")
    folder.mkdir()
    with (folder / steps_file.NAME).open("w", encoding="utf-8", newline="") as file:
        file.write(header)
        file.writelines(rows.replace(str(DAYS[0]), str(day)) for day in days)


def report_s(folder: Path, *day: str) -> float:
    """The command's time without Python's start, which would only flatter the ratio."""
    begin_s = time.process_time()
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.redirect_stderr(io.StringIO()):
        command([str(folder), *day, "--prices", "30,2", "--mileage-ratio", "3", "--json"], standalone_mode=False)
    took_s = time.process_time() - begin_s
    assert json.loads(printed.getvalue())["steps"] == DAY_S // STEP_S
    return took_s


def measure() -> list[tuple[str, float, str]]:
    """A year takes about 2 GB of the temporary folder."""
    day, ratios = first_day(), []
    for layout, write in (("split by day", write_by_day), ("in the first release's one file", write_in_one)):
        with tempfile.TemporaryDirectory() as name:
            single, year = Path(name, "single"), Path(name, "year")
            write(single, [REPORTED], *day)
            write(year, DAYS, *day)
            # With no --day, the log's days must be listed to find the last.
            rounds = [(report_s(single), report_s(year, "--day", str(REPORTED)), report_s(year)) for _ in range(ROUNDS)]
            single_s, *year_s = map(min, zip(*rounds, strict=True))
            ratios.append(
                (f"A day's report from a year of logs {layout} / from that day's alone", max(year_s) / single_s, "<= 2")
            )
    return ratios
