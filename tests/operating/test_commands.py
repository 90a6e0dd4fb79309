"""What commands do, and which are never applied."""

import csv
import json
from unittest import mock

import msgpack
import pytest
from click.testing import CliRunner

from common.bus.commands import Reply
from regfleet.cli import main
from tests.operating.rig import pack

HALF = ("--signal", "half.csv")
KEPT = (*HALF, "--out", "log")


def powers_kw(rig):
    return [round(site.power_kw, 3) for site in rig.sites.values()]


def events(rig):
    with (rig.folder / "log/2026-01-05/events.csv").open() as file:
        return list(csv.DictReader(file))


def test_each_command_takes_effect_is_confirmed_and_is_logged(rig):
    @rig.play(*KEPT)
    def _():
        yield from rig.wait(2)
        assert powers_kw(rig) == [250, 250]
        reply = yield from rig.ask("bid", bid_kw=600)
        assert (reply["outcome"], reply["saved"], powers_kw(rig)) == ("applied", True, [150, 150])
        assert (rig.step["bid_kw"], rig.step["bid_by_command"]) == (600, True)
        yield from rig.ask("take-out", target="north/b")
        assert [site.setpoint["modules_out"] for site in rig.sites.values()] == [["b"], []]
        yield from rig.ask("take-out", target="south")
        yield from rig.wait(3)
        assert (powers_kw(rig), rig.step["out"]) == ([300, 0], ["north/b", "south"])
        assert rig.step["sites"]["south"]["health"] == "ok"
        yield from rig.ask("pause")
        assert (powers_kw(rig), rig.step["paused"], rig.step["bid_kw"]) == ([0, 0], True, 600)
        assert "still paused" in (yield from rig.ask("put-back", target="south"))["text"]
        assert "Still out: north/b" in (yield from rig.ask("put-back", target="north"))["text"]
        yield from rig.ask("bid")
        yield from rig.ask("resume")
        assert (powers_kw(rig), rig.step["bid_by_command"]) == ([250, 250], False)

    commands = [event for event in events(rig) if event["kind"] == "command"]
    assert [event["subject"] for event in commands[:4]] == ["bid 600", "take-out north/b", "take-out south", "pause"]
    assert {event["sender"] for event in commands} == {"desk"}
    with (rig.folder / "log/steps.csv").open() as file:
        first_at_600 = next(row["time"] for row in csv.DictReader(file) if row["bid_kw"] == "600")
    assert commands[0]["time"] == first_at_600


def test_a_late_a_repeated_an_overtaken_and_a_retained_command_are_never_applied(rig):
    @rig.play(*HALF)
    def _():
        yield
        rig.send(pause := rig.command("pause"))
        yield from rig.wait(1)
        overtaken = rig.command("pause")
        yield from rig.wait(1)
        rig.send(rig.command("resume"))
        rig.send(overtaken)
        rig.send(pause)
        rig.send(rig.command("pause"), retained=True)
        rig.send(rig.command("pause", aggregator_boot="another"))
        rig.send(rig.command("pause", step=rig.step["step"] + 50))
        rig.send(rig.command("bid", bid_kw=1, id=msgpack.unpackb(pause)["id"]))
        slow = rig.command("pause", sender="slow")
        yield from rig.wait(4)
        rig.send(slow)
        rig.send(pause)
        yield from rig.wait(2)
        outcomes = [reply["outcome"] for reply in rig.replies]
        assert outcomes == ["applied", "applied", "late", "applied", "late", "refused", "late", "applied"]
        assert (powers_kw(rig), rig.step["paused"], rig.step["dropped"]) == ([250, 250], False, 1)


def test_a_command_that_cites_nothing_is_not_applied_but_told_what_to_cite(rig):
    @rig.play(*HALF)
    def _():
        yield
        cited = rig.step
        reply = yield from rig.ask("pause", aggregator_boot="", step=0)
        assert [reply[key] for key in ("aggregator_boot", "step")] == [cited["aggregator_boot"], cited["step"]]
        assert (reply["outcome"], rig.step["paused"]) == ("late", False)


@pytest.mark.parametrize(
    ("action", "fields", "complaint"),
    [
        ("take-out", {"target": "nort"}, 'Did you mean "north"?'),
        ("take-out", {"target": "north/c"}, 'no module "c". There are a, b.'),
        ("take-out", {"target": "north/"}, "no module"),
        ("put-back", {}, "There is no site"),
        ("forget", {"target": "north"}, "still reporting"),
        ("forget", {"target": "north/a"}, "There is no site"),
        ("bid", {"bid_kw": 2e9}, "at most 1e9"),
        ("bid", {"bid_kw": 1700}, "The largest bid that fits is"),
    ],
)
def test_a_command_that_cannot_hold_is_refused_with_the_cause(rig, action, fields, complaint):
    @rig.play("--product", "fcr")
    def _():
        yield
        reply = yield from rig.ask(action, **fields)
        assert reply["outcome"] == "refused"
        assert complaint.replace('"', "") in reply["text"].replace('"', "")
        assert "regfleet/aggregator/orders" not in rig.retained


def test_a_bid_that_is_too_high_draws_a_warning_and_a_slip_of_the_unit_is_refused(rig):
    @rig.play(*HALF)
    def _():
        yield
        assert "Warning" not in (yield from rig.ask("bid", bid_kw=1800))["text"]
        assert "can discharge only 1,800 kW" in (yield from rig.ask("bid", bid_kw=2500))["text"]
        assert "rated 2,000 kW" in (yield from rig.ask("bid", bid_kw=1.5e6))["text"]
        assert rig.step["bid_kw"] == 2500


def test_each_days_events_begin_with_the_orders_in_force(rig):
    @rig.play("--signal", "synthetic", "--day", "2026-01-04", "--start", "23:59:50", "--out", "log")
    def _():
        yield from rig.ask("take-out", target="south")
        yield from rig.wait(5)

    assert [events(rig)[0][key] for key in ("time", "kind", "subject")] == [
        "2026-01-05 00:00:00",
        "standing",
        "take-out south",
    ]


@pytest.mark.parametrize("spoiled", [{"bid_kw": -1}, {"bid_kw": float("nan")}, {"action": "x"}, {"sender": ""}])
def test_a_malformed_command_is_dropped_and_counted(rig, spoiled):
    @rig.play(*HALF)
    def _():
        yield
        rig.send(pack(**msgpack.unpackb(rig.command("bid", bid_kw=5)) | spoiled))
        yield from rig.wait(2)
        assert (rig.replies, rig.step["dropped"], rig.step["bid_kw"]) == ([], 1, 1000)


@pytest.mark.parametrize("keeper", ["disk", "broker"])
def test_orders_outlast_a_restart_from_the_first_setpoint_on(rig, keeper):
    options = KEPT if keeper == "disk" else HALF

    @rig.play(*options)
    def _():
        yield
        assert (yield from rig.ask("pause"))["saved"] == (keeper == "disk")
        yield from rig.ask("take-out", target="north/a")
        yield from rig.ask("bid", bid_kw=300)

    if keeper == "disk":
        rig.retained.clear()

    @rig.play(*options)
    def _():
        assert [rig.step[key] for key in ("step", "paused", "out", "bid_kw")] == [0, True, ["north/a"], 300]
        assert rig.step["delivered_kw"] == 0
        assert msgpack.unpackb(rig.retained["regfleet/aggregator/orders"])["paused"]
        yield


def test_the_later_orders_win_and_go_back_to_the_broker_and_the_disk(rig):
    @rig.play(*KEPT)
    def _():
        yield
        yield from rig.ask("pause")
        ours = rig.retained.pop("regfleet/aggregator/orders")
        revision = msgpack.unpackb(ours)["revision"]
        rig.send(pack(revision=revision - 1), "aggregator/orders", retained=True)
        yield from rig.wait(2)
        assert (rig.step["paused"], rig.retained["regfleet/aggregator/orders"]) == (True, ours)
        rig.send(pack(revision=revision + 1, out=["south"]), "aggregator/orders")
        yield from rig.wait(2)
        assert (rig.step["paused"], json.loads((rig.folder / "log/orders.json").read_text())["out"]) == (
            False,
            ["south"],
        )


def test_damaged_orders_stop_the_start_and_are_left_alone(rig):
    (rig.folder / "log").mkdir()
    (rig.folder / "log/orders.json").write_text('{"format": 1, "paused": tr')
    done = rig.run(iter(()), *KEPT)
    assert (done.exit_code, "orders.json: it is damaged" in done.stderr) == (2, True)
    assert (rig.folder / "log/orders.json").read_text().endswith("tr")


def test_orders_that_cannot_be_saved_hold_and_say_so(rig):
    (rig.folder / "log/orders.json.new").mkdir(parents=True)

    @rig.play(*KEPT)
    def _():
        yield
        assert (yield from rig.ask("pause"))["saved"] is False
        assert (powers_kw(rig), "results_not_saved" in rig.step["reasons"]) == ([0, 0], True)
        (rig.folder / "log/orders.json.new").rmdir()
        yield from rig.wait(2)
        assert "results_not_saved" not in rig.step["reasons"]


def test_a_forgotten_site_is_gone_until_it_is_heard_again_and_what_was_out_stays_out(rig):
    @rig.play(*KEPT)
    def _():
        yield
        yield from rig.ask("take-out", target="north/a")
        rig.sites["north"].alive = False
        yield from rig.wait(5)
        assert rig.step["sites"]["north"]["health"] == "silent"
        assert (yield from rig.ask("pause"))["text"].endswith("expire: north.")
        yield from rig.ask("resume")
        yield from rig.ask("forget", target="north")
        assert (list(rig.step["sites"]), rig.step["forgotten"], rig.step["out"]) == (["south"], ["north"], [])
        assert rig.retained["regfleet/sites/north/status"] == b""

    with (rig.folder / "log/steps.csv").open() as file:
        last = list(csv.DictReader(file))[-1]
    assert (float(last["north_kw"]), float(last["south_kw"])) == (0, 500)

    @rig.play(*KEPT)
    def _():
        assert list(rig.step["sites"]) == ["south"]
        rig.sites["north"].alive = True
        yield from rig.wait(4)
        assert (powers_kw(rig), rig.step["forgotten"], rig.step["out"]) == ([250, 250], [], ["north/a"])

    assert [event["text"] for event in events(rig) if event["kind"] == "site"] == ["no telemetry is arriving"]


def test_certificates_that_expire_soonest_are_published(rig):
    @rig.play(*HALF)
    def _():
        rig.send(pack(boot="north", online=True, certificate_expires_s=2e9), "sites/north/status", retained=True)
        rig.send(pack(boot="x", online=True, certificate_expires_s=1e9), "sites/stranger/status")
        yield
        assert rig.step["certificates_expire_s"] == {"sites/north": 2e9}


@pytest.mark.parametrize("standby", ["this release", "the second release"])
def test_a_saved_pause_outlasts_a_bid_to_a_standby_that_never_heard_of_it(rig, standby):
    @rig.play(*KEPT)
    def _():
        yield
        yield from rig.ask("take-out", target="north/a")
        yield from rig.ask("pause")

    rig.retained.clear()  # the broker is lost too

    @rig.play(*HALF, "--out", "standby")
    def _():
        yield
        yield from rig.ask("bid", bid_kw=300)

    topic = "regfleet/aggregator/orders"
    if standby == "the second release":
        rig.retained[topic] = pack(revision=msgpack.unpackb(rig.retained[topic])["revision"], bid_kw=300.0)

    for folder in ("log", "standby"):

        @rig.play(*HALF, "--out", folder)
        def _():
            assert [rig.step[key] for key in ("step", "paused", "out", "bid_kw")] == [0, True, ["north/a"], 300]
            assert powers_kw(rig) == [0, 0]
            yield

        saved = json.loads((rig.folder / folder / "orders.json").read_text())
        assert (saved["paused"], saved["out"], saved["bid_kw"]) == (True, ["north/a"], 300)


def test_a_resume_outlasts_the_return_of_an_aggregator_that_saved_the_pause(rig):
    @rig.play(*KEPT)
    def _():
        yield
        yield from rig.ask("pause")

    @rig.play(*HALF, "--out", "standby")
    def _():
        yield
        yield from rig.ask("resume")

    @rig.play(*KEPT)
    def _():
        yield
        assert (rig.step["paused"], powers_kw(rig)) == (False, [250, 250])


@pytest.mark.parametrize(
    ("product", "bid_kw", "rule"),
    [
        ("fcr", 1.5, "in multiples of 1,000 kW"),
        ("dc-low", 1200, "in multiples of 1,000 kW"),
        ("regd", 1.5, "from 100 kW"),
        ("pjm", 99, "from 100 kW"),
        ("fcr", 1000, None),
        ("fcr", 0, None),
        ("regd", 150, None),
        ("regd", 0, None),
    ],
)
def test_a_bid_that_the_market_cannot_have_awarded_is_applied_with_a_warning(rig, product, bid_kw, rule):
    @rig.play("--product", product)
    def _():
        yield
        text = (yield from rig.ask("bid", bid_kw=bid_kw))["text"]
        assert f"is sold {rule}, so the market cannot" in text if rule else "Warning" not in text, text
        assert rig.step["bid_kw"] == bid_kw


@pytest.mark.parametrize(
    ("typed", "answer"),
    [
        ("1.500", "Write 1500 if the point marks thousands, or 1.5 if"),
        ("12.345 kW", "Write 12345 if the point marks thousands, or 12.3450 if"),
        ("1,500", "such as 1500 or 1.5MW"),
        ("1.500.000", "such as 1500 or 1.5MW"),
        ("1.5", 1.5),
        ("12.3450", 12.345),
        ("0.500", 0.5),
        ("1500.000", 1500),
        ("1.500MW", 1500),
    ],
)
def test_ctl_refuses_a_bid_that_can_be_read_in_two_ways(typed, answer, monkeypatch):
    operator = mock.Mock(**{"command.return_value": Reply("id", "applied", "Done.", True)})
    monkeypatch.setattr("regfleet.cli.ctl.Operator", lambda *_: operator)
    done = CliRunner().invoke(main, ["ctl", "bid", typed, "--broker", "mqtt://127.0.0.1:1"])
    if isinstance(answer, str):
        assert (done.exit_code, answer in done.stderr, operator.command.called) == (2, True, False), done.output
    else:
        operator.command.assert_called_once_with("bid", "", answer, (None, None))
