"""Fill the kernel cache in passing processes. The compiler never gives back the memory that it takes."""

import contextlib
import logging
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from numba.core import event

from bess_agent.lock_step import warm_up
from common.fleet.fleet_file import load_fleet
from common.numerics.jit import cache_folder, forgo_blas

_RELAY_MB = 230
_UNFINISHED = 75

log = logging.getLogger(__name__)


def precompile(strategy: str) -> None:
    """If that fails, or the cache cannot be written, the caller compiles for itself when it warms up."""
    done = Path(cache_folder(), f"{strategy}.done")
    with contextlib.suppress(OSError, subprocess.CalledProcessError):
        if not done.exists():
            done.parent.mkdir(parents=True, exist_ok=True)
            done.with_suffix(".begun").touch()  # fails early if the cache cannot be written
            log.info("Compiling. This happens once after an install, and takes tens of seconds.")
            command = [sys.executable, "-P", "-m", __name__, strategy]
            while (run := subprocess.run(command, stderr=subprocess.DEVNULL)).returncode == _UNFINISHED:
                pass
            run.check_returncode()
            done.touch()


class _Relay(event.Listener):  # type: ignore[misc]
    """Ends a process that has grown, once it has cached a kernel, so that a fresh one goes on from there."""

    cached = False

    def on_start(self, started: Any) -> None:
        if self.cached and _is_cached(started) and _resident_mb() > _RELAY_MB:
            os._exit(_UNFINISHED)

    def on_end(self, ended: Any) -> None:
        self.cached |= _is_cached(ended)


def _is_cached(compilation: Any) -> bool:
    return compilation.data["dispatcher"].stats.cache_path is not None


def _resident_mb() -> float:
    """0 where the system does not tell."""
    try:
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6
    except OSError:
        return 0.0


if __name__ == "__main__":
    forgo_blas()
    event.register("numba:compile", _Relay())
    fleet = load_fleet("m5bat").changed(strategy=sys.argv[1], model="field")
    warm_up(fleet.sites[0], fleet.settings, 2.0)
