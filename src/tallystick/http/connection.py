"""One HTTP/1.1 connection, with the bounds on memory and time that uvicorn's own lacks."""

import asyncio
from itertools import chain
from typing import Any

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol, RequestResponseCycle

from tallystick.http.bodies import ARRIVED
from tallystick.http.limits import MAX_HEAD_BYTES, MAX_PIPELINED, HttpLimits
from tallystick.http.problems import Problem

_INVALID = Problem(400, "invalid_http", "that is not a valid HTTP request")
_TOO_LARGE = Problem(431, "head_too_large", f"the URL and headers have more than {MAX_HEAD_BYTES:,} bytes")


class _Stop(Exception):
    """Stops the parser."""


class Connection(HttpToolsProtocol):
    limits: HttpLimits
    _head_timer: asyncio.TimerHandle | None = None
    _stall_timer: asyncio.TimerHandle | None = None
    # Of a head or of trailers. A piece in which something ended is not counted, since it may be mostly body.
    _gathered = 0
    _is_in_body = False
    _is_ending = False
    _ahead: tuple[RequestResponseCycle, ...] = ()  # Unanswered requests before `cycle`, which is the latest.

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self._await_head()

    def connection_lost(self, exc: Exception | None) -> None:
        for timer in filter(None, (self._head_timer, self._stall_timer)):
            timer.cancel()
        for cycle in self._ahead:
            cycle.disconnected = True
            cycle.message_event.set()
        super().connection_lost(exc)

    def pause_writing(self) -> None:
        super().pause_writing()
        # Merely to close would wait for ever for the client to take what is buffered.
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

    def on_header(self, name: bytes, value: bytes) -> None:
        # A trailer would otherwise join the headers after their signature was checked.
        if not self._is_in_body:
            super().on_header(name, value)

    def on_headers_complete(self) -> None:
        if len(self.url) + len(b"".join(chain.from_iterable(self.headers))) > MAX_HEAD_BYTES:
            self._end(_TOO_LARGE)
        if self._is_ending or len(self.pipeline) >= MAX_PIPELINED or self.parser.get_method() == b"CONNECT":
            raise _Stop
        if self.parser.should_upgrade():
            return
        latest = self.cycle
        super().on_headers_complete()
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
            # Java and `curl --http2` offer h2c. The parser would skip the body, so it starts again without the offer.
            line = b"%s %s HTTP/%s" % (self.parser.get_method(), self.url, self.parser.get_http_version().encode())
            headers = [b"%s: %s" % header for header in self.headers if header[0] != b"upgrade"]
            self.parser = httptools.HttpRequestParser(self)
            self._parse(b"\r\n".join([line, *headers, b"", data[upgrade.args[0] :]]))

    def _await_head(self) -> None:
        if self._head_timer is None:
            self._head_timer = self.loop.call_later(self.limits.head_seconds, self.transport.abort)

    def _end(self, problem: Problem) -> None:
        """Read no more. The refusal is sent only where it cannot pass for the answer to another request."""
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
