"""Helpers that tests of every part share."""

import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
REGFLEET = [sys.executable, "-m", "regfleet"]


def real_data(name):
    """A file of the grid operators' data, which is not ours to ship. Skips the test where it is absent."""
    path = Path(os.environ.get("PJM_DATA_DIR", ROOT.parent / "shared" / "data")) / name
    if not path.exists():
        pytest.skip(f"PJM data is absent: {name}")
    return path


def program(name):
    """The path of a system program. Skips the test where it is not installed."""
    path = shutil.which(name, path=os.environ.get("PATH", "") + os.pathsep + "/usr/sbin")
    if not path:
        pytest.skip(f"{name} is not installed")
    return path


def run_regfleet(*arguments, **options):
    return subprocess.run([*REGFLEET, *map(str, arguments)], capture_output=True, text=True, timeout=240, **options)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, timeout_s=60, what="the condition"):
    """Poll until `condition()` is true, and return its value."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.02)
    return value
