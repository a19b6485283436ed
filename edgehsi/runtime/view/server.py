"""Serving one page and its state, to a few viewers at a time."""

import gzip
import ipaddress
import re
import socket
import socketserver
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib import resources
from typing import Any

from edgehsi.errors import InputError

MOST_VIEWERS = 8  # each takes a thread from the flight

_LOOPBACK = "127.0.0.1"
_PATIENCE_SECONDS = 3  # for a whole request and its answer, over poor Wi-Fi
_CROWDED_PATIENCE_SECONDS = 0.5  # the same, when another viewer is waiting
# Each answer waits this long in its place, which bounds the work that viewers can ask for.
_REST_SECONDS = 0.05
_REFUSAL_REST_SECONDS = 0.01  # the same for those who are turned away
_GZIP_LEVEL = 4  # higher levels cost the flight more, and save little
_POLICY = (
    "default-src 'none'; img-src data:; connect-src 'self'; style-src 'unsafe-inline'; "
    "script-src 'unsafe-inline'; frame-ancestors 'none'"
)


def parse_view(text: str) -> tuple[str, int]:
    """PORT or ADDRESS:PORT."""
    if match := re.fullmatch(r"(?:(.+):)?([0-9]{1,5})", text.strip()):
        host = _LOOPBACK if match[1] in (None, "localhost") else match[1]
        with suppress(ValueError):
            if 0 < int(match[2]) < 2**16:
                return str(ipaddress.IPv4Address(host)), int(match[2])
    raise InputError(
        f"'view' cannot be '{text}'. Write a PORT, or for other machines ADDRESS:PORT with one of "
        "this machine's IPv4 addresses."
    )


def _whole_page() -> bytes:
    """The page with its style and its script inside it, so that one request loads it."""
    folder = resources.files(__package__)
    page = folder.joinpath("page.html").read_bytes()
    for name in ("page.css", "page.js"):
        page = page.replace(f"/* {name} */".encode(), folder.joinpath(name).read_bytes())
    return page


class Server(socketserver.ThreadingTCPServer):
    """The HTTP server of the live page. `state` answers the page's query with JSON."""

    allow_reuse_address = daemon_threads = True
    block_on_close = False

    def __init__(self, address: tuple[str, int], state: Callable[[bytes], bytes]) -> None:
        page = _whole_page()
        self.answers = {
            "/": ("text/html; charset=utf-8", lambda _: page),
            "/state": ("application/json", state),
        }
        self.private = ipaddress.IPv4Address(address[0]).is_loopback
        self._viewers: dict[socket.socket, float] = {}  # since when, the oldest first
        super().__init__(address, _PageRequest)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        """When every place is taken, the slowest viewer gives way, or else this one is refused."""
        if len(self._viewers) >= MOST_VIEWERS:
            self._hang_up(_CROWDED_PATIENCE_SECONDS, most=1)
        if len(self._viewers) < MOST_VIEWERS:
            self._viewers[request] = time.monotonic()
            return True
        with suppress(OSError):
            request.send(b"HTTP/1.0 503 Too many viewers\r\n\r\n", socket.MSG_DONTWAIT)
        time.sleep(_REFUSAL_REST_SECONDS)
        return False

    def service_actions(self) -> None:
        """A socket's own timeout starts again with each byte, so it bounds nothing."""
        self._hang_up(_PATIENCE_SECONDS, most=MOST_VIEWERS)

    def _hang_up(self, after_seconds: float, most: int) -> None:
        for request, since in list(self._viewers.copy().items())[:most]:
            if time.monotonic() - since > after_seconds:
                self._viewers.pop(request, None)
                with suppress(OSError):
                    request.shutdown(socket.SHUT_RDWR)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        threading.current_thread().name = "viewer"
        try:
            time.sleep(_REST_SECONDS)
            super().process_request_thread(request, client_address)
        finally:
            self._viewers.pop(request, None)

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A viewer that goes away is no news."""


class _PageRequest(BaseHTTPRequestHandler):
    """Answers one viewer's request."""

    server: Server
    timeout = _PATIENCE_SECONDS

    def do_GET(self) -> None:
        # Another site could point its own name at loopback, and so read this page in a browser.
        host = self.headers.get("Host", "localhost")
        if self.server.private and not re.fullmatch(r"(localhost|[\d.]+|\[::1\])(:\d+)?", host):
            return self.send_error(HTTPStatus.FORBIDDEN)
        path, _, query = self.path.partition("?")
        if not (answer := self.server.answers.get(path)):
            return self.send_error(HTTPStatus.NOT_FOUND)
        body = answer[1](query.encode())
        self.send_response(HTTPStatus.OK)
        if "gzip" in self.headers.get("Accept-Encoding", ""):
            body = gzip.compress(body, _GZIP_LEVEL)
            self.send_header("Content-Encoding", "gzip")
        self.send_header("Content-Type", answer[0])
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("Content-Security-Policy", _POLICY)
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: Any) -> None:
        """The console is the flight's."""
