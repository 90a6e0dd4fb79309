"""The first release as a program, taken from this repository's history."""

import functools
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import pytest

from tests.support.programs import ROOT, program

COMMIT = "d9e7262cbd1aabeb379776f09bb989c123f4b7c7"
# Without -P, a checkout in the working folder would come before PYTHONPATH.
FIRST_REGFLEET = [sys.executable, "-P", "-m", "regfleet"]


@functools.cache
def first_release_environment():
    """The environment in which FIRST_REGFLEET is the first release. Its compiled kernels are kept between runs."""
    folder = ROOT / ".pytest_cache" / COMMIT[:12]
    if not folder.exists():
        command = [program("git"), "archive", COMMIT, "aggregator", "bess_agent", "common", "regfleet"]
        archive = subprocess.run(command, cwd=ROOT, capture_output=True)
        if archive.returncode:
            pytest.skip("the history is absent, and with it the first release")
        folder.parent.mkdir(exist_ok=True)
        with (
            tempfile.TemporaryDirectory(dir=folder.parent) as name,
            tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar,
        ):
            tar.extractall(Path(name, "tree"), filter="data")
            try:
                Path(name, "tree").rename(folder)
            except OSError:  # another worker was quicker
                assert folder.exists()
    return os.environ | {"PYTHONPATH": str(folder)}
