"""The log on a disk that takes nothing for a while."""

import errno
import json
import os
from pathlib import Path

import pytest

from aggregator.records import appending
from aggregator.records.events import Event
from common.errors import InputError
from regfleet.readers.steps.live_log import LiveLog
from tests.records.logs import journal, row, write_log
from tests.support.programs import wait_until

MIDNIGHT_S = 1_767_312_000  # it begins 2026-01-02 in UTC


class Disk:
    """While `fault` is an errno, nothing under the folder can be made, renamed or written. Root ignores permissions."""

    def __init__(self, folder, monkeypatch):
        self.fault, self._folder = 0, folder
        real_open, real_mkdir, real_rename = Path.open, Path.mkdir, Path.rename
        disk = self

        class File:
            def __init__(self, file):
                self._file = file

            def write(self, content):
                disk.check(folder)
                return self._file.write(content)

            def __getattr__(self, name):
                return getattr(self._file, name)

        def opened(path, mode="r", *arguments, **options):
            if set(mode) & set("wa+"):
                self.check(path)
            file = real_open(path, mode, *arguments, **options)
            return File(file) if path.suffix == ".csv" and "a" in mode else file

        def mkdir(path, *arguments, **options):
            if not path.exists():
                self.check(path)
            real_mkdir(path, *arguments, **options)

        monkeypatch.setattr(Path, "open", opened)
        monkeypatch.setattr(Path, "mkdir", mkdir)
        monkeypatch.setattr(Path, "rename", lambda path, to: self.check(path) or real_rename(path, to))

    def check(self, path):
        if self.fault and path.is_relative_to(self._folder):
            raise OSError(self.fault, os.strerror(self.fault))


@pytest.fixture
def disk(tmp_path, monkeypatch):
    return Disk(tmp_path, monkeypatch)


def run(log, times_s):
    """Each step loses 1 kWh, and is summarised at once."""
    for time_s in times_s:
        log.add(row(time_s))
        log.note(Event(time_s, "site", "a", "", "ok"))
        log.steps = getattr(log, "steps", 0) + 1
        log.summarise({"loss_kwh": log.steps, "sites": {}})


def recover(log):
    wait_until(lambda: log.note() or not log.failing, what="the warning to end")


def times(path):
    return [line[:19] for line in path.read_text().splitlines()[1:]]


@pytest.mark.parametrize("nights", [1, 3])
def test_a_disk_that_is_full_over_midnight_gets_every_day_its_own_rows_events_and_costs(tmp_path, disk, nights):
    times_s, log = range(MIDNIGHT_S - 6 * 3600, MIDNIGHT_S + (24 * nights - 18) * 3600, 3600), journal(tmp_path)
    run(log, times_s[:2])
    disk.fault = errno.ENOSPC
    for time_s in times_s[2:]:
        run(log, [time_s])
        assert log.failing
    disk.fault = 0
    recover(log)
    for number, count in enumerate([6, *[24] * (nights - 1), 6]):
        day = f"2026-01-0{number + 1}"
        rows = times(tmp_path / (day if number < nights else "") / "steps.csv")
        assert (len(rows), {time[:10] for time in rows}) == (count, {day})
        assert times(tmp_path / day / "events.csv") == rows
        path = tmp_path / day / "day.json"
        wait_until(lambda path=path, count=count: json.loads(path.read_text())["totals"] == {"loss_kwh": count}, 10)
    log.close()


def test_the_warning_stays_while_only_yesterdays_costs_cannot_be_written(tmp_path):
    (blocked := tmp_path / "2026-01-01" / "day.json" / "in the way").mkdir(parents=True)
    log = journal(tmp_path)
    run(log, [MIDNIGHT_S - 4, MIDNIGHT_S - 2])
    wait_until(lambda: log.failing)
    run(log, [MIDNIGHT_S, MIDNIGHT_S + 86_400, MIDNIGHT_S + 2 * 86_400])
    assert log.failing
    blocked.rmdir()
    blocked.parent.rmdir()
    recover(log)
    log.close()
    assert LiveLog(tmp_path).read("2026-01-01").about["totals"] == {"loss_kwh": 2}


def test_rows_that_memory_cannot_hold_are_counted_in_the_log(tmp_path, disk, monkeypatch):
    monkeypatch.setattr(appending, "MOST_WAITING_BYTES", 1000)
    log = journal(tmp_path)
    disk.fault = errno.ENOSPC
    for second in range(0, 100, 2):
        log.add(row(MIDNIGHT_S + second))
    disk.fault = 0
    log.add(row(MIDNIGHT_S + 100))
    log.close()
    day = LiveLog(tmp_path).read()
    assert 5 < len(day.steps) < 20
    assert [f"the oldest {51 - len(day.steps)} rows were lost" in event.text for event in day.events] == [True]


@pytest.mark.parametrize("used_before", [False, True])
def test_a_read_only_folder_is_reported_and_filled_once_it_can_be(tmp_path, disk, caplog, used_before):
    folder = tmp_path / "log"
    if used_before:
        write_log(folder, [MIDNIGHT_S - 10])
        (folder / "summary.json").write_text('{"of": "the earlier run"}')
    disk.fault = errno.EROFS
    log = journal(folder)
    run(log, [MIDNIGHT_S - 2, MIDNIGHT_S])
    assert (log.failing, log.last_time) == (True, "2026-01-01 23:59:50+00:00" * used_before)
    assert "Read-only file system. Control goes on" in caplog.text
    disk.fault = 0
    recover(log)
    log.close()
    assert [len(LiveLog(folder).read(day).steps) for day in ("2026-01-01", "2026-01-02")] == [1 + used_before, 1]
    assert (folder / "summary.earlier-1.json").exists() == used_before


def test_a_folder_that_another_aggregator_took_meanwhile_is_left_alone(tmp_path, disk, caplog):
    disk.fault = errno.EROFS
    late = journal(tmp_path)
    disk.fault = 0
    other = journal(tmp_path)
    run(late, [MIDNIGHT_S])
    late.close()
    other.close()
    assert [path.name for path in tmp_path.iterdir()] == [".lock"]
    assert "the latest costs and 2 rows are lost" in caplog.text


def test_a_file_in_place_of_the_folder_is_still_refused(tmp_path):
    (tmp_path / "log").touch()
    with pytest.raises(InputError, match="--out must be a folder"):
        journal(tmp_path / "log")
