"""What a group saves: exports and searches. Most have no route that deletes them, so the oldest makes room."""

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

MAX_SAVED = 1000  # Of each kind, for one group.
MAX_SAVED_BYTES = 32 << 10


class Saved(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    name: str
    saved: int = msgspec.field(default_factory=now)
    target: str | None = None  # That of the session which saved it.


Model = TypeVar("Model", bound=Saved)


class Drawer(Generic[Model]):
    """The things of one kind that the caller can reach: the group's or, in a session for one target, that target's."""

    def __init__(self, call: Call, kind: str, model: type[Model]) -> None:
        self._call, self._kind = call, kind
        self._records = Records(call.log.keys, kind, model, group=call.group)

    async def get(self, record_id: str) -> Model:
        return await self._call.log.look_up(lambda view: self._get(view, record_id))

    async def newest_first(self) -> list[tuple[str, Model]]:
        return await self._call.read(lambda reader: self._reachable(self._records.items(reader.view))[::-1])

    async def add(self, value: Model) -> str:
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
        """What is not there counts as deleted."""

        def write(transaction: Transaction) -> None:
            if self._find(transaction, record_id):
                self._records.delete(transaction, record_id)

        await self._change(write)

    def _can_reach(self, value: Model) -> bool:
        return self._call.grant.target in (None, value.target)

    def _reachable(self, records: dict[str, Model]) -> list[tuple[str, Model]]:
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
        log, conditions = self._call.log, self._call.conditions

        def commit() -> None:
            with extending(log.handle) as writer, checking_conditions(writer, [conditions]) as checker:
                checker.check(conditions)
                write(writer.transaction)

        await log.change(commit)
