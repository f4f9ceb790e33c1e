"""One HTTP/1.1 connection, with the limits on memory and time that uvicorn's own protocol class lacks.

This module overrides uvicorn's internals (such as `cycle` and `pipeline`), so check it when uvicorn is upgraded. A
"head" is a request's line and headers, and a "cycle" is uvicorn's object for one request and its response.
"""

import asyncio
import threading
from collections import deque
from itertools import chain
from typing import Any

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol, RequestResponseCycle

from tallystick.http.bodies import ARRIVED
from tallystick.http.limits import MAX_HEAD_BYTES, MAX_PIPELINED, HttpLimits
from tallystick.http.problems import Problem

LEFT = "tallystick.left"  # In a request's scope: a `threading.Event` that is set when its client has gone.

_MAX_UNSENT = 16 << 10
_INVALID = Problem(400, "invalid_http", "that is not a valid HTTP request")
_TOO_LARGE = Problem(431, "head_too_large", f"the URL and headers have more than {MAX_HEAD_BYTES:,} bytes")


class _Stop(Exception):
    """Raised in a parser callback to stop the parser, which then reports an `HttpParserError`."""


class _Corked:
    """A transport that sends its small writes together, once the event loop has run all else that is ready.

    A response's head and body then share a packet. The callers of one commit are also answered one right after the
    other, which takes much less processor time than sending each answer between other work.
    """

    def __init__(self, transport: asyncio.Transport, loop: asyncio.AbstractEventLoop) -> None:
        self._transport, self._loop, self._unsent = transport, loop, b""
        self.is_closing, self.abort = transport.is_closing, transport.abort
        self.pause_reading, self.resume_reading = transport.pause_reading, transport.resume_reading
        self.get_extra_info = transport.get_extra_info

    def write(self, data: bytes) -> None:
        if len(self._unsent) + len(data) > _MAX_UNSENT:  # Large writes go straight on, where flow control sees them.
            self.flush()
            self._transport.write(data)
            return
        if not self._unsent:
            self._loop.call_soon(self.flush)
        self._unsent += data

    def flush(self) -> None:
        data, self._unsent = self._unsent, b""
        if data and not self.is_closing():
            self._transport.write(data)

    def close(self) -> None:
        self.flush()
        self._transport.close()


class Connection(HttpToolsProtocol):
    """uvicorn's protocol, with limits on heads, trailers, pipelined requests and clients that stop reading."""

    limits: HttpLimits  # `AppServer` sets this on a subclass, because uvicorn constructs the instances.
    _head_timer: asyncio.TimerHandle | None = None
    _stall_timer: asyncio.TimerHandle | None = None
    # The bytes received so far of an unfinished head or of trailers. A read that completes a head or a request, or
    # that contains body, resets the count and is not counted itself, since it may be mostly body.
    _gathered = 0
    _is_in_body = False
    _is_ending = False
    _ahead: tuple[RequestResponseCycle, ...] = ()  # Unanswered requests before `cycle`, which is the latest.

    def connection_made(self, transport: Any) -> None:
        self._corked = _Corked(transport, self.loop)
        # TLS begins to close before `eof_received` is called, and would drop what had been held back until then.
        super().connection_made(transport if transport.get_extra_info("sslcontext") else self._corked)  # type: ignore[arg-type]
        self._left = threading.Event()
        self._await_head()

    def connection_lost(self, exc: Exception | None) -> None:
        self._left.set()
        for timer in filter(None, (self._head_timer, self._stall_timer)):
            timer.cancel()
        for cycle in self._ahead:  # uvicorn tells only the latest request that its client has left.
            cycle.disconnected = True
            cycle.message_event.set()
        super().connection_lost(exc)

    def eof_received(self) -> None:
        self._corked.flush()  # The transport closes itself after this.

    def pause_writing(self) -> None:
        super().pause_writing()
        # The timer aborts the connection, because `close` would wait for ever for the client to read the buffer.
        self._stall_timer = self.loop.call_later(self.limits.stall_seconds, self.transport.abort)

    def resume_writing(self) -> None:
        super().resume_writing()
        if self._stall_timer:
            self._stall_timer.cancel()

    def data_received(self, data: bytes) -> None:
        if self._is_ending:
            return
        self._unset_keepalive_if_required()
        self._gathered += len(data)
        self._parse(data)
        if self._gathered > MAX_HEAD_BYTES:
            self._end(_TOO_LARGE)
        elif self.cycle is None or self.cycle.response_complete:
            self._await_head()

    def on_headers_complete(self) -> None:
        if len(self.url) + len(b"".join(chain.from_iterable(self.headers))) > MAX_HEAD_BYTES:
            self._end(_TOO_LARGE)
        if self._is_ending or len(self.pipeline) >= MAX_PIPELINED or self.parser.get_method() == b"CONNECT":
            raise _Stop
        if self.parser.should_upgrade():  # `_parse` feeds this request again, without its Upgrade header.
            return
        latest = self.cycle
        self.scope[LEFT] = self._left  # type: ignore[literal-required]
        super().on_headers_complete()
        # Trailers are dropped. They would otherwise join the request's headers after their signature was checked.
        self.headers = deque(maxlen=0)  # type: ignore[assignment]
        if self._ahead or (latest and not latest.response_complete):
            self._ahead = tuple(cycle for cycle in (*self._ahead, latest) if not cycle.response_complete)
        if self._head_timer:
            self._head_timer.cancel()
        self._head_timer, self._gathered, self._is_in_body = None, 0, True

    def on_body(self, body: bytes) -> None:
        self._gathered = 0
        super().on_body(body)

    def on_message_complete(self) -> None:
        if self._is_in_body:
            self._gathered, self._is_in_body = 0, False
            self.scope[ARRIVED] = True  # type: ignore[literal-required]
            super().on_message_complete()

    def _parse(self, data: bytes) -> None:
        try:
            self.parser.feed_data(data)
        except httptools.HttpParserError:
            self._end(_INVALID)
        except httptools.HttpParserUpgrade as upgrade:
            # Java and `curl --http2` offer an upgrade to h2c. The parser skips the body of such a request, so a new
            # parser is given the same request without the Upgrade header.
            line = b"%s %s HTTP/%s" % (self.parser.get_method(), self.url, self.parser.get_http_version().encode())
            headers = [b"%s: %s" % header for header in self.headers if header[0] != b"upgrade"]
            self.parser = httptools.HttpRequestParser(self)
            self._parse(b"\r\n".join([line, *headers, b"", data[upgrade.args[0] :]]))

    def _await_head(self) -> None:
        """Start the timeout for the next request's head, unless it is already running."""
        if self._head_timer is None:
            self._head_timer = self.loop.call_later(self.limits.head_seconds, self.transport.abort)

    def _end(self, problem: Problem) -> None:
        """Stop reading, and close the connection.

        If the latest request arrived whole and is still unanswered, the connection closes after that answer. `problem`
        is sent only where the client cannot mistake it for the answer to another request.
        """
        if self._is_ending:
            return
        self._is_ending, cycle = True, self.cycle
        if cycle and not cycle.response_complete and not self._is_in_body:
            cycle.keep_alive = False
            return
        if not (self.transport.is_closing() or self.pipeline or (self._is_in_body and cycle.response_started)):
            response = problem.response()
            headers = b"".join(b"%s: %s\r\n" % header for header in response.raw_headers)
            self.transport.write(b"HTTP/1.1 %d \r\n%sconnection: close\r\n\r\n" % (problem.status, headers))
            self.transport.write(response.body)
        self.transport.close()
