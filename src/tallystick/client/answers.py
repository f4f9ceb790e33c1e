"""Decodes the server's JSON answers into the types that `Log` returns. Members that a later server adds are ignored."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any, TypeVar

import httpx
import msgspec

from tallystick.client.errors import RequestFailed
from tallystick.errors import InputError, VerificationError, quoted
from tallystick.evidence.documents import Consistency, ProvenEntry
from tallystick.evidence.entries import Count, Hex16, Hex32
from tallystick.model.results import Erasure, Event, Touched
from tallystick.model.times import arrival_time, parse_time, to_datetime

T = TypeVar("T")
Report = TypeVar("Report", bound=Erasure)

# What decoding or converting malformed JSON can raise.
MALFORMED = (ValueError, msgspec.DecodeError, RecursionError)
_FACTS = ("id", "index", "received", "time", "kind", "erased")


@dataclass(frozen=True, kw_only=True)
class Credential:
    """A credential for one log. Its `id` and `secret` sign requests, and its `token` is for Retraced's API.

    `secret` and `token` are None except in the result of `create_credential`.
    """

    id: str
    role: str
    group: str | None
    label: str | None
    created: datetime
    secret: str | None = field(default=None, repr=False)
    token: str | None = field(default=None, repr=False)


class Credentials(msgspec.Struct):
    """The answer to `GET credentials`."""

    credentials: list[Credential]


class Acknowledgement(msgspec.Struct):
    """The answer to `POST events` for one event: its receipt, and its proof if one was requested."""

    id: Hex16
    index: Count
    received: datetime
    proof: Any = None


class Listing(msgspec.Struct):
    """The answer to `GET events`: one page of a search."""

    events: list[dict[str, Any]]
    cursor: str | None
    evidence: Any = None


class FeedPage(msgspec.Struct):
    """The answer to `GET feed`."""

    events: list[dict[str, Any]]
    more: bool
    evidence: Any = None


class PageEvidence(msgspec.Struct):
    """The proofs of a page's entries, and of the erasure entries that account for their blanks."""

    checkpoint: dict[str, Any]
    entries: list[ProvenEntry]
    erasures: list[ProvenEntry]
    consistency: Consistency | None = None


class ConsistencyProof(msgspec.Struct):
    """The answer to `GET consistency`."""

    proof: list[Hex32]


class Matches(msgspec.Struct):
    """The answer to `GET count`."""

    count: Count


class Link(msgspec.Struct):
    """The answer to `POST links` and `POST export-links`."""

    url: str


class _Facts(msgspec.Struct):
    """The members that the log adds to an event, as opposed to the event's own values."""

    id: Hex16
    index: Count
    received: datetime
    kind: str = "event"
    erased: list[str] = []


def read(response: httpx.Response, model: type[T]) -> T:
    """Decode the answer's body as `model`, or raise RequestFailed."""
    try:
        return msgspec.json.decode(response.content, type=model)
    except MALFORMED as error:
        raise _not_understood(error) from None


def read_evidence(evidence: object, model: type[T]) -> T:
    """Convert evidence that the client requested to `model`, or raise VerificationError.

    Missing or malformed evidence counts as a failed check. Otherwise a server could turn the checks off by omitting it.
    """
    try:
        return msgspec.convert(evidence, model)
    except MALFORMED as error:
        raise VerificationError(f"the answer's evidence is missing or malformed: {quoted(str(error))}") from None


def event_of(nested: dict[str, Any]) -> Event:
    """Build an `Event` from its nested JSON form. This is the inverse of `Event.to_dict`."""
    try:
        facts = msgspec.convert(nested, _Facts)
        values = dict(pair for name in nested if name not in _FACTS for pair in _values(name, nested[name]))
        arrived = arrival_time(facts.id, parse_time(nested["received"]))
    except (*MALFORMED, InputError) as error:
        raise _not_understood(error) from None
    try:
        time = to_datetime(parse_time(values.get("created") or ""))
    except InputError:
        time = to_datetime(arrived)
    return Event(
        id=facts.id,
        index=facts.index,
        kind=facts.kind,
        received=facts.received,
        time=time,
        values=values,
        dropped=facts.erased == ["*"],
    )


def feed_event_of(nested: dict[str, Any]) -> Event:
    """Build an `Event` as `event_of` does, with the entries that it `touches`."""
    try:
        touches = msgspec.convert(nested.pop("touches", ()), tuple[Touched, ...])
    except MALFORMED as error:
        raise _not_understood(error) from None
    return replace(event_of(nested), touches=touches) if touches else event_of(nested)


def erasure_of(response: httpx.Response, model: type[Report]) -> Report:
    report = read(response, dict[str, Any])
    try:
        examples = msgspec.convert(report.get("examples"), list[dict[str, Any]])
        return msgspec.convert(report | {"examples": [vars(event_of(event)) for event in examples]}, model)
    except MALFORMED as error:
        raise _not_understood(error) from None


def _values(name: str, value: object) -> Iterator[tuple[str, str | None]]:
    """Flatten one member of a nested event into pairs of attribute and text. An erased value has None for its text."""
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
