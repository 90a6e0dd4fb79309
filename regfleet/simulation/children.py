"""The site processes of a simulation: started together, watched, and never left behind."""

import contextlib
import pickle
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from typing import IO

from common.errors import RunError
from regfleet.simulation import site_process

_GRACE_S = 1.5


class Children(contextlib.ExitStack):
    def __init__(self) -> None:
        super().__init__()
        self._running: dict[str, tuple[subprocess.Popen[bytes], IO[bytes]]] = {}

    def start(self, all_orders: Sequence[site_process.Orders]) -> None:
        self.callback(self._stop)
        for orders in all_orders:
            output = self.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            # -P keeps files in the user's folder from shadowing modules. In its own session, Ctrl-C reaches only us.
            command = [sys.executable, "-P", "-m", site_process.__name__, orders.site.name]
            child = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=output, stderr=output, start_new_session=True
            )
            self._running[orders.site.name] = child, output
        for orders, (child, _) in zip(all_orders, self._running.values(), strict=True):
            assert child.stdin is not None
            with contextlib.suppress(OSError):  # `check` reports a child that is already dead
                pickle.dump(orders, child.stdin)
                child.stdin.flush()

    def check(self) -> None:
        for name, (child, output) in self._running.items():
            if (code := child.poll()) is not None:
                output.seek(0)
                last_words = "".join(output.read().decode(errors="replace").splitlines()[-1:])
                how = f"ended with code {code}" if code >= 0 else f"was killed ({signal.strsignal(-code)})"
                raise RunError(f'The process of site "{name}" {how}, so the run has stopped. {last_words}'.strip())

    def _stop(self) -> None:
        children = [child for child, _ in self._running.values()]
        try:
            for child in children:
                with contextlib.suppress(OSError):
                    assert child.stdin is not None
                    child.stdin.close()
            deadline_s = time.monotonic() + _GRACE_S
            while time.monotonic() < deadline_s and any(child.poll() is None for child in children):
                time.sleep(0.01)
        finally:
            for child in children:
                child.kill()
                child.wait()
