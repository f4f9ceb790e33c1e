"""The commit worker: a second process that commits for a busy server, so that commits and requests use two cores.

The worker is just one more writer of the log, and makes every check that any writer makes. Whenever it cannot take a
batch, the server commits that batch itself. The server sends the key in use with each batch, and the worker never reads
a key file.
"""

import asyncio
import math
import os
import pickle
import socket
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import msgspec

from tallystick.errors import TallystickError
from tallystick.evidence.entries import Leaf
from tallystick.log.commit.idempotency import WriteConditions
from tallystick.log.commit.sequencer import Append
from tallystick.log.folder import Location, open_log
from tallystick.log.state.handle import Handle
from tallystick.log.state.keyring import KeyPair, Keyring, KeySource, format_keys
from tallystick.log.state.rollback_guard import HighWaterMark
from tallystick.model.batches import weight
from tallystick.parallel import LENGTH_BYTES, as_message, start_process
from tallystick.server.posted import Sent, as_append, as_sent, commit_posted

# With fewer appends in a batch, the server has time to spare and commits the batch itself.
FEWEST_APPENDS = 8
# A small batch is sent all the same this soon after a large one. The server is still busy, and a commit of its own
# would make the worker read again all that it has cached.
_BUSY_SECONDS = 0.02
MAX_WEIGHT = 32 << 20  # A larger batch is not sent either, because sending copies it in memory.
_RETRY_SECONDS = 60  # The least time between two attempts to start the process.
_READ_AT_ONCE = 64 << 10


class _Request(msgspec.Struct, array_like=True):
    """A batch for the worker to commit, with all that it needs to open the log."""

    folder: bytes
    database: str | None
    timeout: float
    log: str
    keys: str
    remembered: Mapping[str, HighWaterMark]
    appends: list[tuple[Sent, WriteConditions]]


# For each append, its leaves or its pickled exception. Unpickling is safe, as only the two processes have the socket.
_Outcomes = list[list[Leaf] | bytes]


class _Answer(msgspec.Struct, array_like=True):
    """The outcomes of a batch. The two processes also pass on which heads they remember, so that neither can fork."""

    outcomes: _Outcomes
    remembered: Mapping[str, HighWaterMark]


_ANSWER = msgspec.msgpack.Decoder(_Answer | None)


class _Process:
    """The second process. The event loop itself talks to it, since a thread would have to wait for the GIL."""

    def __init__(self) -> None:
        self._socket, theirs = socket.socketpair()
        try:
            with theirs:
                self._child = start_process(_commit_request, theirs.fileno())
        except BaseException:
            self._socket.close()
            raise
        self._socket.setblocking(False)
        # These locks are fair, so answers are read in the order in which their requests were sent.
        self._sending, self._receiving = asyncio.Lock(), asyncio.Lock()
        self._received = bytearray()
        self._has_failed = False

    @property
    def is_running(self) -> bool:
        return not self._has_failed and self._child.poll() is None

    async def ask(self, request: _Request) -> _Answer | None:
        try:
            async with self._sending:
                await asyncio.get_running_loop().sock_sendall(self._socket, as_message(request))
            async with self._receiving:
                answer: _Answer | None = _ANSWER.decode(await self._receive())
        except BaseException as error:
            self._has_failed = True  # Otherwise a late answer could be mistaken for that of the next request.
            self._child.kill()
            if isinstance(error, OSError | EOFError):
                raise TallystickError("the process that commits ended unexpectedly") from None
            raise
        return answer

    def close(self) -> None:
        with self._socket, self._child:
            self._child.kill()

    async def _receive(self) -> bytearray:
        """Return the next message, or raise EOFError if the process has ended or was given up."""
        if self._has_failed:
            raise EOFError
        data = self._received
        while len(data) < (end := LENGTH_BYTES + int.from_bytes(data[:LENGTH_BYTES])):
            if not (piece := await asyncio.get_running_loop().sock_recv(self._socket, _READ_AT_ONCE)):
                raise EOFError
            data += piece
        self._received = data[end:]
        return data[LENGTH_BYTES:end]


class CommitWorker:
    """The server's side of the commit worker. It starts the process on demand, and lets one log use it at a time."""

    def __init__(self, location: Location, timeout: float) -> None:
        self._request = partial(_Request, os.fsencode(location.folder), location.database, timeout)
        self._process: _Process | None = None
        self._starting: asyncio.Task[None] | None = None  # The event loop itself does not keep a task alive.
        self._unanswered: list[str | None] = []  # Each request's log, or None while the process starts.
        self._next_start = math.inf if sys.platform == "win32" else 0.0  # There, no socket can be a child's input.
        self._busy_until = 0.0

    def takes_another(self, log: str) -> bool:
        """Return whether the worker has just one batch, of this log, and would commit a second straight after it."""
        return self._unanswered == [log]

    async def commit(self, log: str, keys: Keyring, batch: Sequence[Append]) -> bool:
        """Have the worker commit the batch and set each append's outcome, as `sequencer.commit` does.

        Return False if the batch was left untouched, in which case the caller must commit it. If this raises, the batch
        may or may not have been committed.
        """
        is_large = len(batch) >= FEWEST_APPENDS
        is_due = self.takes_another(log) if self._unanswered else is_large or time.monotonic() < self._busy_until
        if not (is_due and _is_light(batch)):
            return False
        if self._process is None or not self._process.is_running:
            if not self._unanswered:
                self._start_soon(log, keys)
            return False
        outcomes = await self._ask(self._process, log, keys, batch)
        if is_large:
            self._busy_until = time.monotonic() + _BUSY_SECONDS
        if outcomes is None:
            return False
        for append, outcome in zip(batch, outcomes, strict=True):
            append.outcome = pickle.loads(outcome) if isinstance(outcome, bytes) else outcome
        return True

    def close(self) -> None:
        """End the process for good. Call this when no commit is under way."""
        self._next_start = math.inf
        self._stop()

    def _start_soon(self, log: str, keys: Keyring) -> None:
        """Start the process in the background, unless the last attempt was too recent."""
        self._stop()
        if time.monotonic() >= self._next_start:
            self._next_start = time.monotonic() + _RETRY_SECONDS
            self._starting = asyncio.create_task(self._start(log, keys))

    async def _start(self, log: str, keys: Keyring) -> None:
        """Start the process, and keep it taken until it has answered once, so that no batch waits for it to load."""
        with suppress(OSError, TallystickError):
            self._process = _Process()
            await self._ask(self._process, log, keys, [])

    async def _ask(self, process: _Process, log: str, keys: Keyring, batch: Sequence[Append]) -> _Outcomes | None:
        appends = [(as_sent(each), each.conditions) for each in batch]
        asker = log if batch else None
        self._unanswered.append(asker)
        try:
            answer = await process.ask(self._request(log, format_keys([keys.pair]), keys.guard.remembered, appends))
        finally:
            self._unanswered.remove(asker)
        if answer is None:
            return None
        _remember(keys, answer.remembered)
        return answer.outcomes

    def _stop(self) -> None:
        if self._process is not None:
            self._process.close()
            self._process = None


def _remember(keys: Keyring, heads: Mapping[str, HighWaterMark]) -> None:
    for origin, head in heads.items():
        keys.guard.remember(origin, head)


def _is_light(batch: Sequence[Append]) -> bool:
    return sum(weight(event) for each in batch for event in each.events) <= MAX_WEIGHT


# The rest runs in the second process.


class _OtherKeyNeeded(Exception):
    """The log's head is not signed by the key that the server sent, as happens after a rotation.

    It is raised while a commit checks the head, and so before anything has been written.
    """


class _NoKeySource(KeySource):
    """A key source that refuses to be read, so that only the server ever switches to a new key.

    The worker cannot read the server's source again: it may be a pipe, or its contents may have changed.
    """

    def read(self) -> list[KeyPair]:
        raise _OtherKeyNeeded


_opened: dict[str, tuple[str, Handle]] = {}  # Log name -> the keys that it was opened with, and its handle.


def _commit_request(request: _Request) -> _Answer | None:
    """Commit a batch and return its outcomes, or return None if nothing was written and the server must commit it."""
    try:
        handle = _open(request)
    except TallystickError:
        return None
    _remember(handle.keys, request.remembered)
    batch = [as_append(events, conditions) for events, conditions in request.appends]
    try:
        commit_posted(handle, batch)
    except _OtherKeyNeeded:
        return None
    outcomes = [each.outcome if isinstance(each.outcome, list) else pickle.dumps(each.outcome) for each in batch]
    return _Answer(outcomes, handle.keys.guard.remembered)


def _open(request: _Request) -> Handle:
    """Return the log's cached handle, reopening the log if the server has sent other keys."""
    if request.log in _opened and _opened[request.log][0] != request.keys:
        _opened.pop(request.log)[1].store.close()
    if request.log not in _opened:
        location = Location(Path(os.fsdecode(request.folder)), request.database, {request.log: request.keys})
        store, keys, _ = open_log(location, request.log, create=False, timeout=request.timeout)
        _opened[request.log] = (
            request.keys,
            Handle(store, Keyring(_NoKeySource(keys.source.file), keys.guard, keys.pair)),
        )
    return _opened[request.log][1]
