"""Request and response bodies, and the limits on the memory that they take."""

import asyncio
from collections.abc import Mapping

import msgspec
from starlette.requests import ClientDisconnect
from starlette.responses import Response
from starlette.types import Message, Receive, Scope, Send

from tallystick.http.problems import Problem

PIECE_BYTES = 256 << 10
ARRIVED = "tallystick.arrived"  # `Connection` sets this key in a request's scope once the whole body has arrived.


def at_most(limit: int, scope: Scope, receive: Receive) -> Receive:
    """Wrap `receive` so that a body of more than `limit` bytes is refused with 413.

    A body whose Content-Length is too large is refused at once, and any other as it arrives.
    """
    received = 0

    def check(size: float) -> None:
        if size > limit:
            raise Problem(413, "body_too_large", f"here the body has at most {limit:,} bytes; send less at a time")

    async def receive_counting() -> Message:
        nonlocal received
        message = await receive()
        received += len(message.get("body", b""))
        check(received)
        return message

    for name, value in scope["headers"]:
        if name == b"content-length":
            check(float(value))  # `int` refuses thousands of leading zeros, which HTTP allows.
    return receive_counting


async def read_body(receive: Receive) -> bytes:
    pieces = []
    while (message := await receive())["type"] == "http.request":
        pieces.append(message.get("body", b""))
        if not message.get("more_body"):
            return b"".join(pieces)
    raise ClientDisconnect


def reply(value: object, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    return Response(msgspec.json.encode(value), status, headers, "application/json")


class Outbox:
    """A memory budget for large responses that their clients have not yet read.

    When a new response does not fit, the oldest ones are cut off to make room.
    """

    def __init__(self, room: int) -> None:
        self._room = room
        self._unsent: dict[asyncio.Timeout, int] = {}

    async def send(self, message: Message, send: Send) -> None:
        """Send a body in pieces. Raise TimeoutError if it is cut off to make room for a newer one."""
        body, more = message["body"], message.get("more_body", False)
        async with asyncio.timeout(None) as deadline:
            while self._unsent and len(body) + sum(self._unsent.values()) > self._room:
                oldest = next(iter(self._unsent))
                del self._unsent[oldest]
                oldest.reschedule(0)
            self._unsent[deadline] = len(body)
            try:
                for start in range(0, len(body), PIECE_BYTES):
                    end = start + PIECE_BYTES
                    await send({**message, "body": body[start:end], "more_body": more or end < len(body)})
            finally:
                self._unsent.pop(deadline, None)
