"""A second process that commits for a busy server, whose one interpreter is then left to its requests.

It is merely one more writer of the log, with every check that any writer makes. Whenever it cannot take a batch,
the server commits that itself.
"""

import os
import pickle
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import msgspec

from tallystick.errors import TallystickError
from tallystick.evidence.entries import Leaf
from tallystick.log.commit.idempotency import WriteConditions
from tallystick.log.commit.sequencer import Append, commit
from tallystick.log.folder import Location, open_log
from tallystick.log.state.handle import Handle
from tallystick.log.state.keyring import KeyPair, Keyring, KeySource, format_keys
from tallystick.model.batches import weight
from tallystick.parallel import Helper

# A server at which fewer callers wait has time to spare.
FEWEST_APPENDS = 8
MAX_WEIGHT = 32 << 20  # Sending makes copies.
_RETRY_SECONDS = 60


class _Order(msgspec.Struct, array_like=True):
    folder: bytes
    database: str | None
    timeout: float
    log: str
    keys: str
    appends: list[tuple[Sequence[Mapping[str, str]], WriteConditions]]


# An error is pickled. Only the two processes hold the pipes.
_Outcomes = list[list[Leaf] | bytes]


class CommitWorker:
    def __init__(self, location: Location, timeout: float) -> None:
        self._order = partial(_Order, os.fsencode(location.folder), location.database, timeout)
        self._turn = threading.Lock()
        self._helper: Helper | None = None
        self._next_start, self._is_closed = 0.0, False

    def commit(self, log: str, keys: Keyring, batch: Sequence[Append]) -> bool:
        """As `sequencer.commit`. False if it left the batch untouched; if it raises, the outcome is unknown."""
        if not (_is_worth_sending(batch) and self._turn.acquire(blocking=False)):
            return False
        try:
            if self._helper is None or not self._helper.is_running:
                self._start_soon(log, keys)
                return False
            outcomes = self._ask(self._helper, log, keys, batch)
        finally:
            self._turn.release()
        if outcomes is None:
            return False
        for append, outcome in zip(batch, outcomes, strict=True):
            append.outcome = pickle.loads(outcome) if isinstance(outcome, bytes) else outcome
        return True

    def close(self) -> None:
        with self._turn:
            self._is_closed = True
            self._dismiss()

    def _start_soon(self, log: str, keys: Keyring) -> None:
        self._dismiss()
        if time.monotonic() >= self._next_start:
            self._next_start = time.monotonic() + _RETRY_SECONDS
            with suppress(RuntimeError):
                threading.Thread(target=self._start, args=(log, keys), name="tallystick-deputy").start()

    def _start(self, log: str, keys: Keyring) -> None:
        """Holds the turn until the process has answered once, so that no batch waits for it to load."""
        with self._turn, suppress(OSError, TallystickError):
            if not self._is_closed:
                self._helper = Helper(_carry_out)
                self._ask(self._helper, log, keys, [])

    def _ask(self, helper: Helper, log: str, keys: Keyring, batch: Sequence[Append]) -> _Outcomes | None:
        try:
            helper.send(self._order(log, format_keys([keys.pair]), [(each.events, each.conditions) for each in batch]))
            outcomes: _Outcomes | None = helper.receive()
        except BaseException:
            self._dismiss()  # A late answer must not pass for that of the next batch.
            raise
        return outcomes

    def _dismiss(self) -> None:
        if self._helper is not None:
            self._helper.close()
            self._helper = None


def _is_worth_sending(batch: Sequence[Append]) -> bool:
    return len(batch) >= FEWEST_APPENDS and sum(weight(event) for each in batch for event in each.events) <= MAX_WEIGHT


# The rest runs in the second process.


class _OtherKeyNeeded(Exception):
    """Raised as a commit checks the head, and so before it has written anything."""


class _NoKeySource(KeySource):
    """The server's source may be a pipe, or hold something else by now. Only the server takes up a new key."""

    def read(self) -> list[KeyPair]:
        raise _OtherKeyNeeded


_opened: dict[str, tuple[str, Handle]] = {}


def _carry_out(order: _Order) -> _Outcomes | None:
    try:
        handle = _open(order)
    except TallystickError:
        return None
    batch = [Append(events, conditions) for events, conditions in order.appends]
    try:
        if batch:
            commit(handle, batch)
    except _OtherKeyNeeded:
        return None
    return [each.outcome if isinstance(each.outcome, list) else pickle.dumps(each.outcome) for each in batch]


def _open(order: _Order) -> Handle:
    if order.log in _opened and _opened[order.log][0] != order.keys:
        _opened.pop(order.log)[1].store.close()
    if order.log not in _opened:
        location = Location(Path(os.fsdecode(order.folder)), order.database, {order.log: order.keys})
        store, keys, _ = open_log(location, order.log, create=False, timeout=order.timeout)
        _opened[order.log] = order.keys, Handle(store, Keyring(_NoKeySource(keys.source.file), keys.guard, keys.pair))
    return _opened[order.log][1]
