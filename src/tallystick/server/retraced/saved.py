"""Storage for a group's saved exports, saved searches and active searches.

Retraced's API has no route that deletes the first two, so at the limit a new record replaces the oldest one.
"""

import os
from collections.abc import Callable
from typing import Generic, TypeVar

import msgspec

from tallystick.errors import InputError, NotFound
from tallystick.log.commit.idempotency import checking_conditions
from tallystick.log.commit.writer import extending
from tallystick.log.state.records import Records
from tallystick.model.times import now
from tallystick.server.retraced.calls import Call
from tallystick.store.protocol import Snapshot, Transaction

MAX_SAVED = 1000  # The limit on one group's records of each kind.
MAX_SAVED_BYTES = 32 << 10


class Saved(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """The base of a saved export or search."""

    name: str
    saved: int = msgspec.field(default_factory=now)
    target: str | None = None  # The target to which the session that saved it was limited, if any.


Model = TypeVar("Model", bound=Saved)


class SavedRecords(Generic[Model]):
    """The saved records of one kind that the caller can reach.

    These are the group's records or, in a session that is limited to one target, only those saved for that target.
    """

    def __init__(self, call: Call, kind: str, model: type[Model]) -> None:
        self._call, self._kind = call, kind
        self._records = Records(call.log.keys, kind, model, group=call.group)

    async def get(self, record_id: str) -> Model:
        return await self._call.log.look_up(lambda view: self._get(view, record_id))

    async def newest_first(self) -> list[tuple[str, Model]]:
        return await self._call.read(lambda reader: self._reachable(self._records.items(reader.view))[::-1])

    async def add(self, value: Model) -> str:
        """Save a record and return its id. At the limit, first delete the oldest record that the caller can reach."""
        record_id = os.urandom(16).hex()

        def write(transaction: Transaction) -> None:
            everything = self._records.items(transaction)
            if len(everything) >= MAX_SAVED:
                if not (reachable := self._reachable(everything)):
                    raise InputError(f"the group has {MAX_SAVED:,} of these saved, which is the limit")
                self._records.delete(transaction, reachable[0][0])
            self._put(transaction, record_id, value)

        await self._change(write)
        return record_id

    async def update(self, record_id: str, **changes: object) -> None:
        def write(transaction: Transaction) -> None:
            self._put(transaction, record_id, msgspec.structs.replace(self._get(transaction, record_id), **changes))

        await self._change(write)

    async def delete(self, record_id: str) -> None:
        """Delete a record. Do nothing if it does not exist or the caller cannot reach it."""

        def write(transaction: Transaction) -> None:
            if self._find(transaction, record_id):
                self._records.delete(transaction, record_id)

        await self._change(write)

    def _can_reach(self, value: Model) -> bool:
        return self._call.grant.target in (None, value.target)

    def _reachable(self, records: dict[str, Model]) -> list[tuple[str, Model]]:
        """Return the records that the caller can reach, oldest first."""
        return sorted((item for item in records.items() if self._can_reach(item[1])), key=lambda item: item[1].saved)

    def _find(self, view: Snapshot, record_id: str) -> Model | None:
        value = self._records.get(view, record_id)
        return value if value and self._can_reach(value) else None

    def _get(self, view: Snapshot, record_id: str) -> Model:
        if (value := self._find(view, record_id)) is None:
            raise NotFound(f"there is no such {self._kind.replace('-', ' ')}")
        return value

    def _put(self, transaction: Transaction, record_id: str, value: Model) -> None:
        if (size := len(msgspec.json.encode(value))) > MAX_SAVED_BYTES:
            raise InputError(f"what is to be saved has {size:,} bytes; the limit is {MAX_SAVED_BYTES:,}")
        self._records.put(transaction, record_id, value)

    async def _change(self, write: Callable[[Transaction], None]) -> None:
        """Run `write` in a transaction that first checks that the caller's grant is still valid."""
        log, conditions = self._call.log, self._call.conditions

        def commit() -> None:
            with extending(log.handle) as writer, checking_conditions(writer, [conditions]) as checker:
                checker.check(conditions)
                write(writer.transaction)

        await log.change(commit)
