"""Running the app on uvicorn, until a signal asks it to drain."""

import asyncio
import signal
import socket
import ssl
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import uvicorn
from starlette.types import ASGIApp
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from tallystick.errors import InputError
from tallystick.server.chores import doing_chores
from tallystick.server.hosting import Host
from tallystick.server.limits import MAX_HEAD_BYTES, Limits
from tallystick.server.observing import log_event
from tallystick.server.problems import Problem
from tallystick.server.witnessing import witnessing


def listen(address: str, port: int) -> socket.socket:
    try:
        family, _, _, _, place = socket.getaddrinfo(address, port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE)[0]
        return socket.create_server(place, family=family, backlog=2048)
    except (OSError, UnicodeError) as error:
        raise InputError(f"cannot listen on {address} port {port}: {getattr(error, 'strerror', error)}") from None


def url_of(listener: socket.socket, *, tls: bool = False) -> str:
    address, port = listener.getsockname()[:2]
    address = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(address, address)
    return f"http{'s' * tls}://{f'[{address}]' if ':' in address else address}:{port}"


def load_tls(certificate: str, key: str | None) -> ssl.SSLContext:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        raise InputError(f"cannot use {certificate} and its key for TLS: {error.strerror}") from None
    return context


class AppServer(uvicorn.Server):
    def __init__(
        self,
        app: ASGIApp,
        limits: Limits,
        *,
        tls: ssl.SSLContext | None = None,
        trusted_proxies: Sequence[str] = (),
        ready: Callable[[], None] = lambda: None,
    ) -> None:
        class Connection(_Connection):
            head_seconds = limits.head_seconds

        config = uvicorn.Config(
            app,
            interface="asgi3",
            http=Connection,
            ws="none",
            lifespan="off",
            log_config=None,
            access_log=False,
            server_header=False,
            proxy_headers=bool(trusted_proxies),
            forwarded_allow_ips=list(trusted_proxies),
            timeout_keep_alive=75,  # Longer than proxies keep an idle connection, so they never meet a closed one.
            timeout_graceful_shutdown=limits.drain_seconds,
            ssl_context_factory=(lambda *_: tls) if tls else None,
        )
        super().__init__(config)
        self._ready = ready

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        self._ready()

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        log_event("draining")
        await super().shutdown(sockets)

    def run_until_signalled(self, listener: socket.socket) -> None:
        # A thread that searches would otherwise hold up each step of a commit for 5 ms.
        sys.setswitchinterval(0.001)
        with suppress(ImportError, ValueError, OSError):
            import resource

            resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
        # uvicorn raises the signal again once it has drained, and that is a clean end.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self.handle_exit)
        self.run([listener])
        log_event("stopped")


class Server(AppServer):
    """Serves the logs, and does their background work."""

    def __init__(self, host: Host, **options: Any) -> None:
        from tallystick.server.app import make_app  # Here, so that a witness does not load the logs' APIs.

        super().__init__(make_app(host), host.limits, **options)
        self._host = host

    async def serve(self, sockets: list[socket.socket] | None = None) -> None:
        async with doing_chores(self._host), witnessing(self._host):
            await super().serve(sockets)


class _Connection(HttpToolsProtocol):
    """uvicorn bounds neither the size of a request's head nor the time that it takes to arrive."""

    head_seconds: float
    _head_bytes: int | None = None  # None while no head is arriving.
    _timer: asyncio.TimerHandle | None = None

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self._await_head()

    def connection_lost(self, exc: Exception | None) -> None:
        self._end_head()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        # A first piece is not counted, since its start may be the end of another request's body.
        if self._head_bytes is not None:
            self._head_bytes += len(data)
        super().data_received(data)
        if self._head_bytes is not None and self._head_bytes > MAX_HEAD_BYTES:
            self._refuse_head()
        elif self.cycle is None or self.cycle.response_complete:
            self._await_head()

    def on_message_begin(self) -> None:
        self._head_bytes = 0
        super().on_message_begin()

    def on_headers_complete(self) -> None:
        self._end_head()
        if len(self.url) + sum(len(name) + len(value) for name, value in self.headers) > MAX_HEAD_BYTES:
            self._refuse_head()
            raise ValueError("stops the parser")
        super().on_headers_complete()

    def send_400_response(self, msg: str) -> None:
        self._answer(Problem(400, "invalid_http", "that is not a valid HTTP request"))

    def _await_head(self) -> None:
        if self._timer is None:
            self._timer = self.loop.call_later(self.head_seconds, self.transport.abort)

    def _end_head(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = self._head_bytes = None

    def _refuse_head(self) -> None:
        self._answer(Problem(431, "head_too_large", f"the URL and headers have more than {MAX_HEAD_BYTES:,} bytes"))

    def _answer(self, problem: Problem) -> None:
        if not self.transport.is_closing():
            response = problem.response()
            headers = b"".join(b"%s: %s\r\n" % header for header in response.raw_headers)
            self.transport.write(b"HTTP/1.1 %d \r\n%sconnection: close\r\n\r\n" % (problem.status, headers))
            self.transport.write(response.body)
            self.transport.close()
