"""The package as users install it: built from the repository, outside the checkout."""

import json
import os
import subprocess
import sys
import sysconfig
import venv
import zipfile

import pytest

from tests.support.programs import ROOT, program


def test_the_wheel_holds_every_file_and_runs_outside_the_checkout(tmp_path):
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT], check=True)
    (wheel,) = tmp_path.glob("*.whl")
    listing = [program("git"), "ls-files", "aggregator", "bess_agent", "common", "regfleet"]
    tracked = subprocess.run(listing, cwd=ROOT, capture_output=True, text=True).stdout.split()
    assert set(tracked) <= set(zipfile.ZipFile(wheel).namelist())

    # The new environment borrows this one's dependencies, so that the test needs no network.
    home = tmp_path / "environment"
    venv.create(home, symlinks=os.name != "nt")
    paths = sysconfig.get_paths("venv", {"base": home, "platbase": home})
    python = f"{paths['scripts']}/python"
    subprocess.run([sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", wheel], check=True)
    (home / paths["purelib"] / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    where = subprocess.check_output([python, "-c", "import common; print(common.__file__)"], cwd=tmp_path, text=True)
    assert where.startswith(str(home))

    command = [f"{paths['scripts']}/regfleet", "simulate", "--fleet", "m5bat", "--broker-kind", "embedded"]
    variables = os.environ | {"PATH": paths["scripts"], "PYTHONPATH": ""}
    subprocess.run([*command, "--hours", "0.01", "--out", "out"], cwd=tmp_path, env=variables, check=True)
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["steps"] == 18 and summary["mismatch_kwh"] < 0.01 * summary["throughput_kwh"]
    assert (tmp_path / "out" / "report.html").stat().st_size > 100_000


@pytest.mark.parametrize("name", ["common.py", "aggregator.py", "common/__init__.py"])
def test_a_users_file_that_hides_one_of_our_packages_is_named(name, tmp_path):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("")
    (tmp_path / "study.py").write_text("import regfleet\n")
    run = subprocess.run([sys.executable, "study.py"], cwd=tmp_path, capture_output=True, text=True)
    assert f"{tmp_path.resolve() / name.partition('/')[0]} hides regfleet's own package" in run.stderr
