"""JSON bodies, and the appends whose body a busy server leaves for its commit worker to parse and check."""

from collections.abc import Mapping, Sequence
from typing import Any

import msgspec

from tallystick.errors import InputError
from tallystick.log.commit.idempotency import WriteConditions
from tallystick.log.commit.sequencer import Append, commit
from tallystick.log.state.handle import Handle
from tallystick.model.events import flatten
from tallystick.schemes import canonical_json

Sent = Sequence[Mapping[str, str]] | bytes  # Flat and checked events, or one event as the JSON that was posted.


class Posted(Append):
    """An append of one event that is still JSON. An empty event stands for it until `commit_posted` has checked it."""

    def __init__(self, body: bytes, conditions: WriteConditions) -> None:
        super().__init__([{}], conditions)
        self.body = body


def as_append(sent: Sent, conditions: WriteConditions) -> Append:
    return Posted(sent, conditions) if isinstance(sent, bytes) else Append(sent, conditions)


def as_sent(append: Append) -> Sent:
    return append.body if isinstance(append, Posted) else append.events


def commit_posted(handle: Handle, batch: Sequence[Append]) -> None:
    """Check the events that are still JSON, and do as `sequencer.commit` does for all appends that are not refused."""
    for append in batch:
        if isinstance(append, Posted):
            try:
                append.events = [flatten(parse_events(append.body), from_json=True)]
            except InputError as refusal:
                append.outcome = refusal
    if accepted := [append for append in batch if append.outcome is None]:
        commit(handle, accepted)


def parse_events(body: bytes) -> Any:
    """Parse a body of events, as `parse_json` does but faster.

    The fast path skips the checks on numbers and on depth, because an event with either fault is refused later anyway.
    """
    try:
        value = msgspec.json.decode(body)
        # Decoding drops a duplicate key, so there was none if the value encodes back to the minified body.
        if msgspec.json.encode(value) == msgspec.json.format(body, indent=-1):
            return value
    except (msgspec.DecodeError, ValueError, RecursionError):
        pass
    return parse_json(body)


def parse_json(body: bytes) -> Any:
    """Parse a body strictly, refusing duplicate keys. A byte-order mark is allowed."""
    try:
        return canonical_json.decode(body.removeprefix(b"\xef\xbb\xbf"))
    except canonical_json.CanonicalJSONError as error:
        raise InputError(f"the body: {error}") from None
