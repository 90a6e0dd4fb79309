"""A whole in-process step against the second release's, each in a process of its own, in processor time."""

import contextlib
import functools
import itertools
import json
import subprocess
import sys

import pytest

from benchmarks.inputs import Unavailable, side_by_side, versus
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
def release(name=None):
    """Gives a function that simulates in that release, or else in this one, and returns the summary."""
    try:
        environment = release_environment(name) if name else None
    except pytest.skip.Exception:
        raise Unavailable("it needs the repository's history") from None
    command = [sys.executable, *["-P"] * bool(name), "-c", _WORKER]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, cwd=ROOT, env=environment, stdin=pipe, stdout=pipe, text=True) as process:

        def simulate(fleet, signal=None, **settings):
            print(json.dumps([fleet, signal, settings]), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield simulate


def measure():
    cases = {"": {}, ", with the field model": {"model": "field"}}
    cases[", on the realistic plant with learning"] = {"model": "field", "plant": "realistic"}
    with release("second") as second, release() as this:
        for fleet, (words, settings) in itertools.product(("five-sites", "m5bat"), cases.items()):
            steps = (functools.partial(_step_s, run, fleet, settings) for run in (second, this))
            then_s, now_s = side_by_side(*steps, rounds=15)
            what = f"a whole step of {fleet} over the second release's{words} {versus(now_s, then_s)}"
            yield what, now_s / then_s, "<= 1.5"


def _step_s(simulate, fleet, settings):
    return simulate(fleet, **settings)["seconds_per_step"]
