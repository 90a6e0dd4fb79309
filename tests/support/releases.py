"""The earlier releases as programs, taken from this repository's history."""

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

COMMITS = {"first": "d9e7262cbd1aabeb379776f09bb989c123f4b7c7", "second": "547d083a34d71bccb620d557322313eeae364dc4"}
# Without -P, a checkout in the working folder would come before PYTHONPATH.
RELEASED_REGFLEET = [sys.executable, "-P", "-m", "regfleet"]


@functools.cache
def release_environment(release):
    """The environment in which RELEASED_REGFLEET is that release. Its compiled kernels are kept between runs."""
    folder = ROOT / ".pytest_cache" / COMMITS[release][:12]
    if not folder.exists():
        command = [program("git"), "archive", COMMITS[release], "aggregator", "bess_agent", "common", "regfleet"]
        archive = subprocess.run(command, cwd=ROOT, capture_output=True)
        if archive.returncode:
            pytest.skip(f"the history is absent, and with it the {release} release")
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
