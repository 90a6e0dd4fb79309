"""Fill the kernel cache in passing processes. The compiler never gives back the 100 MB that it takes."""

import contextlib
import logging
import subprocess
import sys
from pathlib import Path

from bess_agent.lock_step import warm_up
from common.fleet.fleet_file import load_fleet
from common.numerics.jit import cache_folder, forgo_blas

log = logging.getLogger(__name__)


def precompile(strategy: str) -> None:
    """If that fails, or the cache cannot be written, the caller compiles for itself when it warms up."""
    done = Path(cache_folder(), f"{strategy}.done")
    with contextlib.suppress(OSError, subprocess.CalledProcessError):
        if not done.exists():
            done.parent.mkdir(parents=True, exist_ok=True)
            done.with_suffix(".begun").touch()  # fails early if the cache cannot be written
            log.info("Compiling. This happens once after an install, and takes tens of seconds.")
            # The kernels that all strategies share come first, so that neither process holds everything.
            for name in dict.fromkeys(["power-share", strategy]):
                subprocess.run([sys.executable, "-P", "-m", __name__, name], check=True, stderr=subprocess.DEVNULL)
            done.touch()


if __name__ == "__main__":
    forgo_blas()
    fleet = load_fleet("m5bat").changed(strategy=sys.argv[1])
    warm_up(fleet.sites[0], fleet.settings, 2.0)
