"""The agent's state and the live aggregator's rows, through crashes, damage and a full disk."""

import json
import random
import subprocess
import sys
import time
import zlib

import numpy as np
import pytest

from bess_agent.estimation.estimator import Estimator
from bess_agent.state import StateFile
from common.errors import InputError
from common.fleet.settings import Settings
from tests.records import logs
from tests.support.builders import site_of, used_core
from tests.support.programs import ROOT, wait_until

SITE = site_of({}, {"chemistry": "nmc"})
# As format 1 stores it. Later releases must go on reading this.
FORMAT_1 = (
    '{"modules":{"m0":{"closed_wear":0.25,"loss_kwh":2.0,"soc":0.4,"throughput_kwh":30.0,"turning_points":[0.2,0.8,'
    '0.4]}},"totals":{"aging_usd":1.5,"efficient_kwh":28.0,"gap_usd":0.0,"loss_kwh":2.0,"mismatch_kwh":0.0,'
    '"module_kwh":30.0,"seconds":3600.0,"starts":4.0,"throughput_kwh":30.0}}'
)


def saved(folder, site=SITE):
    estimator = used_core(site, np.random.default_rng(1), steps=60).estimator
    StateFile(folder, site).close(estimator)
    return estimator


def restored(folder, site=SITE):
    state, estimator = StateFile(folder, site), Estimator(site, Settings())
    state.restore(estimator)
    reasons = state.reasons
    state.close(estimator)
    return estimator, reasons


def stack(estimator, row):
    return estimator.accounts.turning_points(row)


def test_the_stack_the_totals_and_the_soc_come_back(tmp_path):
    before, (after, reasons) = saved(tmp_path), restored(tmp_path)
    assert before.accounts.modules["stack_size"].max() > 2
    assert (stack(after, 0), stack(after, 1), reasons) == (stack(before, 0), stack(before, 1), [])
    assert after.accounts.totals.item() == before.accounts.totals.item()
    for field in ("soc", "closed_wear", "loss_kwh"):
        assert after.accounts.modules[field].tolist() == before.accounts.modules[field].tolist()


def test_format_1_opens(tmp_path):
    (tmp_path / "s0.json").write_text(f'{{"crc32":{zlib.crc32(FORMAT_1.encode())},"format":1,"state":{FORMAT_1}}}')
    estimator, reasons = restored(tmp_path)
    assert (stack(estimator, 0), estimator.accounts.totals["seconds"][0], reasons) == ([0.2, 0.8, 0.4], 3600, [])


def test_a_module_that_leaves_the_fleet_file_keeps_its_history(tmp_path):
    before = saved(tmp_path)
    restored(tmp_path, site_of({}))
    assert stack(restored(tmp_path)[0], 1) == stack(before, 1)


@pytest.mark.parametrize(
    "spoil",
    [lambda b: b"", lambda b: b[:99], lambda b: bytes(len(b)), lambda b: b.replace(b"0.", b"1."), lambda b: b"[]"],
)
def test_a_damaged_file_is_set_aside_and_reported(tmp_path, spoil):
    saved(tmp_path)
    path = tmp_path / "s0.json"
    path.write_bytes(damaged := spoil(path.read_bytes()))
    estimator, reasons = restored(tmp_path)
    assert (reasons, estimator.accounts.totals["seconds"][0]) == (["state_damaged"], 0)
    assert (tmp_path / "s0.damaged-1.json").read_bytes() == damaged


def test_a_newer_format_is_refused_and_left_alone(tmp_path):
    (tmp_path / "s0.json").write_text('{"format": 2}')
    with pytest.raises(InputError, match="Upgrade regfleet"):
        restored(tmp_path)
    assert (tmp_path / "s0.json").read_text() == '{"format": 2}'


def test_two_agents_cannot_share_a_folder(tmp_path):
    first = StateFile(tmp_path, SITE)
    with pytest.raises(InputError, match="already running"):
        StateFile(tmp_path, SITE)
    first.close(Estimator(SITE, Settings()))


def test_it_is_written_about_once_a_minute_and_never_while_idle(tmp_path, monkeypatch):
    writes_s, state, estimator = [], StateFile(tmp_path, SITE), used_core(SITE).estimator
    monkeypatch.setattr("common.files.writing.BackgroundWriter.write", lambda *_: writes_s.append(now_s))
    for now_s in range(0, 1200, 2):
        estimator.accounts.modules["loss_kwh"] += now_s <= 600
        state.save_if_due(estimator, now_s)
    assert writes_s == list(range(0, 601, 50))


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
def test_a_full_disk_is_reported_and_keeps_the_last_state(tmp_path):
    estimator, state = saved(tmp_path), StateFile(tmp_path, SITE)
    before = state.path.read_bytes()
    (tmp_path / "s0.json.new").symlink_to("/dev/full")
    state.save_if_due(used_core(SITE).estimator, 0)
    wait_until(lambda: state.reasons == ["state_not_saved"])
    assert state.path.read_bytes() == before
    state.save_if_due(estimator, 60)
    wait_until(lambda: not state.reasons)


def test_a_kill_at_any_moment_leaves_a_whole_file(tmp_path):
    code = """
import itertools, pathlib, sys
from common.files.writing import write_json
for n in itertools.count():
    write_json(pathlib.Path(sys.argv[1]), ["x" * 300_000, n])
    print(flush=True)
"""
    rng, path = random.Random(1), tmp_path / "state.json"
    for _ in range(15):
        with subprocess.Popen([sys.executable, "-c", code, path], cwd=ROOT, stdout=subprocess.PIPE) as process:
            process.stdout.readline()
            time.sleep(rng.uniform(0, 0.02))
            process.kill()
        assert len(json.loads(path.read_text())[0]) == 300_000


def journal(folder, *times_s, names=("a",)):
    opened = logs.journal(folder, None, names, dated=False)
    for time_s in times_s:
        opened.add(logs.row(time_s, sites=len(names)))
    return opened


def times(path):
    return [line.partition(",")[0] for line in path.read_text().splitlines()]


def test_rows_are_appended_after_a_restart_and_a_torn_one_is_dropped(tmp_path):
    journal(tmp_path, 0, 2).close()
    with (tmp_path / "steps.csv").open("a") as file:
        file.write("00:00:04,0.5")
    journal(tmp_path, 6).close()
    assert times(tmp_path / "steps.csv") == ["time", "00:00:00", "00:00:02", "00:00:06"]


def test_rows_with_other_columns_are_kept_under_another_name(tmp_path):
    journal(tmp_path, 0).close()
    journal(tmp_path, 2, names=("a", "b")).close()
    assert times(tmp_path / "steps.earlier-1.csv") == ["time", "00:00:00"]
    assert times(tmp_path / "steps.csv") == ["time", "00:00:02"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs a file size limit")
def test_rows_wait_for_a_full_disk_to_have_room(tmp_path):
    code = """
import pathlib, resource, sys, time
from tests.live.test_stored_files import journal, logs
rows = journal(pathlib.Path(sys.argv[1]), 0)
while not (rows.folder / 'day.json').exists():  # a thread writes it
    time.sleep(0.01)
most = resource.getrlimit(resource.RLIMIT_FSIZE)[1]
for time_s, limit in ((2, 230), (4, 10), (6, most)):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, most))
    rows.add(logs.row(time_s))
    print(rows.failing)
"""
    result = subprocess.run([sys.executable, "-c", code, tmp_path], cwd=ROOT, capture_output=True, text=True)
    assert result.stdout.split() == ["True", "True", "False"], result.stderr
    assert times(tmp_path / "steps.csv") == ["time", "00:00:00", "00:00:02", "00:00:04", "00:00:06"]
