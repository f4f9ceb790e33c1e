"""Deciding, inside a write's own transaction, whether it may go ahead and whether it already has."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import msgspec

from tallystick.errors import InputError, Replayed, require_text
from tallystick.log.commit.writer import Writer
from tallystick.log.state.grants import Grant
from tallystick.log.state.keyring import Keyring
from tallystick.model.times import now
from tallystick.store.protocol import Span, Transaction

MAX_IDEMPOTENCY_KEY = 1024

# A request may wait in a queue after its time was checked, and servers' clocks may differ.
_SIGNATURE_MARGIN = 300_000


class Signature(NamedTuple):
    text: str
    valid_until: int


class WriteConditions(msgspec.Struct, frozen=True, array_like=True):
    """The terms on which a write is made."""

    idempotency_key: str | None = None
    signature: Signature | None = None  # Accepted only once.
    grant: Grant | None = None  # Must still stand at the commit.

    def __post_init__(self) -> None:
        key = self.idempotency_key
        if key is not None and len(require_text("the idempotency key", key)) > MAX_IDEMPOTENCY_KEY:
            raise InputError(f"the idempotency key has {len(key):,} characters; the limit is {MAX_IDEMPOTENCY_KEY:,}")

    @property
    def via(self) -> str | None:
        return self.grant.via if self.grant else None

    def request_key(self, keys: Keyring) -> bytes | None:
        """A caller of one group has keys of that group's own, and so cannot use up or probe anybody else's."""
        if self.idempotency_key is None:
            return None
        if self.grant and self.grant.group is not None:
            return keys.keyed_hash(b"group request", msgspec.json.encode([self.grant.group, self.idempotency_key]))
        return keys.keyed_hash(b"idempotency", self.idempotency_key.encode())

    def signature_key(self, keys: Keyring) -> bytes | None:
        if self.signature is None:
            return None
        text, valid_until = self.signature
        return valid_until.to_bytes(8) + keys.keyed_hash(b"signature", text.encode())


UNCONDITIONAL = WriteConditions()


class ConditionChecker:
    """Looks up a whole batch's tickets at once, which spares a remote database a round trip for each."""

    def __init__(self, writer: Writer, batch: Sequence[WriteConditions]) -> None:
        self._writer = writer
        self._keys = {each: (each.request_key(writer.keys), each.signature_key(writer.keys)) for each in batch}
        requests = [key for key, _ in self._keys.values() if key]
        signatures = [key for _, key in self._keys.values() if key]
        self._requests = writer.transaction.requests(requests) if requests else {}
        self._signatures = writer.transaction.signatures(signatures) if signatures else set()
        self._new_requests: dict[bytes, Span] = {}
        self._new_signatures: list[bytes] = []

    def check(self, conditions: WriteConditions) -> Span | None:
        """What was written under this ticket's idempotency key. Raises if the write may not go ahead."""
        if conditions.grant:
            conditions.grant.check(self._writer.settings, self._writer.keys)
        request, signature = self._keys[conditions]
        if signature in self._signatures:
            raise Replayed(
                "this very request was received before, and nothing more was recorded. Send a signed Idempotency-Key "
                "header: the same key to retry safely, and a new one to do the same thing again"
            )
        return self._requests.get(request or b"")

    def record(self, conditions: WriteConditions, span: Span) -> None:
        request, signature = self._keys[conditions]
        if request:
            self._requests[request] = self._new_requests[request] = span
        if signature:
            self._signatures.add(signature)
            self._new_signatures.append(signature)

    def finish(self) -> None:
        if self._new_requests:
            self._writer.transaction.put_requests(self._new_requests)
        if self._new_signatures:
            self._writer.transaction.put_signatures(self._new_signatures)


@contextmanager
def checking_conditions(writer: Writer, batch: Sequence[WriteConditions]) -> Iterator[ConditionChecker]:
    checker = ConditionChecker(writer, batch)
    yield checker
    checker.finish()


def forget_old_signatures(transaction: Transaction) -> None:
    """With the data folder's secret, a signature confirms a guess at its request, so none stays longer than needed."""
    transaction.drop_signatures((now() - _SIGNATURE_MARGIN).to_bytes(8))
