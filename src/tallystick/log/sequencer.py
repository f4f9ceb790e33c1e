"""Appends from many threads, committed together: whoever gets the turn writes for all who wait."""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from tallystick.errors import IdempotencyConflict, StorageError, TallystickError
from tallystick.evidence.entries import Entry, Leaf
from tallystick.log.keyring import Keyring
from tallystick.log.writer import Writer, extending
from tallystick.store.protocol import Span, Store


@dataclass
class _Request:
    events: Sequence[Mapping[str, str]]
    idempotency_key: str | None
    outcome: list[Leaf] | Exception | None = None


class Sequencer:
    def __init__(self, store: Store, keys: Keyring) -> None:
        self._store, self._keys = store, keys
        self._changed = threading.Condition()
        self._waiting: list[_Request] = []
        self._committing = False

    def append(self, events: Sequence[Mapping[str, str]], idempotency_key: str | None) -> list[Leaf]:
        """Return the events' leaves once they are durable."""
        request = _Request(events, idempotency_key)
        batch: list[_Request] = []
        try:
            with self._changed:
                self._waiting.append(request)
                self._changed.wait_for(lambda: request.outcome is not None or not self._committing)
                if request.outcome is None:
                    batch, self._waiting, self._committing = self._waiting, [], True
            if batch:
                self._commit(batch)
        finally:
            if batch:
                self._release(batch)
        if isinstance(request.outcome, Exception):
            raise request.outcome
        assert request.outcome is not None
        return request.outcome

    def _commit(self, batch: list[_Request]) -> None:
        outcomes: Sequence[list[Leaf] | Exception]
        try:
            with extending(self._store, self._keys) as writer:
                outcomes = [_write(writer, request) for request in batch]
        except TallystickError as error:
            outcomes = [error] * len(batch)
        # Only now, after the commit, may anybody learn of success.
        for request, outcome in zip(batch, outcomes, strict=True):
            request.outcome = outcome

    def _release(self, batch: list[_Request]) -> None:
        with self._changed:
            for request in batch:
                if request.outcome is None:
                    request.outcome = StorageError("the commit was interrupted, and may or may not have happened")
            self._committing = False
            self._changed.notify_all()


def could_be(entry: Entry, event: Mapping[str, str]) -> bool:
    """Does the stored entry agree with the event in all that is not erased?

    No digest of the content is kept to compare with: it would outlive an erasure, and confirm guesses.
    """
    return (entry.values or {}).keys() == event.keys() and entry.texts().items() <= event.items()


def _write(writer: Writer, request: _Request) -> list[Leaf] | IdempotencyConflict:
    if request.idempotency_key is not None:
        transaction = writer.transaction
        key = writer.keys.keyed_hash(b"idempotency", request.idempotency_key.encode())
        if span := transaction.request(key):
            if span.size == len(request.events):
                stored = [transaction.entry(span.first + offset) for offset in range(span.size)]
                if all(map(could_be, stored, request.events)):
                    return [entry.leaf for entry in stored]
            return IdempotencyConflict(
                f"this idempotency key was used for other content, or for an event since dropped, at entry {span.first}"
            )
        transaction.put_request(key, Span(writer.size, len(request.events)))
    return [writer.add_event(event) for event in request.events]
