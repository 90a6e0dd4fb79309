"""A read-only live page and Prometheus metrics for a running fleet. It subscribes, and never publishes."""

import contextlib
import threading
import time
from collections.abc import Iterator

from common.bus.certificates import chain_expiry_s
from common.bus.endpoint import Endpoint
from common.bus.link import Link
from common.bus.messages import new_boot
from common.bus.topics import Topics
from regfleet.dashboard.board import Board
from regfleet.dashboard.server import Server

__all__ = ["serving"]

_POLL_S = 0.1


@contextlib.contextmanager
def serving(
    endpoint: Endpoint, topics: Topics, host: str = "127.0.0.1", port: int = 0, in_simulation: bool = False
) -> Iterator[str]:
    """Run the dashboard on threads for the length of the block, and yield its URL. Port 0 takes a free one."""
    board = Board(topics, str(endpoint), in_simulation)
    if expires_s := chain_expiry_s(endpoint.cert_file):
        board.certificates_expire_s["dashboard"] = expires_s
    link = Link(endpoint, f"regfleet-viewer-{new_boot()}", board.subscriptions)
    stop = threading.Event()
    with Server(board, host, port) as server:
        threads = [
            threading.Thread(target=_listen, args=(link, board, stop), name="dashboard-link", daemon=True),
            threading.Thread(target=server.serve_forever, args=(_POLL_S,), name="dashboard-http", daemon=True),
        ]
        for thread in threads:
            thread.start()
        try:
            yield server.url
        finally:
            stop.set()
            server.shutdown()
            for thread in threads:
                thread.join()


def _listen(link: Link, board: Board, stop: threading.Event) -> None:
    try:
        while not stop.is_set():
            messages = link.poll(_POLL_S)
            with board.lock:
                board.broker_problem = "" if link.connected else link.problem
                for message in messages:
                    board.hear(message, time.monotonic())
    finally:
        board.broker_problem = "the dashboard has stopped listening"
        link.close()
