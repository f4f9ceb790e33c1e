"""The server's JSON as the types that `Log` returns. Members that a later server adds are passed over."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, TypeVar

import httpx
import msgspec

from tallystick.client.errors import RequestFailed
from tallystick.errors import InputError, VerificationError, quoted
from tallystick.evidence.documents import Consistency, ProvenEntry
from tallystick.evidence.entries import Count, Hex16, Hex32
from tallystick.model.results import Erasure, Event
from tallystick.model.times import parse_time, to_datetime

T = TypeVar("T")

MALFORMED = (ValueError, msgspec.DecodeError, RecursionError)
_FACTS = ("id", "index", "received", "kind", "erased")


@dataclass(frozen=True, kw_only=True)
class Credential:
    """Only a credential that was just made has its `secret` and `token`."""

    id: str
    role: str
    group: str | None
    label: str | None
    created: datetime
    secret: str | None = field(default=None, repr=False)
    token: str | None = field(default=None, repr=False)


class Credentials(msgspec.Struct):
    credentials: list[Credential]


class Acknowledgement(msgspec.Struct):
    id: Hex16
    index: Count
    received: datetime
    proof: Any = None


class Listing(msgspec.Struct):
    events: list[dict[str, Any]]
    cursor: str | None
    evidence: Any = None


class PageEvidence(msgspec.Struct):
    checkpoint: dict[str, Any]
    entries: list[ProvenEntry]
    erasures: list[ProvenEntry]
    consistency: Consistency | None = None


class ConsistencyProof(msgspec.Struct):
    proof: list[Hex32]


class Matches(msgspec.Struct):
    count: Count


class Link(msgspec.Struct):
    url: str


class _Facts(msgspec.Struct):
    id: Hex16
    index: Count
    received: datetime
    kind: str = "event"
    erased: list[str] = []


def read(response: httpx.Response, model: type[T]) -> T:
    try:
        return msgspec.json.decode(response.content, type=model)
    except MALFORMED as error:
        raise _not_understood(error) from None


def read_evidence(evidence: object, model: type[T]) -> T:
    """Evidence that was asked for and is absent or malformed fails, or leaving it out would switch the checks off."""
    try:
        return msgspec.convert(evidence, model)
    except MALFORMED as error:
        raise VerificationError(f"the answer's evidence is missing or malformed: {quoted(str(error))}") from None


def event_of(nested: dict[str, Any]) -> Event:
    """The inverse of `Event.to_dict`."""
    try:
        facts = msgspec.convert(nested, _Facts)
        values = dict(pair for name in nested if name not in _FACTS for pair in _values(name, nested[name]))
    except MALFORMED as error:
        raise _not_understood(error) from None
    try:
        time = to_datetime(parse_time(values.get("created") or ""))
    except InputError:
        time = facts.received
    return Event(
        id=facts.id,
        index=facts.index,
        kind=facts.kind,
        received=facts.received,
        time=time,
        values=values,
        dropped=facts.erased == ["*"],
    )


def erasure_of(response: httpx.Response) -> Erasure:
    report = read(response, dict[str, Any])
    try:
        examples = msgspec.convert(report.get("examples"), list[dict[str, Any]])
        return msgspec.convert(report | {"examples": [vars(event_of(event)) for event in examples]}, Erasure)
    except MALFORMED as error:
        raise _not_understood(error) from None


def _values(name: str, value: object) -> Iterator[tuple[str, str | None]]:
    if isinstance(value, dict | list):
        for key, member in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _values(f"{name}.{key}", member)
    elif isinstance(value, bool):
        yield name, "true" if value else "false"
    elif isinstance(value, str | None):
        yield name, value
    else:
        raise ValueError(f"{quoted(name)} is not text")


def _not_understood(error: Exception) -> RequestFailed:
    return RequestFailed(f"the answer is not a Tallystick server's: {quoted(str(error))}")
