"""The middleware around every route, which applies the limits on load and body size and observes each request."""

import asyncio
import logging
import random
import threading
import time
from collections.abc import Callable
from contextvars import ContextVar
from functools import cache
from typing import Protocol

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from tallystick.http.bodies import ARRIVED, PIECE_BYTES, Outbox, at_most
from tallystick.http.connection import LEFT
from tallystick.http.limits import MAX_BODY_BYTES, HttpLimits
from tallystick.http.observing import NOTE, Note, RequestMetrics, client_address, log_event, logger
from tallystick.http.problems import Problem, problem_of, try_later

_METHODS = frozenset({"GET", "HEAD", "POST", "PUT", "DELETE", "OPTIONS"})
_NOSNIFF = (b"x-content-type-options", b"nosniff")
_NO_STORE = (b"cache-control", b"no-store")

# For the request that this task answers, the event that is set when its client has gone.
client_left: ContextVar[threading.Event | None] = ContextVar("client_left", default=None)


class Guarded(Protocol):
    """What `Guard` needs from the service behind it, which is a log's server or a witness."""

    @property
    def limits(self) -> HttpLimits: ...

    @property
    def metrics(self) -> RequestMetrics: ...


class Guard:
    """ASGI middleware that limits requests, turns exceptions into error responses, and logs and counts each request.

    `refusal` builds the error response, so that an API can have its own error format.
    """

    def __init__(
        self,
        app: ASGIApp,
        host: Guarded,
        *,
        max_body: int = MAX_BODY_BYTES,
        refusal: Callable[[Scope, Problem], ASGIApp] = lambda scope, problem: problem.response(),
    ) -> None:
        self._app, self._host, self._max_body, self._refusal = app, host, max_body, refusal
        self._outbox = Outbox(host.limits.unsent_bytes)
        self._series = cache(
            lambda method, route, status: (
                host.metrics.requests.labels(method, route, status),
                host.metrics.seconds.labels(route),
            )
        )
        self._requests = 0  # Requests in progress.
        self._buffered = 0  # Bytes of body that those requests have received.

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        started, limits = time.monotonic(), self._host.limits
        note = scope[NOTE] = Note(f"{random.getrandbits(64):016x}")
        client_left.set(scope.get(LEFT))
        status = received = 0
        body_is_whole = False

        async def receive_within_limits() -> Message:
            nonlocal received, body_is_whole
            if body_is_whole:
                return await receive()
            message = await (receive() if ARRIVED in scope else _in_time(receive, started + limits.body_seconds))
            size, body_is_whole = len(message.get("body", b"")), not message.get("more_body")
            received += size
            self._buffered += size
            if size and self._buffered > limits.buffered_bytes:
                raise try_later(503, "overloaded", "the server holds too many requests; nothing was recorded")
            return message

        async def send_with_headers(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status, own = message["status"], message["headers"]
                message["headers"] = [*own, _NOSNIFF, (b"x-request-id", note.request.encode())]
                if _NO_STORE[0] not in dict(own):
                    message["headers"].append(_NO_STORE)
            is_large = len(message.get("body", b"")) > 2 * PIECE_BYTES
            await (self._outbox.send(message, send) if is_large else send(message))

        self._requests += 1
        try:
            if self._requests > limits.requests:
                raise try_later(503, "overloaded", "the server holds too many requests; nothing was recorded")
            await self._app(scope, at_most(self._max_body, scope, receive_within_limits), send_with_headers)
        except Exception as error:
            problem = Problem(408, "stalled", "") if status and isinstance(error, TimeoutError) else problem_of(error)
            note.code = problem.code
            if not status:  # A response that has already begun is left unfinished, which closes the connection.
                await self._refusal(scope, problem)(scope, receive, send_with_headers)
        finally:
            self._requests -= 1
            self._buffered -= received
            self._observe(scope, note, status or 499, time.monotonic() - started)

    def _observe(self, scope: Scope, note: Note, status: int, seconds: float) -> None:
        # The route's pattern is recorded instead of the path, which may contain a token or a person's id.
        route = getattr(scope.get("route"), "path", "unknown")
        method = scope["method"] if scope["method"] in _METHODS else "other"
        counter, histogram = self._series(method, route, status)
        counter.inc()
        histogram.observe(seconds)
        level = logging.DEBUG if status < 400 and note.code is None else logging.INFO
        if logger.isEnabledFor(level):
            log_event(
                "request",
                level,
                id=note.request,
                method=method,
                route=route,
                status=status,
                ms=round(seconds * 1000, 1),
                log=note.log,
                credential=note.credential,
                code=note.code,
                client=client_address(scope)[:64] if status in (401, 429) else None,
            )


async def _in_time(receive: Receive, deadline: float) -> Message:
    """Receive the next message, or refuse the request with 408 if none arrives before the deadline."""
    try:
        async with asyncio.timeout(deadline - time.monotonic()):
            return await receive()
    except TimeoutError:
        raise Problem(408, "timeout", "the body took too long to arrive", {"connection": "close"}) from None
