"""A destination on loopback, and streams that lead to it."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

import pytest

from tallystick.log.admin.streams import Target, add_stream, target_of
from tallystick.log.api import handle_of
from tallystick.log.search.feed import read_feed
from tallystick.log.state.settings import read_settings
from tallystick.server import delivering
from tallystick.streams import connection, managing, sender
from tests.helpers.serving import wait_for

LOOPBACK = ("127.0.0.1/32",)


class Received(NamedTuple):
    method: str
    path: str
    headers: dict
    body: bytes


class Receiver(ThreadingHTTPServer):
    """`answer` is given each request, and returns a status, or that with a body and perhaps headers."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url, self.answer = f"http://127.0.0.1:{self.server_port}", lambda request: 200
        self.requests, self.accepted, self.connections = [], [], 0

    def entries(self):
        """What the accepted webhooks carried."""
        return [entry for request in list(self.accepted) for entry in json.loads(request.body)["data"]]

    def indexes(self):
        return [entry["index"] for entry in self.entries() if "index" in entry]

    def verify_request(self, request, client_address):
        self.connections += 1
        return True

    def handle_error(self, request, client_address):
        """A sender may hang up."""


class _Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def do_POST(self):
        body, length = self.rfile.read(int(self.headers["content-length"])), int(self.headers["content-length"])
        assert len(body) == length
        request = Received(self.command, self.path, {name.lower(): text for name, text in self.headers.items()}, body)
        self.server.requests.append(request)
        answer = self.server.answer(request)
        status, body, headers = (answer, b"", {}) if isinstance(answer, int) else (*answer, {})[:3]
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        if status < 300:
            self.server.accepted.append(request)
        self.send_response(status)
        for name, text in {"content-length": len(body), **headers}.items():
            self.send_header(name, text)
        self.end_headers()
        self.wfile.write(body)

    do_PUT = do_POST

    def log_message(self, *arguments):
        pass


@contextmanager
def receiving(tls=None):
    """While it runs, no stream of this process can resolve or reach anything but loopback, and senders hurry."""
    resolve = connection._resolve

    async def only_loopback(host):
        if host not in ("127.0.0.1", "localhost"):
            raise OSError("tests stay on loopback")
        return await resolve("127.0.0.1")

    with pytest.MonkeyPatch.context() as patch, Receiver() as receiver:
        patch.setattr(connection, "_resolve", only_loopback)
        patch.setattr(delivering, "LOOK_SECONDS", 0.02)
        for name in ("LINGER_SECONDS", "FIRST_PAUSE_SECONDS"):
            patch.setattr(sender, name, 0.02)
        if tls:
            receiver.socket = tls.wrap_socket(receiver.socket, server_side=True)
        thread = threading.Thread(target=receiver.serve_forever, args=(0.01,))
        thread.start()
        try:
            yield receiver
        finally:
            receiver.shutdown()
            thread.join()


def add(log, url, *, name="siem", to="webhook", from_start=True, token="", token_header="", region="", **options):
    """Add a stream as the command does, and return its token."""
    handle = handle_of(log)
    wanted, target = managing.define(to, Target(url, token, token_header, region), **options)
    return target_of(handle.keys, add_stream(handle, name, wanted, target, by="test", from_start=from_start)).token


def described(log, name="siem"):
    handle = handle_of(log)
    with handle.store.reading() as view:
        return managing.describe(view, handle.keys, name, read_settings(view, handle.keys).streams[name])


def fed(log):
    """The log's entries, as `tail` prints them."""
    with handle_of(log).store.reading() as view:
        return [event.to_dict() for event in read_feed(view, handle_of(log).keys).events]


def drained(log, name="siem"):
    wait_for(lambda: described(log, name)["behind"] == 0)


def failed(log, name="siem"):
    wait_for(lambda: described(log, name)["error"])
    return described(log, name)
