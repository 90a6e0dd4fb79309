"""The shipped Prometheus rules, run by promtool on what the dashboard really serves as a fleet goes wrong."""

import json
import re
import subprocess
from collections import defaultdict

import numpy as np
import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from common.bus import reasons
from common.bus.link import Incoming
from common.bus.topics import Topics
from common.markets.products.fcr import line
from common.markets.synthetic import synthetic_signal
from common.markets.synthetic_frequency import synthetic_frequency
from regfleet.dashboard.board import Board
from regfleet.dashboard.metrics import exposition
from tests.support.dashboard_messages import learned, overview, room, selling_fcr, status, telemetry, view
from tests.support.programs import ROOT, program

FOLDER = ROOT / "deploy" / "prometheus"
RULES = FOLDER / "regfleet.rules.yml"
TARGET = {"job": "regfleet", "instance": "fleet:8080"}
SCRAPE_S, BEGINS_S, ENDS_S = 30, 600, 1800
SIGNAL_KW = 6000 * synthetic_signal(1).values
FCR_KW = 6000 * line().over(synthetic_frequency(1).hz[::2])
DAY_S = 86_400


def promtool(*arguments, given=""):
    done = subprocess.run([program("promtool"), *map(str, arguments)], input=given, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def heard(
    now_s,
    *,
    asked_kw=SIGNAL_KW,
    delivers=1.0,
    bid=1.0,
    east=True,
    aggregator=True,
    own=(),
    flags=0,
    simulated=False,
    **told,
):
    """The messages of a fleet of two sites whose inverters are 4 s late."""
    step = now_s // 2 + 10
    yield status("north", modules=["a"])
    modules = [(0.0 if told.get("paused") else 10.0, 0.5, 0)]
    yield telemetry(
        "north", step, modules=modules, reasons=own, learned=learned((0.05, 200, flags)), simulated=simulated
    )
    if east:
        yield telemetry("east", step, modules=modules)
    if aggregator:
        sites = {"north": view(reasons=own), "east": view("ok" if east else "silent")}
        powers = {"target_kw": bid * asked_kw[step], "delivered_kw": bid * delivers * asked_kw[step - 2] + 3}
        sound = {"bid_kw": 6000.0 * bid, "charge": room(), "certificates_expire_s": {"broker": 31.0 * DAY_S}}
        yield overview(sites, step, **{key: float(kw) for key, kw in powers.items()}, **sound | told)


def scraped(fault, until_s=np.inf):
    """Prometheus's series for half an hour, with the fault from the tenth minute."""
    board, values = Board(Topics(), "mqtt://broker"), defaultdict(dict)
    times_s = range(0, ENDS_S + 1, SCRAPE_S)
    for now_s in times_s:
        faults = dict(fault) if BEGINS_S <= now_s < until_s else {}
        board.broker_problem, up = faults.pop("broker_problem", ""), faults.pop("dashboard", True)
        for heard_s in () if board.broker_problem else range(now_s - 10, now_s + 1, 2):
            for topic, payload in heard(heard_s, **faults):
                board.hear(Incoming(topic, payload, False), heard_s)
        values[series("up")][now_s] = int(up)
        for family in text_string_to_metric_families(exposition(board, now_s).decode() if up else ""):
            for sample in family.samples:
                values[series(sample.name, **sample.labels)][now_s] = sample.value
    return [
        {"series": name, "values": " ".join(str(own.get(now_s, "stale")) for now_s in times_s)}
        for name, own in values.items()
    ]


def series(name, **labels):
    return name + "{" + ",".join(f"{key}={json.dumps(value)}" for key, value in (TARGET | labels).items()) + "}"


def run(tmp_path, input_series, firing, summaries=()):
    """Asserts which alerts fire at the end, and that no other fired at any time."""
    ever = 'count by (alertname) (count_over_time(ALERTS{alertstate="firing"}[1h]))'
    samples = [{"labels": f'{{alertname="{name}"}}', "value": 1} for name in firing]
    test = {
        "interval": f"{SCRAPE_S}s",
        "input_series": input_series,
        "promql_expr_test": [
            {"expr": ever, "eval_time": f"{ENDS_S}s", "exp_samples": samples},
            {
                "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
                "eval_time": f"{ENDS_S}s",
                "exp_samples": samples,
            },
        ],
        "alert_rule_test": list(summaries),
    }
    file = {"rule_files": [str(RULES)], "evaluation_interval": f"{SCRAPE_S}s", "tests": [test]}
    (tmp_path / "test.yml").write_text(yaml.safe_dump(file), encoding="utf-8")
    promtool("test", "rules", tmp_path / "test.yml")


FAULTS = {
    "RegfleetDashboardDown": {"dashboard": False},
    "RegfleetBrokerDown": {"broker_problem": "refused"},
    "RegfleetAggregatorSilent": {"aggregator": False},
    "RegfleetNotDelivering": {"reasons": ["stale_signal"]},
    "RegfleetAtRisk": {"own": ["module_alarm"]},
    "RegfleetSiteSimulated": {"simulated": True},
    "RegfleetNotStopped": {"out": ["north/a"]},
    "RegfleetSiteSilent": {"east": False},
    "RegfleetPoorTracking": {"delivers": 0.75},
    "RegfleetLowScore": {"score": 0.7},
    "RegfleetPausedWithBid": {"paused": True, "delivers": 0.0},
    "RegfleetLowHeadroom": {"charge": room(5000.0)},
    "RegfleetScheduleRefused": {"reasons": ["schedule_refused"]},
    "RegfleetResultsNotSaved": {"reasons": ["results_not_saved"]},
    "RegfleetStateNotSaved": {"own": ["state_not_saved"]},
    "RegfleetCertificateExpiring": {"certificates_expire_s": {"broker": 29.0 * DAY_S}},
    "RegfleetModuleUnlikePeers": {"flags": reasons.CAPACITY_OUTLIER},
}


@pytest.mark.parametrize("alert", FAULTS)
def test_each_fault_raises_its_own_alert_and_no_other(tmp_path, alert):
    run(tmp_path, scraped(FAULTS[alert]), [alert])


def test_a_quarter_of_a_frequency_products_small_response_is_poor_tracking(tmp_path):
    run(tmp_path, scraped({"asked_kw": FCR_KW, "delivers": 0.25}), ["RegfleetPoorTracking"])


@pytest.mark.parametrize(
    ("change", "until_s"),
    [
        ({}, np.inf),
        ({"asked_kw": FCR_KW}, np.inf),
        ({"east": False, "out": ["east"]}, np.inf),
        ({"simulated": True, "synthetic": True}, np.inf),
        ({"bid": 0.0}, np.inf),
        ({"bid": 0.0, "paused": True}, np.inf),
        ({"paused": True, "delivers": 0.0}, BEGINS_S + 600),
        ({"east": False, "aggregator": False}, BEGINS_S + 45),
    ],
    ids=[
        "sound",
        "sound on frequency",
        "switched off for maintenance",
        "a rehearsal",
        "no bid",
        "paused with no bid",
        "a short pause",
        "a restart",
    ],
)
def test_what_is_no_fault_raises_nothing(tmp_path, change, until_s):
    run(tmp_path, scraped(change, until_s), [])


@pytest.mark.parametrize(("ends_s", "words"), [(ENDS_S + 2.0 * DAY_S, "expires in 2d 0h 0m 0s"), (60.0, "has expired")])
def test_an_alert_names_the_certificate_and_its_time(tmp_path, ends_s, words):
    expected = {
        "exp_labels": TARGET | {"holder": "sites/east", "severity": "warning"},
        "exp_annotations": {"summary": f"The certificate of sites/east {words}."},
    }
    summary = {"alertname": "RegfleetCertificateExpiring", "eval_time": f"{ENDS_S}s", "exp_alerts": [expected]}
    run(tmp_path, scraped({"certificates_expire_s": {"sites/east": ends_s}}), [summary["alertname"]], [summary])


def test_the_metrics_keep_prometheuss_conventions():
    board = Board(Topics(), "mqtt://broker")
    board.broker_problem = ""
    for topic, payload in heard(0, flags=reasons.RESISTANCE_OUTLIER, **selling_fcr()):
        board.hear(Incoming(topic, payload, False), 0)
    promtool("check", "metrics", given=exposition(board, 0).decode())


def test_the_configuration_is_valid_and_every_alert_is_tested_and_documented():
    promtool("check", "config", FOLDER / "prometheus.yml")
    alerts = {rule["alert"] for rule in yaml.safe_load(RULES.read_text(encoding="utf-8"))["groups"][0]["rules"]}
    documented = set(re.findall(r"`(Regfleet\w+)`", (ROOT / "docs" / "dashboard.md").read_text(encoding="utf-8")))
    assert alerts == set(FAULTS) == documented
