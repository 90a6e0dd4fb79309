"""Run regfleet from this checkout with nothing but Python. It sets up .venv by itself.

python run.py              simulate five sites for an hour, and write a report under results/
python run.py test [...]   run the tests, with these arguments for pytest
python run.py interpreted  run the agent's unit tests without the compiler, with branch coverage
python run.py lint         run ruff, mypy and import-linter
python run.py bench [...]  run the benchmarks
python run.py setup        only install what test and lint need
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
INTERPRETED = [f"tests/agent/test_{name}.py" for name in ("guard", "connection", "health", "core", "plugins")]


def call(*command: str, cwd: Path | None = ROOT) -> None:
    """Run a command, and exit with its code if it fails. The command answers Ctrl-C itself."""
    with subprocess.Popen(command, cwd=cwd) as process:
        signal.signal(signal.SIGINT, lambda *_: None)
        signal.signal(signal.SIGTERM, lambda *_: process.terminate())
    if process.returncode:
        sys.exit(process.returncode)


def install(*extras: str) -> None:
    """Install the checkout with these extras, unless that was done for this pyproject.toml in this folder."""
    digest = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + os.fsencode(ROOT)).hexdigest()[:12]
    marks = [ENVIRONMENT / f"installed-{name}-{digest}" for name in ("base", *extras)]
    if all(mark.exists() for mark in marks):
        return
    print(f"Installing into {ENVIRONMENT}. This happens once.", file=sys.stderr)
    if not any(PROGRAMS.glob("pip*")):
        try:
            venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
        except subprocess.CalledProcessError:
            sys.exit("This Python cannot make an environment with pip. On Debian: apt install python3-venv")
    project = f".[{','.join(extras)}]" if extras else "."
    call(PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--no-compile", "-e", project)
    for mark in marks:
        mark.touch()


def main(command: str = "", *arguments: str) -> None:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("regfleet needs Python 3.11 or later.")
    # Modules are compiled as they are first used, which is much quicker than compiling all, but only if that is kept.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    if command == "setup":
        install("lint", "test")
    elif command == "test":
        install("test")
        call(PYTHON, "-m", "pytest", "--numprocesses=auto", "--maxprocesses=4", "--dist=loadfile", *arguments)
    elif command == "interpreted":
        install("test")
        os.environ["NUMBA_DISABLE_JIT"] = "1"
        call(PYTHON, "-m", "coverage", "run", "-m", "pytest", *(arguments or INTERPRETED))
        call(PYTHON, "-m", "coverage", "report")
    elif command == "lint":
        install("lint", "test")  # mypy reads the optional packages too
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
