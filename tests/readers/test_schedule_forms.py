"""All of a schedule is used, named in a note, or refused with its cause."""

import datetime as dt
import itertools
import json
import random
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from click.testing import CliRunner

from common.errors import InputError
from common.markets.schedule import Schedule
from common.markets.signal import make_signal
from regfleet.cli import main
from regfleet.readers.schedule import load_schedule, read_bids
from tests.support.input_files import refusal, write, write_workbook

BERLIN = ZoneInfo("Europe/Berlin")


@pytest.fixture
def read(tmp_path):
    """`|` parts the rows."""
    return lambda text, zone=BERLIN: read_bids(write(tmp_path / "bids.csv", text.replace("|", "\n")), "regd", zone)


def listed(bids):
    """Each period's hour on Berlin's clock, counted from the midnight of 2026-02-13, and its bid."""
    midnight_s = dt.datetime(2026, 2, 13, tzinfo=BERLIN).timestamp() * bids.dated
    return [((period.start_s - midnight_s) / 3600, period.bid_kw) for period in bids.periods]


@pytest.mark.parametrize(
    "text",
    [
        "date,time,bid_kw|2026-02-13,00:00-04:00,4000|2026-02-13,16:00-20:00,2500",
        "start,bid_kw|2026-02-13 00:00-04:00,4000|2026-02-13 16:00-20:00,2500",
        "block,MW|00-04,4|16-20,2.5",
        "Datum;Zeitscheibe;Leistung [MW]|13.02.2026;00:00 bis 04:00 Uhr;4|;16 - 20 Uhr;2,5",
        "Datum;von;bis;Gebot;Einheit|13.02.2026;00:00;04:00;4;MW|13.02.2026;16:00;20:00;2500;kW",
        "DATE_FROM;DATE_TO;PRODUCT;ALLOCATED_CAPACITY_[MW]|2026-02-13;2026-02-13;NEGPOS_00_04;4|"
        "2026-02-13;2026-02-13;NEGPOS_16_20;2,5",
        "period,MW|2026-02-12T23:00Z/2026-02-13T03:00Z,4|2026-02-13T15:00Z/2026-02-13T19:00Z,2.5",
        "Bids in MW|from,to,bid|12am,4am,4|4pm,8pm,2.5",
        "from,to,bid|00:00,03:59,4|16:00,19:59,2.5|All values are in MW",
        "start,end,bid_kw,timezone|2026-02-12 23:00,03:00,4000,UTC|2026-02-13 15:00,19:00,2500,UTC",
        "Start (London),expires,bid_kw,duration|2026-02-12 23:00,03:00,4000,4|2026-02-13 15:00,19:00,2500,4",
        "Values in megawatts|From (Europe/Berlin),To (Europe/Berlin),bid,sold to|00:00,04:00,4,X|16:00,20:00,2.5,X",
        "2026-02-13,00:00,04:00,4,MW|2026-02-13,16:00,20:00,2.5,MW",
    ],
)
def test_nothing_is_bid_between_the_periods_or_after_them(read, text):
    assert listed(read(text)) == [(0, 4000), (4, 0), (16, 2500), (20, 0)]


@pytest.mark.parametrize(
    "text",
    [
        "Period Ending,bid_kw|2026-02-13 16:00,1|2026-02-13 20:00,2|2026-02-14 00:00,3",
        "Date,End,bid_kw|2026-02-13,16:00,1|2026-02-13,20:00,2|2026-02-13,00:00,3",
        "period_to,bid_kw|2026-02-13 16:00,1|2026-02-13 20:00,2|2026-02-14 00:00,3",
        "Times mark the end of each period|time,kW|2026-02-13 16:00,1|2026-02-13 20:00,2|2026-02-14 00:00,3",
        "interval_end_utc,bid_kw|2026-02-13 23:00,3|2026-02-13 19:00,2|2026-02-13 15:00,1",
    ],
)
def test_a_column_of_ends_gives_periods_as_long_as_its_spacing(read, text):
    assert listed(read(text)) == [(12, 1), (16, 2), (20, 3), (24, 0)]


@pytest.mark.parametrize(
    ("text", "hours_utc"),
    [
        ("2026-03-08T01:00-05:00,1|2026-03-08T04:00-04:00,0", [6, 8]),
        ("2026-03-07 01:00:00-05:00,1", [6]),
        ("2026-03-07 01:00-05:00,1|2026-03-07 02:00-05:00,0", [6, 7]),
    ],
)
def test_an_offset_is_not_taken_for_the_end_of_a_range(read, text, hours_utc):
    assert [period.start_s // 3600 % 24 for period in read(text).periods] == hours_utc


def test_a_cell_that_is_a_range_or_an_offset_is_settled_by_the_zone_or_refused(read):
    text = "start,bid_kw|2026-02-13 04:00-08:00,1"
    assert (listed(read(text)), "as a range" in read(text).notes[0]) == ([(4, 1), (8, 0)], True)
    for zone in (None, ZoneInfo("America/Los_Angeles")):
        assert "could be a range of times, or one time with its offset" in refusal(read, text, zone)


@pytest.mark.parametrize(
    "text",
    [
        "start,bid_kw,market|00:00,4,fcr|04:00,5,DCL",
        "start,bid_kw,type|00:00,4,FCR|04:00,5,Dynamic Containment Low",
        "start,Gebot (kW),Produkt,Markt|00:00,4,PRL,DE|04:00,5,dc_low,GB",
        "start,fcr_kw,DC Low (kW)|00:00,4,|04:00,0,5",
    ],
)
def test_the_product_may_stand_in_any_column_or_in_the_headings(read, text):
    assert [period[1:] for period in read(text).periods] == [(4, "fcr"), (5, "dc-low")]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("start,Power (MW),FCR (kW)|00:00,0.8,4", 'What is "Power (MW)"?'),
        ("start,bid_kw,price,|00:00,4,9,late", 'not used: "price", D.'),
        ("start,bid_kw,baseline_kw|00:00,4,0", 'not used: "baseline_kw"'),
        ("Our week|start,bid_kw|00:00,4|Total,4", '1 ("Our week"), 4 ("Total 4")'),
        ("For 2026-02-13|start,bid_kw|00:00,4", "repeat every day"),
        ("start,bid|00:00,4", "names no unit"),
        ("start,bid_kw|00:00,4.000", "Is its point one of thousands?"),
        ("start,bid_kw|2026-02-13 00:00,4", "holds for ever"),
        ("start,bid_kw|2026-02-13 00:00 IST,4", '"IST" is unknown'),
        ("start (AEST),bid_kw|2026-02-13 00:00,4", '"start (AEST)" is unknown'),
        ("start,bid_kw|2026-07-13 00:00 CET,4", "Europe/Berlin is not on it"),
    ],
)
def test_what_is_not_used_or_is_in_doubt_is_named(read, text, words):
    assert (read(text).periods[0].bid_kw, words in " ".join(read(text).notes)) == (4, True)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("start,bid_kw,baseline_kw|00:00,4,-800", "cannot follow yet"),
        ("start,fcr_kw,afrr_up_kw|00:00,4,2", "does not sell"),
        ("start,FCR-N (MW)|00:00,4", "does not sell"),
        ("start,fcr_kw,dc_kw|00:00,4,2", "several products at once"),
        ("start,bid_kw,awarded_kw|00:00,4,2", "could be the bid"),
        ("start,bid_up_kw|00:00,4", "for one direction"),
        ("start,bid_kw,way|00:00,4,up", "for one direction"),
        ("start,bid_kw,result|00:00,4,ok|04:00,4,rejected", "do not hold"),
        ("start,bid_kw,accepted|00:00,4,1|04:00,4,0", "do not hold"),
        ("start,bid_kw,hours|00:00,4,4", "periods' length"),
        ("start,bid_kw,on|00:00,4,Mon", "days of the week"),
        ("start,bid_kw,site|00:00,4,north|00:00,4,south", "both start at"),
        ("Date,EFA,MW|2026-02-13,3,1", "must be a time"),
        ("date,time,MW|2026-02-13,19:00,1|,23:00,2|,03:00,3", "a new day has begun"),
        ("until,bid_kw|06:00,1|22:00,2|24:00,3", "not evenly spaced"),
        ("date,hour,MW|2026-02-13,1-4,1|2026-02-13,5-8,2", "may count hours"),
        ("start,bid_kw,reserve|00:00,4,FCR-D up", "must be regd"),
        ("period,MW|4:00-8:00 PM,1", "must be a time"),
        ("Bids in MW|start,bid_kw|00:00,4", "as kW and as MW"),
        ("start,bid_kw,unit|00:00,4,MW", "as kW and as MW"),
        ("start,bid,unit|00:00,4,MVA", "must be a power"),
        ("start,bid (100 kW)|00:00,4", "must be kW or MW"),
        ("start,bid|00:00,4 MW|04:00,3", "has no unit"),
        ("FCR bids|start,bid_kw|00:00,4", "title speaks of FCR"),
        ("start,bid_kw,tz|2026-02-13 00:00,4,UTC|2026-02-13 04:00,4,EST", "in one zone"),
        ("start_utc,start_ept,MW|2026-02-13 05:00,2026-02-13 01:00,1", "in UTC differ"),
    ],
)
def test_what_could_change_a_bid_and_cannot_be_used_is_refused(read, text, words):
    assert words in refusal(read, text)


def test_a_run_warns_of_the_notes_and_of_other_sheets(tmp_path, caplog):
    path = write_workbook(tmp_path / "a.xlsx", Bids=[["start", "bid_kw", "owner"], ["00:00", 4, "Kim"]], Old=[["x"]])
    load_schedule(path, make_signal([0, 0]), "regd")
    assert ('not used: "owner"' in caplog.text, 'not used: "Old"' in caplog.text) == (True, True)


def random_periods(rng):
    """Start, end, kW and product. Half of the schedules run through a change of the clocks."""
    day = rng.choice(
        [dt.datetime(2026, 2, 3), dt.datetime(2026, 7, 14), dt.datetime(2026, 3, 29), dt.datetime(2026, 10, 25)]
    )
    first = day + dt.timedelta(hours=rng.choice([-4, 0, 0, 4]))
    if (minutes := rng.choice([15, 60, 240])) == 240:
        edges = [(first + dt.timedelta(hours=4 * i)).replace(tzinfo=BERLIN).astimezone(dt.UTC) for i in range(9)]
    else:
        edges = [first.replace(tzinfo=BERLIN).astimezone(dt.UTC) + dt.timedelta(minutes=minutes * i) for i in range(20)]
    rows = [
        (a, b, rng.choice([0, 250, 1500, 2000, 12_500]), rng.choice(["fcr", "dc"]))
        for a, b in itertools.pairwise(edges)
    ]
    return rows[: rng.randint(1, len(rows))]


def random_table(rng, periods):
    """A table of the periods, or of some of them where its form can leave gaps. Returns both, and its separator."""
    zone, marked = rng.choice(
        [(BERLIN, ""), (BERLIN, "offset"), (dt.UTC, "heading"), (dt.UTC, "offset"), (dt.UTC, "title")]
    )
    day = rng.choice(["%Y-%m-%d", "%d.%m.%Y", "%d %b %Y", "%m/%d/%Y"])
    clock = rng.choice(["%H:%M", "%H:%M:%S", "%I:%M %p"]) + "%z" * (marked == "offset")
    dash, suffix = rng.choice(["-", " - ", "–", " to "]), " (UTC)" * (marked == "heading")
    forms = {
        (f"start{suffix}", f"end{suffix}"): [f"{{a:{day} {clock}}}", f"{{b:{day} {clock}}}"],
        ("Datum", f"von{suffix}", "bis"): [f"{{a:{day}}}", f"{{a:{clock}}}", f"{{b:{clock}}}"],
        ("date", f"time{suffix}"): [f"{{a:{day}}}", f"{{a:{clock}}}{dash}{{b:{clock}}}"],
        (f"Delivery period{suffix}",): [f"{{a:{day} {clock}}}{dash}{{b:{clock}}}"],
        (f"MTU{suffix}",): [f"{{a:{day} {clock}}} - {{b:{day} {clock}}}"],
        (f"Period Ending{suffix}",): [f"{{b:{day} {clock}}}"],
        (f"deliveryStart{suffix}",): [f"{{a:{day} {clock}}}"],
    }
    headings, patterns = rng.choice(list(forms.items()))
    if headings[0].startswith("deliveryStart"):
        periods = [*periods, (periods[-1][1], periods[-1][1] + dt.timedelta(1), 0, "fcr")]
    elif headings[0].startswith("Period Ending"):
        # Ends in UTC cannot show that the first block was an hour longer or shorter than the next.
        periods = periods[:1] if zone is dt.UTC and len({b - a for a, b, *_ in periods[:2]}) > 1 else periods
    else:
        # The first pass of a repeated hour must be there for the second to show.
        periods = [each for each in periods if rng.random() < 0.7 or each[0].hour == 0] or periods
    separator, unit, where = (
        rng.choice(",;\t"),
        rng.choice(["kW", "MW"]),
        rng.choice(["heading", "cell", "column", "title"]),
    )
    table = [[*headings, rng.choice(["Bid", "Award", "Leistung"]) + f" [{unit}]" * (where == "heading")]]
    table[0] += [rng.choice(["product", "Market", "Service"]), "note", *["unit"] * (where == "column")]
    mark = "." if separator == "," else rng.choice(".,")
    for a, b, kw, product in periods:
        bid = f"{kw / (1000 if unit == 'MW' else 1):g}".replace(".", mark) + f" {unit}" * (where == "cell")
        times = [pattern.format(a=a.astimezone(zone), b=b.astimezone(zone)) for pattern in patterns]
        table.append([*times, bid, product, "checked", *[unit] * (where == "column")])
    order = rng.sample(range(len(table[0])), len(table[0]))
    titles = [[f"Bids in {unit}"]] * (where == "title") + [["All times are in UTC"]] * (marked == "title")
    return titles + [[row[c] for c in order] for row in table], periods, separator


def test_a_schedule_in_any_mix_of_forms_is_read_back_or_gets_a_message(tmp_path):
    refused = 0
    for seed in range(400):
        rng = random.Random(seed)
        table, periods, separator = random_table(rng, random_periods(rng))
        text = "".join(separator.join(row) + rng.choice(["\n", "\r\n", "\n\n"]) for row in table)
        try:
            bids = read_bids(write(tmp_path / "bids.csv", text.encode(rng.choice(["utf-8", "utf-16"]))), "regd", BERLIN)
        except InputError as error:
            assert "bids.csv" in str(error)
            refused += 1
            continue
        schedule = Schedule(bids.periods)
        for at_s in np.arange(periods[0][0].timestamp() - 7200, periods[-1][1].timestamp() + 7200, 900):
            due = next(((kw, name) for a, b, kw, name in periods if a.timestamp() <= at_s < b.timestamp()), (0, ""))
            found = schedule.at(at_s)
            assert found.bid_kw == due[0] and (not due[0] or found.product == due[1]), (seed, text, bids.notes)
        assert any('"note"' in note for note in bids.notes)
    assert refused < 40


def check(*arguments):
    return CliRunner().invoke(main, ["check", *map(str, arguments)])


def test_check_prints_the_periods_as_they_were_understood(tmp_path):
    path = write(tmp_path / "bids.csv", "date,time,MW,market,who\n2026-02-13,16:00-20:00,2.5,fcr,Kim\n")
    result = check("five-sites", "--schedule", path, "--timezone", "Europe/Berlin")
    assert "2026-02-13 16:00:00+01:00 2026-02-13 20:00:00+01:00 2,500 fcr" in " ".join(result.stdout.split())
    assert (result.exit_code, 'not used: "who"' in result.stderr) == (0, True)
    last = json.loads(check("--schedule", path, "--json").stdout)["schedule"][-1]
    assert last == {"start": "2026-02-13 20:00:00", "end": None, "bid_kw": 0, "product": "fcr"}


@pytest.mark.parametrize(
    ("top", "options"),
    [
        ('product = "fcr"', ["--bid-kw", 450]),
        ('product = "fcr"\nreserve_s = 60', []),
        ('product = "custom"', []),
        ("", ["--product", "dr", "--bid-kw", 400]),
        ("", ["--schedule", "bids.csv"]),
    ],
)
def test_check_refuses_what_simulate_does_in_the_same_words(tmp_path, monkeypatch, top, options):
    monkeypatch.chdir(tmp_path)
    CliRunner().invoke(main, ["init"])
    write(tmp_path / "fleet.toml", f"{top}\n{(tmp_path / 'fleet.toml').read_text()}")
    write(tmp_path / "bids.csv", "start,fcr_kw\n00:00,450\n")
    checked = check("fleet.toml", *options)
    run = CliRunner().invoke(main, ["simulate", "--fleet", "fleet.toml", "--in-process", *map(str, options)])
    assert (checked.exit_code, run.exit_code) == (2, 2)
    assert checked.stderr.splitlines()[-1] == run.stderr.splitlines()[-1]
