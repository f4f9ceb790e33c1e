"""Small authenticated documents beside the log, such as saved searches. They grant nothing, and are not evidence.

A record is named `group/HASH/KIND/ID` or `log/KIND/ID`, where HASH is a keyed hash of the group's id. It is stored as a
16-byte MAC followed by the JSON of `[group, value]`. The MAC covers the name, so a record cannot be moved to another
group.
"""

import hmac
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

import msgspec

from tallystick.errors import InputError, VerificationError, quoted
from tallystick.log.state.keyring import Keyring
from tallystick.store.protocol import Snapshot, Transaction

MAX_RECORD_BYTES = 1 << 20

_OF_GROUPS = "group/"
_OF_THE_LOG = "log/"

Model = TypeVar("Model")


class Records(Generic[Model]):
    """The records of one kind that belong to one group or, for None, to the log. An id is ASCII without a slash."""

    def __init__(self, keys: Keyring, kind: str, model: type[Model], *, group: str | None = None) -> None:
        self._keys, self._model, self._group = keys, model, group
        self._prefix = f"{_owner(keys, group)}{kind}/"

    def get(self, view: Snapshot, record_id: str) -> Model | None:
        name = self._prefix + record_id
        stored = view.record(name) if record_id.isascii() and record_id.isprintable() else None
        return None if stored is None else self._open(name, stored)

    def items(self, view: Snapshot) -> dict[str, Model]:
        return {name.removeprefix(self._prefix): self._open(name, body) for name, body in view.records(self._prefix)}

    def put(self, transaction: Transaction, record_id: str, value: Model) -> None:
        name, body = self._prefix + record_id, msgspec.json.encode([self._group, value])
        if len(body) > MAX_RECORD_BYTES:
            raise InputError(f"what is to be saved has {len(body):,} bytes; the limit is {MAX_RECORD_BYTES:,}")
        transaction.put_record(name, _mac(self._keys, name, body) + body)

    def delete(self, transaction: Transaction, record_id: str) -> None:
        transaction.put_record(self._prefix + record_id, None)

    def _open(self, name: str, stored: bytes) -> Model:
        return msgspec.convert(_open(self._keys, name, stored)[1], self._model)


def group_records(view: Snapshot, keys: Keyring, to_erase: Callable[[str, list[str]], bool]) -> list[str]:
    """Return the names of the groups' records for which `to_erase(group, all strings in the record)` is true."""
    opened = ((name, _open(keys, name, stored)) for name, stored in view.records(_OF_GROUPS))
    return [name for name, (group, value) in opened if to_erase(group, list(_texts(value)))]


def verify_records(view: Snapshot, keys: Keyring) -> None:
    """Check the MAC of every record."""
    for prefix in (_OF_GROUPS, _OF_THE_LOG):
        for name, stored in view.records(prefix):
            _open(keys, name, stored)


def drop_records(transaction: Transaction, *, of_the_log: bool) -> int:
    """Delete the groups' records and, with `of_the_log`, the log's own too. Return how many were deleted."""
    prefixes = [_OF_GROUPS, _OF_THE_LOG] if of_the_log else [_OF_GROUPS]
    names = [name for prefix in prefixes for name, _ in transaction.records(prefix)]
    for name in names:
        transaction.put_record(name, None)
    return len(names)


def rekey_records(transaction: Transaction, old: Keyring, new: Keyring) -> None:
    """Verify every record under the old secret, and store it with the name and MAC that the new secret gives it."""
    for name, stored in [record for prefix in (_OF_GROUPS, _OF_THE_LOG) for record in transaction.records(prefix)]:
        group, body = _open(old, name, stored)[0], stored[16:]
        transaction.put_record(name, None)
        new_name = _owner(new, group) + name.removeprefix(_owner(old, group))
        transaction.put_record(new_name, _mac(new, new_name, body) + body)


def is_authentic(keys: Keyring, name: str, stored: bytes) -> bool:
    return hmac.compare_digest(stored[:16], _mac(keys, name, stored[16:]))


def _owner(keys: Keyring, group: str | None) -> str:
    return _OF_THE_LOG if group is None else f"{_OF_GROUPS}{keys.keyed_hash(b'owner', group.encode()).hex()}/"


def _mac(keys: Keyring, name: str, body: bytes) -> bytes:
    return keys.keyed_hash(b"record", name.encode() + b"\n" + body)


def _open(keys: Keyring, name: str, stored: bytes) -> Any:
    """Check a stored record's MAC, and return its `[group, value]`."""
    if not is_authentic(keys, name, stored):
        raise VerificationError(f"the saved record {quoted(name)} was altered")
    return msgspec.json.decode(stored[16:])


def _texts(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for member in value.values() if isinstance(value, dict) else value:
            yield from _texts(member)
