"""Follows docs/bidding.md, on small files of our own making in PJM's layouts."""

import datetime as dt
import json
import re
import shlex

import numpy as np
import openpyxl
import pytest
from click.testing import CliRunner

from common.errors import InputError
from regfleet.cli import main
from tests.money.test_money import market_from
from tests.support.programs import ROOT

PAGE = (ROOT / "docs" / "bidding.md").read_text(encoding="utf-8")
DAYS = [dt.datetime(2022, 7, 1), dt.datetime(2022, 7, 2)]
# PJM's period is 2 s. A longer one keeps the days short.
STEP_S = 60


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


def write_signals(path):
    """RegD travels three times as far as RegA, and leans towards charging."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, period_s in (("Dynamic", 1200), ("Traditional", 3600)):
        sheet = book.create_sheet(name)
        sheet.append([None, *DAYS])
        for second in range(0, 86_401, STEP_S):
            value = 0.8 * np.sin(2 * np.pi * second / period_s) - 0.1
            sheet.append([(DAYS[0] + dt.timedelta(seconds=second)).time(), value, value])
    book.save(path)


def write_prices(path):
    lines = ["datetime_beginning_utc,datetime_beginning_ept,locale,service,mcp,mcp_capped,reg_ccp,reg_pcp,as_req_mw"]
    for hour in range(48):
        utc, eastern = (DAYS[0] + dt.timedelta(hours=hour + offset) for offset in (4, 0))
        times = ",".join(f"{t.month}/{t.day}/{t.year} {t.hour % 12 or 12}:00:00 {t:%p}" for t in (utc, eastern))
        lines += [f"{times},PJM_RTO,REG,{22 + hour},{22 + hour},{20 + hour},2,525", f"{times},PJM_RTO,SR,1,1,,,1600"]
    path.write_text("\r\n".join(lines) + "\r\n", newline="")


def test_every_command_on_the_page_runs_and_they_lead_to_a_bid(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("REGFLEET_JOBS", "1")
    write_signals(tmp_path / "07 2022.xlsx")
    write_prices(tmp_path / "prices.csv")
    (table,) = blocks("csv")
    (tmp_path / "modules.csv").write_text(table)
    assert PAGE.count("```") == 2 * (len(blocks("sh")) + 1)

    printed = {}
    for line in "".join(blocks("sh")).replace("\\\n", " ").splitlines():
        program, *arguments = shlex.split(line)
        done = CliRunner().invoke(main, arguments, catch_exceptions=False)
        assert (program, done.exit_code) == ("regfleet", 0), f"{line}\n{done.stderr}"
        printed.setdefault(arguments[0], done.stdout)
        if "size" in printed:
            # One whole search is enough. The later ones try a single bid.
            monkeypatch.setenv("REGFLEET_MIN_BID_KW", "1000")
            monkeypatch.setenv("REGFLEET_MAX_BID_KW", "1000")

    day, month, trial = (
        json.loads((tmp_path / out / "summary.json").read_text()) for out in ("sizing", "sizing-month", "trial")
    )
    assert printed["size"].splitlines()[-1].startswith(f"Bid {day['recommended_bid_kw']:,.0f} kW")
    assert [module["name"] for module in day["modules"]] == ["A1", "A2", "B1", "B2"]
    assert (day["hours"], month["hours"]) == (24, 48)
    assert len(day["bids"]) >= 8
    assert month["recommended_bid_kw"] == 1000
    assert (day["min_score"], month["min_score"]) == (0.75, 0.93)
    assert (tmp_path / "sizing" / "report.html").exists()
    noon = trial["money"]["hours"][12]
    assert (noon["price_hour"], noon["capability_usd_per_mw"]) == ("2022-07-02 12:00:00", 20 + 36)
    assert noon["pay_usd"] == pytest.approx(1.2 * noon["score"] * (56 + 3 * 2))
    assert f"{trial['score']:.3f}" in printed["score"].splitlines()[-1]


@pytest.mark.parametrize("header", ["time,RegD,RegA", "Time,Dynamic,Traditional"])
def test_rega_is_picked_from_a_table_that_holds_both_signals(tmp_path, header):
    path = tmp_path / "both.csv"
    path.write_text(f"{header}\n0:00:00,0.9,0.1\n0:00:02,0.8,0.2\n0:00:04,0.7,0.3\n")
    assert market_from("--prices", "30,2", "--rega", path).rega.values.tolist() == [0.1, 0.2, 0.3]


def test_a_rega_file_that_needs_options_is_told_how_to_get_them(tmp_path):
    path = tmp_path / "percent.csv"
    path.write_text("time,RegA\n0:00:00,90\n0:00:02,80\n0:00:04,70\n")
    with pytest.raises(InputError, match=r"(?s)--scale 100.*regfleet signal FILE --csv"):
        market_from("--prices", "30,2", "--rega", path)
