"""A small process that outlives the agent, to tell the aggregator if it was killed.

A broker's will cannot: it also comes when only the link has broken, and then the site goes on answering frequency.
"""

import logging
import pickle
import subprocess
import sys
import time
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from common.bus.endpoint import Endpoint

_TRY_FOR_S = 3.0  # after half a setpoint's usual lifetime, the news is of little use

log = logging.getLogger(__name__)


class KillWatch:
    """Once engaged, it publishes `payload` on `topic` if this process ends without dismissing it."""

    def __init__(self, endpoint: "Endpoint", topic: str, payload: bytes) -> None:
        self._orders = pickle.dumps((endpoint, topic, payload))
        self._process: subprocess.Popen[bytes] | None = None
        self._engaged = False

    def engage(self) -> None:
        if self._engaged:
            return
        self._engaged = True
        try:
            command = [sys.executable, "-P", "-m", __name__]
            self._process = subprocess.Popen(command, bufsize=0, stdin=subprocess.PIPE, start_new_session=True)
            assert self._process.stdin is not None
            self._process.stdin.write(self._orders)
        except OSError as error:
            log.warning("If this agent is killed, the aggregator will learn it only from its restart: %s.", error)

    def dismiss(self) -> None:
        if self._process:
            with self._process:
                self._process.kill()


def main() -> None:
    # The pipe closes however the agent ends. Nothing large is loaded until then.
    endpoint, topic, payload = pickle.loads(sys.stdin.buffer.read())
    from common.bus.link import Link

    link, deadline_s = Link(endpoint, "kill-watch", [], quiet=True), time.monotonic() + _TRY_FOR_S
    while not link.connected and time.monotonic() < deadline_s:
        link.poll(0.05)
    # Not retained, since the agent may be back already.
    link.publish(topic, payload)
    link.close()


if __name__ == "__main__":
    main()
