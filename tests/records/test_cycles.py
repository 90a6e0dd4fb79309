"""Cycles per day in the live log, the day's report and the metrics."""

import json
from types import SimpleNamespace

import numpy as np
import pytest

from aggregator.records.cycles import CycleCount, listed
from common.bus import wire
from common.bus.messages import MODULE_STATE, Telemetry
from common.bus.topics import Topics
from common.errors import InputError
from regfleet.dashboard.board import Board
from regfleet.readers.steps.live_log import LiveLog
from tests.dashboard.boards import hear, metrics
from tests.records import logs
from tests.report.test_day import report
from tests.support.builders import site_of
from tests.support.dashboard_messages import status, telemetry

SITE = site_of({"max_cycles_per_day": 1.5}, {})  # a cycle is 180 kWh
MIDNIGHT_S = 1_767_225_600  # 2026-01-01


def reported(hours, *throughput_kwh):
    message = wire.decode(Telemetry, telemetry("a")[1])
    rows = np.zeros(len(throughput_kwh), MODULE_STATE)
    rows["throughput_kwh"] = throughput_kwh
    message.modules, message.totals.seconds = rows.tobytes(), hours * 3600.0
    return message


def counted(count, *figures):
    count.take({"a": SimpleNamespace(telemetry=reported(*figures))})
    return count.summary()


def test_the_count_goes_on_when_an_agent_loses_its_state():
    count = CycleCount({"a": listed(SITE)})
    for figures in ((100, 5000, 7000), (106, 5090, 7180), (0, 0, 0), (6, 90, 360)):
        own = counted(count, *figures).get("a")
    assert own["m0"] == {"cycles": 1, "seconds": 43_200, "cycles_per_day": 2, "max_cycles_per_day": 1.5}
    assert own["m1"] == {"cycles": 3, "seconds": 43_200, "cycles_per_day": 6, "max_cycles_per_day": None}


def test_a_site_whose_capacities_are_unknown_is_left_out():
    count = CycleCount({})
    assert counted(count, 0, 0, 0) == counted(count, 1, 9, 9) == {}


def run_aggregator(folder, first_hour, last_hour):
    """The first module makes a cycle in every 6 hours."""
    log, count = logs.journal(folder), CycleCount({"a": listed(SITE)})
    for hour in range(first_hour, last_hour + 1):
        log.summarise({"sites": {}, "cycles": counted(count, hour, 30 * hour, 0)})
        if hour < last_hour:
            for second in (0, 2):
                log.add(logs.row(MIDNIGHT_S + hour * 3600.0 + second))
    log.close()


def test_each_day_has_its_own_cycles_over_restarts_and_aggregators(tmp_path):
    folders = tmp_path / "main", tmp_path / "standby"
    run_aggregator(folders[0], 18, 27)
    run_aggregator(folders[0], 27, 30)
    run_aggregator(folders[1], 30, 36)
    for day, cycles in (("2026-01-01", 1), ("2026-01-02", 2)):
        entry = LiveLog(folders).read(day).about["cycles"]["a"]["m0"]
        assert (entry["cycles"], entry["cycles_per_day"]) == pytest.approx((cycles, 4))
    report(*folders, "--out", tmp_path / "day.html")
    assert "1.50, passed" in (tmp_path / "day.html").read_text()


def test_damaged_cycles_are_refused_by_a_reader_and_set_aside_by_the_aggregator(tmp_path):
    run_aggregator(tmp_path, 0, 2)
    path = tmp_path / "2026-01-01" / "day.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"cycles": {"a": {"m0": {"cycles": "many"}}}}))
    with pytest.raises(InputError, match="damaged"):
        LiveLog(tmp_path).read()
    run_aggregator(tmp_path, 2, 8)
    assert LiveLog(tmp_path).read().about["cycles"]["a"]["m0"]["cycles"] == pytest.approx(1)


def test_the_metrics_give_each_modules_cycles():
    board, message = Board(Topics(), "broker"), reported(48, 360, 900)
    board.broker_problem, message.day_cycles = "", np.array([1.25, 2.0]).tobytes()
    hear(board, 0, ("regfleet/sites/a/telemetry", wire.encode(message)), status("a", modules=["m0", "m1"]))
    assert not [key for key in metrics(board, 0) if "cycles" in key[0]]  # an earlier agent tells no capacities
    hear(board, 0, ("regfleet/sites/a/status", wire.site_status(SITE, "a", True)))
    assert {key[:2]: value for key, value in metrics(board, 0).items() if "cycles" in key[0]} == {
        ("module_cycles_total", "m0"): 2,
        ("module_cycles_total", "m1"): 5,
        ("module_cycles_per_day", "m0"): 1,
        ("module_cycles_per_day", "m1"): 2.5,
        ("module_last_day_cycles", "m0"): 1.25,
        ("module_last_day_cycles", "m1"): 2,
        ("module_max_cycles_per_day", "m0"): 1.5,
    }
