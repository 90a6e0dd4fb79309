"""Run regfleet from this checkout with nothing but Python. It sets up .venv by itself.

python run.py              simulate five sites for an hour, and write a report under results/
python run.py test [...]   run the tests, with these arguments for pytest
python run.py lint         run ruff, mypy and import-linter
python run.py bench [...]  run the benchmarks
python run.py COMMAND ...  run `regfleet COMMAND ...`
"""

from __future__ import annotations

import hashlib
import os
import signal
import subprocess
import sys
import time
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PROGRAMS = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin")
PYTHON = str(PROGRAMS / "python")


def call(*command: str, cwd: Path | None = ROOT) -> None:
    """Run a command, and exit with its code if it fails. The command answers Ctrl-C itself."""
    with subprocess.Popen(command, cwd=cwd) as process:
        signal.signal(signal.SIGINT, lambda *_: None)
        signal.signal(signal.SIGTERM, lambda *_: process.terminate())
    if process.returncode:
        sys.exit(process.returncode)


def install(extra: str = "") -> None:
    """Install the checkout with one extra, unless that was done for this pyproject.toml in this folder."""
    digest = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + os.fsencode(ROOT)).hexdigest()[:12]
    done = ENVIRONMENT / f"installed-{extra or 'base'}-{digest}"
    if done.exists():
        return
    print(f"Installing into {ENVIRONMENT}. This happens once.", file=sys.stderr)
    if not any(PROGRAMS.glob("pip*")):
        venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
    call(
        PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "-e", f".[{extra}]" if extra else "."
    )
    done.touch()


def main(command: str = "", *arguments: str) -> None:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("regfleet needs Python 3.11 or later.")
    if command == "test":
        install("test")
        call(PYTHON, "-m", "pytest", "--numprocesses=auto", "--maxprocesses=4", "--dist=loadfile", *arguments)
    elif command == "lint":
        install("lint")
        install("test")  # mypy reads the optional packages too
        call(PYTHON, "-m", "ruff", "check")
        call(PYTHON, "-m", "ruff", "format", "--check")
        call(PYTHON, "-m", "mypy")
        call(str(PROGRAMS / "lint-imports"))
    elif command == "bench":
        install("bench")
        call(PYTHON, "-m", "benchmarks", *arguments)
    else:
        install()
        default = ["simulate", "--out", str(Path("results") / time.strftime("%Y-%m-%d-%H%M%S"))]
        call(PYTHON, "-m", "regfleet", *([command, *arguments] if command else default), cwd=None)


if __name__ == "__main__":
    main(*sys.argv[1:])
