"""report.html: one self-contained page for a run, a comparison of strategies, a sweep of bids or a live day."""

import os
from collections.abc import Sequence
from typing import Any

from common.errors import InputError
from common.files.problems import quoted
from common.markets.catalog import product_named
from common.markets.product_settings import ProductSettings
from common.numerics.arrays import FloatArray
from regfleet.readers.steps.day import LoggedDay
from regfleet.report.day import day_view
from regfleet.report.page import write_page
from regfleet.report.run import efficiency_curves, run_view
from regfleet.simulation.result import Result

__all__ = ["write_comparison_report", "write_day_report", "write_report", "write_size_report"]

_MOST_LIVES = 300


def write_report(result: Result, path: str | os.PathLike[str]) -> None:
    """Write the page of one run."""
    run = run_view(result)
    charts = {"runs": [run.charts], "curves": efficiency_curves(result)}
    write_page(path, "run.html", charts, _files(result), run=run, summary=result.summary)


def write_comparison_report(results: Sequence[Result], baseline: str, path: str | os.PathLike[str]) -> None:
    """Write the page of several runs on the same input. `baseline` names the strategy that savings refer to."""
    summaries = [result.summary for result in results]
    base = next((summary for summary in summaries if summary["strategy"] == baseline), None)
    if base is None:
        raise InputError(f"baseline is {quoted(baseline)}, which is not among the strategies that ran.")
    rivals = [summary for summary in summaries if summary is not base] or [base]
    best = min(rivals, key=lambda summary: summary["total_usd"])
    runs = [run_view(result, shared_by=len(results)) for result in results]
    charts = {"runs": [run.charts for run in runs], "curves": efficiency_curves(results[0])}
    write_page(path, "comparison.html", charts, _files(results[0]), runs=runs, base=base, best=best, summary=base)


def write_size_report(sizing: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Write the page of a sweep of bids, from the content of its summary.json."""
    bids = sorted(sizing["bids"], key=lambda bid: bid["bid_kw"])
    chosen = next((bid for bid in bids if bid["bid_kw"] == sizing["recommended_bid_kw"]), None)
    lives = sorted(sizing["modules"], key=lambda module: (module["life_years"] is None, module["life_years"]))
    lives = lives[:_MOST_LIVES]
    limits = {key: sizing[key] for key in ("min_score", "max_missed", "score_name", "symbol", "per_usd")}
    charts = {"sizing": {"bids": bids, "chosen": chosen, "lives": lives, **limits}}
    files = [sizing["fleet"], sizing["signal"]["source"]]
    product = product_named(sizing["product"], ProductSettings.model_validate({"curve": sizing["settings"]["curve"]}))
    shown = {"bids": bids, "chosen": chosen, "lives": lives, "by_frequency": product.curve is not None}
    write_page(path, "size.html", charts, files, summary=sizing, **shown)


def write_day_report(
    logged: LoggedDay, due_kw: FloatArray, summary: dict[str, Any], path: str | os.PathLike[str], folders: Sequence[str]
) -> None:
    """Write the page of one day of the live log in `folders`, from its `day_summary`."""
    run = day_view(logged, due_kw, summary)
    files = [summary["fleet"], summary["signal"]["source"], *folders]
    write_page(path, "day.html", {"runs": [run.charts]}, files, run=run, summary=summary)


def _files(result: Result) -> list[str]:
    return [result.fleet.name, result.signal.source]
