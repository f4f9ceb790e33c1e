"""What the delivery loop asks of a destination."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import httpx
import msgspec

from tallystick.errors import InputError
from tallystick.log.admin.streams import Target
from tallystick.model.results import Event
from tallystick.streams.connection import Answer, Connection

ENTRIES = "tallystick.entries"


class Batch(NamedTuple):
    """What one call carries: entries in log order, or one notice."""

    id: str  # The same whenever the stream sends the same entries.
    type: str  # `ENTRIES`, or the notice's action.
    indexes: list[int]  # A notice has none.
    records: list[bytes]


class Taken(NamedTuple):
    """How many of a batch's first records need not be sent again, and how many of those the destination discarded."""

    records: int
    rejected: int = 0


class Destination(ABC):
    """One stream's destination."""

    path: ClassVar[str] = ""  # For a URL that has none.
    options: ClassVar[tuple[str, ...]] = ()  # The members of `Target` that it takes, beside the URL and the token.
    max_bytes: ClassVar[int]  # Of a batch's records together. A larger record goes alone.
    max_record_bytes: ClassVar[int] = 64 << 20

    def __init__(self, target: Target, connection: Connection, stream_id: str, source: str) -> None:
        """`source` is the log's origin."""
        self.target, self.connection, self.stream_id, self.source = target, connection, stream_id, source
        url = httpx.URL(target.url)
        self.url = url.copy_with(path=self.path) if self.path and url.path == "/" else url

    @classmethod
    def complete(cls, target: Target) -> Target:
        """Return a new stream's target with its defaults filled in, or raise InputError."""
        if not target.token:
            raise InputError("this destination needs a token")
        return target

    def record(self, document: dict[str, Any], event: Event) -> bytes:
        """Return the part of a request that carries this document, which is the event in the stream's form."""
        return msgspec.json.encode(document)

    @abstractmethod
    async def send(self, batch: Batch) -> Taken:
        """Deliver at least the batch's first record, or raise Undelivered."""

    async def post(self, headers: Mapping[str, str], body: bytes, url: httpx.URL | None = None) -> Answer:
        return await self.connection.call(
            "POST", url or self.url, {"content-type": "application/json", **headers}, body
        )


def name_of(event: Event) -> str:
    """Return the event's action or, if it has none, the entry's kind."""
    return event.values.get("action") or event.kind
