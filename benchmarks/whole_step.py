"""A whole in-process step against the first release's, each in a process of its own, in processor time."""

import contextlib
import json
import subprocess
import sys
import time
from unittest import mock

import pytest

import regfleet
from benchmarks.inputs import Unavailable, side_by_side, versus
from bess_agent.estimation.learning.learner import Learner
from tests.support.programs import ROOT
from tests.support.releases import release_environment

# It uses only what both releases have.
_WORKER = """
import json, sys, time
import regfleet
time.perf_counter = time.process_time
for line in sys.stdin:
    fleet, signal, settings = json.loads(line)
    signal = regfleet.load_signal(**signal) if signal else regfleet.synthetic_signal(1)
    print(json.dumps(regfleet.simulate(fleet, signal, **settings).summary), flush=True)
"""


@contextlib.contextmanager
def release(first):
    """Gives a function that simulates in the first release or in this one, and returns the summary."""
    try:
        environment = release_environment("first") if first else None
    except pytest.skip.Exception:
        raise Unavailable("it needs the repository's history") from None
    command = [sys.executable, *["-P"] * first, "-c", _WORKER]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, cwd=ROOT, env=environment, stdin=pipe, stdout=pipe, text=True) as process:

        def simulate(fleet, signal=None, **settings):
            print(json.dumps([fleet, signal, settings]), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield simulate


def _learning_s(fleet):
    """The time that learning takes in a step where there are DC readings. The ideal plant has none."""
    spent_s, observe = [], Learner.observe

    def timed(*arguments):
        began_s = time.perf_counter()
        observe(*arguments)
        spent_s.append(time.perf_counter() - began_s)

    with mock.patch.object(Learner, "observe", timed):
        steps = regfleet.simulate(fleet, plant="realistic", model="field").summary["steps"]
    return sum(spent_s) / steps


def measure():
    with release(first=True) as first, release(first=False) as this:
        for fleet in ("five-sites", "m5bat"):
            runs = ((first, {}), (this, {}), (this, {"model": "field", "learn": False}))
            first_s, paper_s, field_s, learning_s = side_by_side(
                *(lambda run=run, own=own, fleet=fleet: run(fleet, **own)["seconds_per_step"] for run, own in runs),
                lambda fleet=fleet: _learning_s(fleet),
                rounds=15,
            )
            field_s += learning_s
            what = f"a whole step of {fleet} over the first release's"
            yield f"{what} {versus(paper_s, first_s)}", paper_s / first_s, "<= 1.3"
            yield f"{what}, with the field model and learning {versus(field_s, first_s)}", field_s / first_s, "<= 2"
