"""Fill the kernel cache in passing processes. The compiler never gives back the memory that it takes."""

import contextlib
import logging
import os
import subprocess
import sys
from pathlib import Path

from bess_agent.lock_step import warm_up
from common.fleet.fleet_file import load_fleet
from common.fleet.settings import STRATEGIES
from common.numerics.jit import cache_folder, forgo_blas

_RELAY_MB = 230  # a little more than a running agent needs, so that compiling does not size the edge box
_LOOK_EVERY_S = 0.05  # less than any kernel takes to compile

log = logging.getLogger(__name__)


def precompile(strategy: str) -> None:
    """If that fails, or the cache cannot be written, the caller compiles for itself when it warms up."""
    strategy = strategy if strategy in STRATEGIES else "power-share"  # a user's own adds no kernel
    done = Path(cache_folder(), f"{strategy}.done")
    with contextlib.suppress(OSError):
        if not done.exists():
            done.parent.mkdir(parents=True, exist_ok=True)
            done.with_suffix(".begun").touch()  # fails early if the cache cannot be written
            log.info("Compiling. This happens once after an install, and takes about a minute.")
            while (code := _compile_some(strategy, done.parent)) is None:
                pass
            if code == 0:
                done.touch()


def _compile_some(strategy: str, folder: Path) -> int | None:
    """The exit code of a process that compiles. One that has grown is ended just after it has cached a kernel: None."""
    with subprocess.Popen([sys.executable, "-P", "-m", __name__, strategy], stderr=subprocess.DEVNULL) as process:
        try:
            cached = _count_cached(folder)
            while True:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    return process.wait(_LOOK_EVERY_S)
                before, cached = cached, _count_cached(folder)
                if cached > before and _resident_mb(process.pid) > _RELAY_MB:
                    return None
        finally:
            process.kill()


def _count_cached(folder: Path) -> int:
    return sum(1 for _ in folder.glob("*/*.nbc"))


def _resident_mb(pid: int) -> float:
    """0 where the system does not tell."""
    try:
        return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6
    except OSError:
        return 0.0


if __name__ == "__main__":
    forgo_blas()
    fleet = load_fleet("m5bat").changed(strategy=sys.argv[1], model="field")
    warm_up(fleet.sites[0], fleet.settings, 2.0)
