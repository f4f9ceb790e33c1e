"""OpenTelemetry logs, as JSON over HTTP."""

import re
from datetime import datetime
from typing import Any

import msgspec

from tallystick.errors import InputError
from tallystick.log.admin.streams import Target
from tallystick.model.results import Event
from tallystick.streams.destinations.base import Batch, Destination, Taken, name_of

_INFO = 9
_HEADER = re.compile(r"(?!(?i:host|connection|content-.*|transfer-encoding|te|upgrade|expect)\Z)[A-Za-z0-9_-]{1,100}")


class Otlp(Destination):
    path = "/v1/logs"
    options = ("token_header",)
    max_bytes = max_record_bytes = 3_000_000  # A collector may pass it on by gRPC, which takes 4 MiB.

    @classmethod
    def complete(cls, target: Target) -> Target:
        if target.token_header and not (target.token and _HEADER.fullmatch(target.token_header)):
            raise InputError("the token's header needs a token, and a name such as Authorization or X-Api-Key")
        return target

    def record(self, document: dict[str, Any], event: Event) -> bytes:
        record = {
            "timeUnixNano": _nanoseconds(event.time),
            "observedTimeUnixNano": _nanoseconds(event.received),
            "severityNumber": _INFO,
            "eventName": name_of(event)[:1000],
            "body": {"stringValue": msgspec.json.encode(document).decode()},
            "attributes": [_attribute("log.record.uid", event.id)],
        }
        return msgspec.json.encode(record)

    async def send(self, batch: Batch) -> Taken:
        resource = {"attributes": [_attribute("service.name", "tallystick"), _attribute("tallystick.log", self.source)]}
        scope = {"scope": {"name": "tallystick"}, "logRecords": list(map(msgspec.Raw, batch.records))}
        body = msgspec.json.encode({"resourceLogs": [{"resource": resource, "scopeLogs": [scope]}]})
        token, header = self.target.token, self.target.token_header
        headers = {header.lower(): token} if header else {"authorization": f"Bearer {token}"} if token else {}
        answer = await self.post(headers, body)
        if not 200 <= answer.status < 300:
            raise answer.failure(is_passing=answer.status in (429, 502, 503, 504))
        # A partial success names no record, and must not be sent again.
        partial = answer.members().get("partialSuccess")
        rejected = str(partial.get("rejectedLogRecords")) if isinstance(partial, dict) else ""
        return Taken(len(batch.records), int(rejected) if re.fullmatch(r"[0-9]{1,9}", rejected) else 0)


def _attribute(key: str, text: str) -> dict[str, object]:
    return {"key": key, "value": {"stringValue": text}}


def _nanoseconds(moment: datetime) -> str:
    """Return the time as an unsigned 64-bit count. If it does not fit, return 0, which means unknown."""
    count = round(moment.timestamp() * 1000) * 10**6
    return str(count if 0 <= count < 2**64 else 0)
