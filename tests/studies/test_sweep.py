import os
import signal
import subprocess
import time

import psutil
import pytest

from common.errors import InputError, RunError
from regfleet.studies.sweep import Sweep
from tests.support.programs import REGFLEET, wait_until


def task(order, progress):
    if order == "refuse":
        raise InputError("refused")
    if order == "die":
        os._exit(1)
    if order == "hang":
        time.sleep(600)
    progress(order)
    return order, os.getpid()


def workers_of(pid):
    return [child for child in psutil.Process(pid).children() if "--multiprocessing-fork" in child.cmdline()]


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("jobs", [1, 2])
def test_outcomes_come_in_order_from_as_many_processes_as_jobs(jobs):
    reports = []
    with Sweep(task, jobs, reports.append) as sweep:
        outcomes = sweep.run([5, 4, 3]) + sweep.run([2, 1])
    assert [order for order, _ in outcomes] == [5, 4, 3, 2, 1]
    assert len({pid for _, pid in outcomes}) == jobs
    assert reports[-1] == 15
    assert not workers_of(os.getpid())


@pytest.mark.parametrize(("order", "error", "message"), [("refuse", InputError, "refused"), ("die", RunError, "died")])
def test_a_failing_worker_ends_the_others_with_a_message(order, error, message):
    with pytest.raises(error, match=message), Sweep(task, 2) as sweep:
        sweep.run(["hang", order])
    assert not workers_of(os.getpid())


@pytest.mark.parametrize("ending", ["Ctrl-C", "kill"])
def test_no_worker_outlives_the_command(ending):
    arguments = ["compare", "--fleet", "m5bat", "--strategy", "capacity-share", "--hours", "400", "--jobs", "2"]
    # A shell's background job ignores SIGINT, and so would every process that it starts.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    run = subprocess.Popen([*REGFLEET, *arguments], stderr=subprocess.PIPE, text=True, start_new_session=True)
    signal.signal(signal.SIGINT, before)
    with run:
        try:
            wait_until(lambda: len(workers_of(run.pid)) == 2, 200, "both workers")
            children = psutil.Process(run.pid).children()
            if ending == "Ctrl-C":
                os.killpg(run.pid, signal.SIGINT)
                assert (run.communicate(timeout=60)[1], run.returncode) == ("Interrupted.\n", 130)
            else:
                wait_until(lambda: all(worker.cpu_times().user > 1.5 for worker in workers_of(run.pid)), 120)
                run.kill()
                assert run.communicate(timeout=60)[1] == ""
            wait_until(lambda: all(map(has_ended, children)), what="the workers to end")
        finally:
            run.kill()
