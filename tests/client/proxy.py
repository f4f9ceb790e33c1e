"""A loopback proxy that passes requests on unchanged, but for the faults that a test gives it."""

import http.client
import json
import socketserver
import threading
from collections import deque
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler


@dataclass
class Reply:
    status: int
    body: bytes = b""
    headers: dict = field(default_factory=dict)
    length: int | None = -1  # The Content-Length to send. -1 means the body's real length, and None omits the header.


@dataclass
class Passing:
    """A request on its way through. A fault is a function that takes one and returns a `Reply`, or None to hang up."""

    method: str
    path: str
    headers: http.client.HTTPMessage
    body: bytes
    upstream: str

    def forward(self):
        with closing(http.client.HTTPConnection(self.upstream.removeprefix("http://"), timeout=30)) as connection:
            connection.request(self.method, self.path, self.body or None, dict(self.headers))
            answer = connection.getresponse()
            return Reply(answer.status, answer.read(), {"Content-Type": answer.getheader("content-type", "")})


class Proxy(socketserver.ThreadingTCPServer):
    daemon_threads = True
    request_queue_size = 128

    def reset(self, upstream):
        self.url = f"http://127.0.0.1:{self.server_address[1]}"
        self.upstream, self.faults, self.seen = upstream, deque(), []

    def then(self, *faults):
        """Queue faults, one for each of the next requests."""
        self.faults.extend(faults)

    def keys(self):
        return [request.headers["idempotency-key"] for request in self.seen]


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def relay(self):
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        request = Passing(self.command, self.path, self.headers, body, self.server.upstream)
        self.server.seen.append(request)
        try:
            fault = self.server.faults.popleft()
        except IndexError:
            fault = Passing.forward
        reply = fault(request)
        self.close_connection = reply is None or reply.length != -1
        if reply is not None:
            with suppress(ConnectionError):
                self.send_response_only(reply.status)
                for name, value in reply.headers.items():
                    self.send_header(name, value)
                if reply.length is not None:
                    self.send_header("Content-Length", len(reply.body) if reply.length == -1 else reply.length)
                self.end_headers()
                self.wfile.write(reply.body)

    do_GET = do_POST = do_DELETE = relay


@contextmanager
def proxying():
    with Proxy(("127.0.0.1", 0), _Handler) as proxy:
        thread = threading.Thread(target=proxy.serve_forever, args=(0.01,))
        thread.start()
        try:
            yield proxy
        finally:
            proxy.shutdown()
            thread.join()


passed = Passing.forward


def lost(request):
    """The server acts, and its answer never arrives."""
    request.forward()


def status(code, body=b"", **headers):
    """Answer with this status, without forwarding the request to the server."""
    return lambda request: Reply(code, body, {name.replace("_", "-"): value for name, value in headers.items()})


def edited(change):
    """`change` alters the answer's JSON in place."""

    def fault(request):
        reply = request.forward()
        answer = json.loads(reply.body)
        change(answer)
        reply.body = json.dumps(answer).encode()
        return reply

    return fault


class Held:
    """The server acts at once, and its answer waits for `release`."""

    def __init__(self, fetch=passed):
        self._fetch = fetch
        self.answered, self._released = threading.Event(), threading.Event()
        self.release = self._released.set

    def __call__(self, request):
        reply = self._fetch(request)
        self.answered.set()
        self._released.wait(30)
        return reply
