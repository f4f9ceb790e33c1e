"""Datadog's log intake."""

from typing import Any

import msgspec

from tallystick.model.results import Event
from tallystick.streams.destinations.base import Batch, Destination, Taken, name_of


class Datadog(Destination):
    path = "/api/v2/logs"
    max_bytes = 4_000_000  # It takes 5 MB.
    max_record_bytes = 900_000  # It cuts a record of over 1 MB, and still reports success.

    def record(self, document: dict[str, Any], event: Event) -> bytes:
        # The entry is nested, so that none of its times is taken for the record's. Datadog drops one that is 18 h old.
        about = {"ddsource": "tallystick", "service": self.source, "message": name_of(event)[:1000]}
        return msgspec.json.encode({**about, "tallystick": document})

    async def send(self, batch: Batch) -> Taken:
        answer = await self.post({"dd-api-key": self.target.token}, b"[" + b",".join(batch.records) + b"]")
        if answer.status not in (200, 202):
            raise answer.failure(is_passing=answer.status in (408, 429) or answer.status >= 500)
        return Taken(len(batch.records))
