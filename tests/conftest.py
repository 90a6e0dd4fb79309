import os
import signal
import subprocess
import sys

import pytest
from hypothesis import settings

from tests.support.brokers import broker, broker_kind  # noqa: F401

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=100, database=None)
settings.load_profile("seeded")

_COMPILE = """
import regfleet, sys
for strategy in sys.argv[1:]:
    regfleet.simulate("m5bat", regfleet.make_signal([0.5, -0.5]), strategy=strategy)
regfleet.simulate("m5bat", regfleet.make_frequency([49.9, 50.1]), product="dc", bid_kw=100)
from bess_agent.precompile import precompile
precompile("marginal")
"""


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail a test that skips for want of a program or package")


def pytest_configure():
    # Started in the background, we inherit "ignore Ctrl-C", and would pass it on to the commands that tests interrupt.
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_report_header():
    return f"broker for integration tests: {broker_kind()}"


def pytest_sessionstart(session):
    """Fill the kernel cache once, or every worker and every process that a test starts would compile."""
    if not hasattr(session.config, "workerinput") and not os.environ.get("NUMBA_DISABLE_JIT"):
        strategies = ["marginal", "priority", "staged", "power-share"]
        subprocess.run([sys.executable, "-c", _COMPILE, *strategies], check=True)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    excused = any(reason in str(report.longrepr) for reason in ("PJM data is absent", "the history is absent"))
    if report.skipped and item.config.getoption("--no-skips") and not excused:
        report.outcome = "failed"
    return report
