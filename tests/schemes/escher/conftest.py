"""Servers on loopback, each on a free port."""

from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace
from wsgiref.simple_server import WSGIRequestHandler, make_server

import pytest

from tallystick.schemes.escher import Request, asgi, wsgi
from tests.schemes.escher.support import AWS, ESCHER, KEYS, S3, answer, asgi_app, serving, serving_asgi, wsgi_app

ACCEPTED = [ESCHER, AWS, replace(S3, unsigned_payload=True), replace(AWS, service="lenient", accept_as_sent=True)]


@pytest.fixture(autouse=True)
def _no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")


@pytest.fixture(scope="session")
def asgi_url():
    with serving_asgi(asgi.EscherMiddleware(asgi_app, KEYS, ACCEPTED)) as url:
        yield url


@pytest.fixture(scope="session")
def wsgi_url():
    class Handler(WSGIRequestHandler):
        def get_environ(self):
            return super().get_environ() | {"REQUEST_URI": self.path}  # Production servers set this too.

        def log_message(self, *arguments):
            pass

    with serving(
        make_server("127.0.0.1", 0, wsgi.EscherMiddleware(wsgi_app, KEYS, ACCEPTED), handler_class=Handler)
    ) as url:
        yield url


@pytest.fixture(params=["asgi_url", "wsgi_url"])
def url(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def recorder():
    """A server that checks nothing, and keeps each request as it arrived."""
    seen = []

    class Handler(BaseHTTPRequestHandler):
        def handle_any(self):
            body = self.rfile.read(int(self.headers.get("content-length", 0)))
            seen.append(Request(self.command, self.path, self.headers.items(), body))
            status, headers, text = answer(None, self.command, self.path.partition("?")[2], body)
            self.send_response(status)
            for header in headers:
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(text)

        do_GET = do_POST = do_PUT = handle_any

        def log_message(self, *arguments):
            pass

    with serving(HTTPServer(("127.0.0.1", 0), Handler)) as url:
        yield SimpleNamespace(url=url, seen=seen)
