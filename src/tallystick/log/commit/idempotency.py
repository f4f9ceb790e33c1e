"""Write conditions: deciding, inside a write's transaction, whether it may go ahead and whether it is a retry."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import msgspec

from tallystick.errors import InputError, Replayed, quoted, require_text
from tallystick.log.commit.writer import Writer
from tallystick.log.state.grants import Grant
from tallystick.log.state.keyring import Keyring
from tallystick.store.protocol import Span, Transaction

MAX_IDEMPOTENCY_KEY = 1024

# How many milliseconds a signature is kept after it expires. A request may wait in a queue after its time was checked,
# and servers' clocks may differ.
_SIGNATURE_MARGIN = 300_000


class Signature(NamedTuple):
    """The signature of an HTTP request, and the time until which the request could be replayed."""

    text: str
    valid_until: int


class WriteConditions(msgspec.Struct, frozen=True, array_like=True):
    """What must be checked in a write's transaction before the write goes ahead."""

    idempotency_key: str | None = None
    signature: Signature | None = None  # A signature is accepted only once.
    grant: Grant | None = None  # The grant must still be valid at the commit.
    # The attribute that has each event's own idempotency key. The write's key is then not used.
    idempotent_by: str | None = None

    def __post_init__(self) -> None:
        key = self.idempotency_key
        if key is not None and len(require_text("the idempotency key", key)) > MAX_IDEMPOTENCY_KEY:
            raise InputError(f"the idempotency key has {len(key):,} characters; the limit is {MAX_IDEMPOTENCY_KEY:,}")

    @property
    def via(self) -> str | None:
        return self.grant.via if self.grant else None

    def request_key(self, keys: Keyring) -> bytes | None:
        """Return the keyed hash under which the idempotency key is stored, or None if there is no key.

        A caller that is limited to one group gets that group's own key space, and so cannot use up or probe anybody
        else's keys.
        """
        if self.idempotency_key is None or self.idempotent_by is not None:
            return None
        if self.grant and self.grant.group is not None:
            return keys.keyed_hash(b"group request", msgspec.json.encode([self.grant.group, self.idempotency_key]))
        return keys.keyed_hash(b"idempotency", self.idempotency_key.encode())

    def event_keys(self, keys: Keyring, events: Sequence[Mapping[str, str]]) -> list[bytes]:
        """Return the keyed hash of each event's own idempotency key, or nothing without `idempotent_by`.

        Raise InputError if one is missing or repeated.
        """
        name, group = self.idempotent_by, self.grant and self.grant.group
        if name is None:
            return []
        texts = [event.get(name, "") for event in events]
        if not all(texts) or len(set(texts)) < len(texts):
            raise InputError(f"each event needs a {quoted(name)} of its own, since that is its idempotency key")
        prefix = msgspec.json.encode([group, name])
        return [keys.keyed_hash(b"event request", prefix + text.encode()) for text in texts]

    def signature_key(self, keys: Keyring) -> bytes | None:
        """Return the key under which the signature is stored. It starts with the expiry, so old keys sort first."""
        if self.signature is None:
            return None
        text, valid_until = self.signature
        return valid_until.to_bytes(8) + keys.keyed_hash(b"signature", text.encode())


UNCONDITIONAL = WriteConditions()


class ConditionChecker:
    """Checks and records the conditions of a batch of writes in one transaction.

    It looks up the whole batch at once, which spares a remote database a round trip for each write.
    """

    def __init__(self, writer: Writer, batch: Sequence[WriteConditions]) -> None:
        self._writer = writer
        self._keys = {each: (each.request_key(writer.keys), each.signature_key(writer.keys)) for each in batch}
        requests = [key for key, _ in self._keys.values() if key]
        signatures = [key for _, key in self._keys.values() if key]
        self._requests = writer.transaction.requests(requests) if requests else {}
        self._signatures = writer.transaction.signatures(signatures) if signatures else set()
        self._new_requests: dict[bytes, Span] = {}
        self._new_signatures: list[bytes] = []

    def is_retry(self, conditions: WriteConditions) -> bool:
        return self._keys[conditions][0] in self._requests

    def check(self, conditions: WriteConditions) -> Span | None:
        """Return the entries already written under the idempotency key, or None if there was no such write.

        Raise NotAuthenticated if the grant is no longer valid, and Replayed if the signature was seen before.
        """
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
        """Mark the key and signature as used for these entries. `check` sees that at once, and `finish` stores it."""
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


def forget_old_signatures(transaction: Transaction, moment: int) -> None:
    """Delete the signatures that can no longer be replayed at this trusted time.

    Together with the log's secret, a stored signature confirms a guess at its request, so none stays longer than
    needed.
    """
    transaction.drop_signatures(max(0, moment - _SIGNATURE_MARGIN).to_bytes(8))
