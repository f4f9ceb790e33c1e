"""Listening on a socket, and running an ASGI app on uvicorn until a signal asks it to drain."""

import gc
import signal
import socket
import ssl
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

import uvicorn
from starlette.types import ASGIApp

from tallystick.errors import InputError
from tallystick.http.connection import Connection
from tallystick.http.limits import HttpLimits
from tallystick.http.observing import log_event

_TRIM_SECONDS = 10


def listen(address: str, port: int) -> socket.socket:
    try:
        family, _, _, _, place = socket.getaddrinfo(address, port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE)[0]
        return socket.create_server(place, family=family, backlog=2048)
    except (OSError, UnicodeError) as error:
        raise InputError(f"cannot listen on {address} port {port}: {getattr(error, 'strerror', error)}") from None


def url_of(listener: socket.socket, *, tls: bool = False) -> str:
    """Return a URL that reaches the listener, with the loopback address in place of a wildcard."""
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


def _return_freed_memory() -> None:
    """Have glibc hand freed memory back now and then. It would keep each thread's share of the busiest moment."""
    with suppress(ImportError, OSError, AttributeError):  # Other C libraries lack the call.
        import ctypes

        trim = ctypes.CDLL("libc.so.6").malloc_trim
        while True:
            time.sleep(_TRIM_SECONDS)
            trim(ctypes.c_size_t(0))


class AppServer(uvicorn.Server):
    """A uvicorn server that uses our `Connection`, and calls `ready` once it accepts requests."""

    def __init__(
        self,
        app: ASGIApp,
        limits: HttpLimits,
        *,
        tls: ssl.SSLContext | None = None,
        trusted_proxies: Sequence[str] = (),
        ready: Callable[[], None] = lambda: None,
    ) -> None:
        config = uvicorn.Config(
            app,
            interface="asgi3",
            http=type("Connection", (Connection,), {"limits": limits}),
            ws="none",
            lifespan="off",
            log_config=None,
            access_log=False,
            server_header=False,
            proxy_headers=bool(trusted_proxies),
            forwarded_allow_ips=list(trusted_proxies),
            # This is longer than proxies keep an idle connection, so a proxy never reuses one that we have closed.
            timeout_keep_alive=75,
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
        """Tune the whole process for serving, and serve until SIGINT or SIGTERM."""
        # With the default interval, a searching thread would keep the GIL from a commit for 5 ms at each step.
        sys.setswitchinterval(0.001)
        gc.freeze()  # The collector need not scan the loaded modules again and again.
        gc.set_threshold(20_000)
        threading.Thread(target=_return_freed_memory, name="tallystick-trim", daemon=True).start()
        with suppress(ImportError, ValueError, OSError):
            import resource

            resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
        # uvicorn raises the signal again once it has drained. These handlers absorb it, so the process exits cleanly.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self.handle_exit)
        self.run([listener])
        log_event("stopped")
