"""The dashboard's HTTP server: a fixed set of files, the state that the page polls for, and the metrics."""

import contextlib
import errno
import json
import logging
import socket
import socketserver
import sys
import threading
import time
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs, urlsplit

from common.bus.endpoint import is_loopback
from common.errors import InputError
from common.files.problems import quoted
from regfleet import web
from regfleet.dashboard import metrics
from regfleet.dashboard.board import Board
from regfleet.dashboard.view import page_state

_FILES = Path(__file__).with_name("files")
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_MOST_CONNECTIONS = 64
_HANG_UP_S = 0.5  # ample for a thread to notice that its connection is gone
_HEADERS = {
    # plotly.js styles its charts inline.
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; "
    "connect-src 'self'; img-src data: blob:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
}

log = logging.getLogger(__name__)


class Server(socketserver.ThreadingTCPServer):
    """When it is full, a new connection replaces the one that has waited longest for its client to send or to read.

    So slow clients, however many, never lock a prompt one out.
    """

    daemon_threads = True
    request_queue_size = _MOST_CONNECTIONS
    # On Windows this option would let two servers share a port.
    allow_reuse_address = sys.platform != "win32"

    def __init__(self, board: Board, host: str, port: int) -> None:
        self.board = board
        self.files = {
            "/": _FILES / "index.html",
            "/dashboard.css": _FILES / "dashboard.css",
            **{f"/{name}.js": _FILES / f"{name}.js" for name in ("parts", "fleet", "sites", "dashboard")},
            "/base.css": web.BASE_CSS,
            "/charts.js": web.CHARTS_JS,
            "/plotly.js": web.plotly_js(),
        }
        self._slots = threading.BoundedSemaphore(_MOST_CONNECTIONS)
        self._waiting: dict[socket.socket, None] = {}  # the longest first
        self._waiting_lock = threading.Lock()
        if not host.strip():
            raise InputError("--host is empty. Give 127.0.0.1 for this machine only, or 0.0.0.0 for every network.")
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__((host, port), _Handler)
        except (OSError, TypeError, OverflowError) as error:
            taken = getattr(error, "errno", None) == errno.EADDRINUSE
            cause = "it is in use. Choose another with --port" if taken else getattr(error, "strerror", error)
            raise InputError(f"The dashboard cannot listen on port {port} of {quoted(host)}: {cause}.") from None
        address, port = self.socket.getsockname()[:2]
        self.host = host.lower()
        self.loopback = is_loopback(address)
        reach = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(address, address)
        self.url = f"http://[{reach}]:{port}/" if ":" in reach else f"http://{reach}:{port}/"
        if not self.loopback:
            log.warning("The dashboard has no login or TLS: anyone who can reach %s:%d can see the fleet.", host, port)

    def process_request(self, request: Any, client_address: Any) -> None:
        while not self._slots.acquire(blocking=False):
            self._hang_up_on_slowest()
            if self._slots.acquire(timeout=_HANG_UP_S):
                break
        self.note(request, waiting=True)
        super().process_request(request, client_address)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._slots.release()

    def shutdown_request(self, request: Any) -> None:
        self.note(request, waiting=False)
        super().shutdown_request(request)

    def note(self, connection: socket.socket, waiting: bool) -> None:
        """Whether a connection waits for its client from now on."""
        with self._waiting_lock:
            self._waiting.pop(connection, None)
            if waiting:
                self._waiting[connection] = None

    def _hang_up_on_slowest(self) -> None:
        with self._waiting_lock, contextlib.suppress(OSError):
            if slowest := next(iter(self._waiting), None):
                del self._waiting[slowest]
                slowest.shutdown(socket.SHUT_RDWR)

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), ConnectionError | TimeoutError):
            log.exception("The dashboard could not answer a request.")


class _Handler(BaseHTTPRequestHandler):
    server: Server
    timeout = 20

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        board = self.server.board
        self.server.note(self.connection, waiting=False)
        if self.server.loopback and not self._addressed_locally():
            # Otherwise any web site could read the fleet, by pointing a name of its own at 127.0.0.1.
            self._answer(b"Open the dashboard as localhost or 127.0.0.1.\n", status=HTTPStatus.MISDIRECTED_REQUEST)
        elif file := self.server.files.get(path):
            self._answer(file, f"{_TYPES[file.suffix]}; charset=utf-8")
        elif path == "/metrics":
            self._answer(metrics.exposition(board, time.monotonic()), metrics.CONTENT_TYPE)
        elif path == "/state":
            asked = {name: values[0] for name, values in parse_qs(query).items()}
            page = int(digits) if (digits := asked.get("page", "")[:9]).isdecimal() else 0
            with board.lock:
                state = page_state(board, time.monotonic(), asked.get("search", "")[:100], page)
            self._answer(json.dumps(state, separators=(",", ":")).encode(), "application/json")
        else:
            self._answer(b"Not found.\n", status=HTTPStatus.NOT_FOUND)

    do_HEAD = do_GET

    def version_string(self) -> str:
        return "regfleet"

    def log_message(self, format: str, *args: Any) -> None:
        """Silent, because an open page asks every second."""

    def end_headers(self) -> None:
        for name, value in _HEADERS.items():
            self.send_header(name, value)
        super().end_headers()

    def _addressed_locally(self) -> bool:
        try:
            name = urlsplit("//" + self.headers.get("Host", "")).hostname or ""
        except ValueError:
            return False
        return is_loopback(name) or name == self.server.host

    def _answer(
        self, body: bytes | Path, kind: str = "text/plain; charset=utf-8", status: HTTPStatus = HTTPStatus.OK
    ) -> None:
        self.server.note(self.connection, waiting=True)
        self.send_response(status)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(body.stat().st_size if isinstance(body, Path) else len(body)))
        self.end_headers()
        if self.command == "HEAD":
            return
        if isinstance(body, Path):
            with body.open("rb") as file:
                self.connection.sendfile(file)
        else:
            self.wfile.write(body)
