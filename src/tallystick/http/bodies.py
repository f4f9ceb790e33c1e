"""Bounds on the memory that the bodies of requests and answers hold."""

import asyncio

from starlette.requests import ClientDisconnect
from starlette.types import Message, Receive, Scope, Send

from tallystick.http.problems import Problem

PIECE_BYTES = 256 << 10
ARRIVED = "tallystick.arrived"  # In the scope of a request whose body is all there.


def at_most(limit: int, scope: Scope, receive: Receive) -> Receive:
    """Refuses a larger body: at once if its length is stated, and otherwise as it arrives."""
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


class Outbox:
    """Large answers that their clients have yet to take. Where there is no more room, the oldest is cut off."""

    def __init__(self, room: int) -> None:
        self._room = room
        self._held: dict[asyncio.Timeout, int] = {}

    async def send(self, message: Message, send: Send) -> None:
        """Raises TimeoutError if it is cut off."""
        body, more = message["body"], message.get("more_body", False)
        async with asyncio.timeout(None) as deadline:
            while self._held and len(body) + sum(self._held.values()) > self._room:
                oldest = next(iter(self._held))
                del self._held[oldest]
                oldest.reschedule(0)
            self._held[deadline] = len(body)
            try:
                for start in range(0, len(body), PIECE_BYTES):
                    end = start + PIECE_BYTES
                    await send({**message, "body": body[start:end], "more_body": more or end < len(body)})
            finally:
                self._held.pop(deadline, None)
