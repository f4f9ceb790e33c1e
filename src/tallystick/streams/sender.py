"""The delivery loop of one stream: read a batch, store the offer, call, and note the acknowledgement.

Every server runs it, and the stored cursor says which one is sending. Another takes over once that cursor has not
changed for a few seconds by its own clock. If two should send at once, entries are only repeated: each starts from
what was acknowledged.
"""

import asyncio
import math
import os
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple, Protocol

from msgspec.structs import replace

from tallystick.errors import DatabaseDamaged, VerificationError
from tallystick.http.retry_after import LONGEST_RETRY_AFTER
from tallystick.http.workers import Workers
from tallystick.log.admin.streams import Cursor, Move, cursor_of, move_cursors
from tallystick.log.search.feed import count_after, read_feed
from tallystick.log.state.handle import Handle
from tallystick.log.state.head import check_size
from tallystick.log.state.settings import Stream, read_settings
from tallystick.model.results import Event
from tallystick.model.times import now
from tallystick.streams.batches import MAX_ENTRIES, notice, pack
from tallystick.streams.connection import Undelivered
from tallystick.streams.destinations.base import Batch, Taken
from tallystick.streams.managing import destination_of, state_of

BEAT_SECONDS, TAKEOVER_SECONDS = 2.0, 5.0
LINGER_SECONDS = 0.5  # An acknowledgement waits this long for the next offer, so that one commit stores both.
FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS = 1.0, 60.0  # Each failure in a row doubles the pause.
REFUSED_SECONDS = 900.0  # The pause after an answer that another try is not expected to change.
LOOK_SECONDS = 2.0  # The longest rest while a notice waits.
MIN_BYTES = 16 << 10  # A record that is refused at this size is not shortened further.

_DAMAGED = "the next entry or its group's record is damaged; run `tallystick verify`"
_CHECK_FAILED = "The log has failed the server's own verification. Its operator should run `tallystick verify`."


class Observer(Protocol):
    """Is told how a stream is doing."""

    def waiting(self, since: int | None, state: str) -> None:
        """The oldest entry that is not yet delivered was received at `since`."""

    def delivered(self, taken: Taken) -> None: ...

    def failed(self, error: Exception) -> None: ...


class Cursors:
    """Stores one log's cursors. Moves that wait meanwhile share the next commit, so as to leave the lock to writers."""

    def __init__(self, handle: Handle, workers: Workers) -> None:
        self._handle, self._workers, self._turn = handle, workers, asyncio.Lock()
        self._next: tuple[list[Move], asyncio.Task[list[bool]]] | None = None  # The commit that has yet to begin.

    async def move(self, move: Move) -> bool:
        if self._next is None:
            waiting: list[Move] = []
            self._next = waiting, asyncio.create_task(self._commit(waiting))
        moves, commit = self._next
        position = len(moves)
        moves.append(move)
        return (await asyncio.shield(commit))[position]

    async def _commit(self, moves: list[Move]) -> list[bool]:
        async with self._turn:
            self._next = None
            return await self._workers.run(partial(move_cursors, self._handle, moves))


class _Found(NamedTuple):
    """What one snapshot showed."""

    stored: Cursor
    cursor: Cursor  # That, or what this sender knows and has yet to store.
    size: int
    since: int | None = None  # When the oldest entry that waits was received.
    batch: Batch | None = None  # It is made only if it may be sent now.
    more: bool = False
    is_damaged: bool = False


class Sender:
    """Delivers one stream for as long as it stays as it is. Call `wake` when it may have new entries."""

    def __init__(
        self,
        handle: Handle,
        name: str,
        stream: Stream,
        *,
        readers: Workers,
        cursors: Cursors,
        networks: Sequence[str],
        observer: Observer,
    ) -> None:
        self._handle, self._name, self.stream = handle, name, stream
        self._readers, self._cursors, self._observer = readers, cursors, observer
        self._destination = destination_of(handle.keys, stream, networks)
        self._id, self._woken, self._is_ending = os.urandom(8).hex(), asyncio.Event(), False
        self._stored: Cursor | None = None  # As last read or written.
        self._unchanged_since = 0.0  # By the monotonic clock.
        self._unsaved: Cursor | None = None  # The outcome of the last call, until it is stored.
        # The bytes of a batch and of a record. These shrink while the destination finds them too large.
        self._room, self._largest = self._destination.max_bytes, self._destination.max_record_bytes
        self._notice: Batch | None = None
        self._notice_at, self._notice_failures, self._faults = 0.0, 0, 0

    def wake(self) -> None:
        self._woken.set()

    def end(self) -> None:
        """Have `run` return after the call that is under way."""
        self._is_ending = True
        self.wake()

    def note_faults(self, faults: int) -> None:
        """Note how many faults the server's own check has found, and send a notice if that has risen."""
        if faults > self._faults and not self.stream.paused:
            self._notice = notice(self.stream, self._destination, "verification_failed", _CHECK_FAILED, is_failure=True)
            self.wake()
        self._faults = faults

    async def run(self) -> None:
        troubles = 0
        try:
            while not self._is_ending:
                self._woken.clear()
                try:
                    await self._send_notice()
                    pause, troubles = await self._step(), 0
                except Exception as error:  # The log itself is in trouble.
                    self._observer.failed(error)
                    troubles += 1
                    pause = _backoff(troubles)
                if pause:
                    await self._destination.connection.close()
                    await self._rest(min(pause, LOOK_SECONDS) if self._notice else pause)
            with suppress(Exception):
                await self._release()
        finally:
            await self._destination.connection.close()

    async def _step(self) -> float:
        """Deliver one batch if one is due. Return the seconds for which there is nothing to do, unless woken."""
        found = await self._readers.run(self._read)
        if found is None:  # The stream has changed, and another sender is about to replace this one.
            return LOOK_SECONDS
        if found.stored != self._stored:
            self._stored, self._unsaved, self._unchanged_since = found.stored, None, time.monotonic()
        cursor, batch = found.cursor, found.batch
        self._observer.waiting(found.since, state_of(self.stream, cursor))
        if found.is_damaged:
            self._fail(cursor, Undelivered("retry", _DAMAGED))
        if batch is None:
            await self._release()
            if self.stream.paused or (found.since is None and cursor.error is None):
                return math.inf
            return min(_seconds_to_wait(cursor) or TAKEOVER_SECONDS / 10, LONGEST_PAUSE_SECONDS)
        offer = replace(cursor, offered=max(cursor.offered, batch.indexes[-1]), sender=self._id)
        if not await self._save(offer, read=found.size):
            return 0
        try:
            taken = await self._call(batch)
        except Undelivered as failure:
            if failure.verdict != "too_large" or not self._shrink(batch):
                self._fail(replace(offer, offered=cursor.offered) if failure.is_unsent else offer, failure)
            return 0
        self._acknowledge(offer, batch, taken)
        if not found.more and taken.records == len(batch.records):
            self._room = self._destination.max_bytes
            self._observer.waiting(None, "active")
            await self._rest(LINGER_SECONDS)
        return 0

    def _read(self) -> _Found | None:
        stream, keys = self.stream, self._handle.keys
        with self._handle.store.reading() as view:
            check_size(view, keys)  # An old copy of the database may have erased values and removed streams in it.
            if read_settings(view, keys).streams.get(self._name) != stream:
                return None
            stored, size = cursor_of(view, keys, stream), view.end()
            cursor = (stored == self._stored and self._unsaved) or stored
            is_due = self._is_due(stored, cursor)
            limit = MAX_ENTRIES if is_due else 1
            room = 2 * self._room  # The feed counts an entry as more than its JSON.
            try:
                feed = read_feed(view, keys, cursor.after, group=stream.group, limit=limit, max_bytes=room)
                _check_group(stream, feed.events)
                if not feed.events:  # A group's record that is missing or out of date would hide what waits.
                    count_after(view, keys, cursor.after, stream.group)
            except (VerificationError, DatabaseDamaged):
                return _Found(stored, cursor, size, now(), is_damaged=is_due)
        if not feed.events:
            return _Found(stored, cursor, size)
        since = round(feed.events[0].received.timestamp() * 1000)
        if not is_due:
            return _Found(stored, cursor, size, since)
        # A retry takes only the entries that were offered before, so that its batch has the same id.
        events = [event for event in feed.events if event.index <= cursor.offered] or feed.events
        batch = pack(stream, self._destination, events, self._room, self._largest)
        return _Found(stored, cursor, size, since, batch, feed.more or len(batch.records) < len(feed.events))

    def _is_due(self, stored: Cursor, cursor: Cursor) -> bool:
        """Return whether a batch may go now, and from this server."""
        if self.stream.paused or _seconds_to_wait(cursor):
            return False
        is_abandoned = stored == self._stored and time.monotonic() > self._unchanged_since + TAKEOVER_SECONDS
        return cursor.sender in ("", self._id) or is_abandoned

    async def _call(self, batch: Batch) -> Taken:
        """Send the batch, and meanwhile show the other servers that this one is alive."""
        call = asyncio.create_task(self._destination.send(batch))
        try:
            while not (await asyncio.wait([call], timeout=BEAT_SECONDS))[0]:
                with suppress(Exception):  # At worst, another server repeats the batch.
                    if self._stored and self._stored.sender == self._id:
                        await self._save(self._stored)
            return call.result()
        finally:
            if call.cancel():
                await asyncio.wait([call])

    def _acknowledge(self, offer: Cursor, batch: Batch, taken: Taken) -> None:
        after, rejected = batch.indexes[taken.records - 1], offer.rejected + taken.rejected
        self._unsaved = Cursor(after, offer.offered, self._id, delivered=now(), rejected=rejected)
        self._largest = self._destination.max_record_bytes
        self._observer.delivered(taken)

    def _shrink(self, batch: Batch) -> bool:
        """Halve the next batch or, if it has only one record, that. Return False if it cannot be smaller."""
        size = sum(map(len, batch.records))
        if len(batch.records) > 1:
            self._room = size // 2
        elif min(size, self._largest) > MIN_BYTES:
            self._largest = min(size, self._largest) // 2
        else:
            return False
        return True

    def _fail(self, cursor: Cursor, failure: Undelivered) -> None:
        failures = cursor.failures + 1
        pause = _pause_after(failure, failures)
        retry = None if pause == math.inf else now() + round(pause * 1000)
        self._unsaved = replace(cursor, failures=failures, error=str(failure), retry=retry)
        self._room, self._largest = self._destination.max_bytes, self._destination.max_record_bytes
        self._observer.failed(failure)

    async def _save(self, cursor: Cursor, *, read: int | None = None) -> bool:
        assert self._stored is not None
        cursor = replace(cursor, beat=self._stored.beat + 1)
        is_made = await self._cursors.move(Move(self.stream, self._stored, cursor, read))
        if is_made:
            self._stored, self._unsaved = cursor, None
        return is_made

    async def _release(self) -> None:
        """Store what is unsaved, and leave the next batch to whichever server sees it first."""
        if self._unsaved:
            await self._save(replace(self._unsaved, sender=""))

    async def _send_notice(self) -> None:
        """Send the waiting notice. That needs nothing of the database, which may be what is damaged."""
        batch, is_stopped = self._notice, self._stored and state_of(self.stream, self._stored) == "stopped"
        if batch is None or is_stopped or time.monotonic() < self._notice_at:
            return
        try:
            await self._destination.send(batch)
        except Undelivered as failure:
            self._notice_failures += 1
            self._notice_at = time.monotonic() + _pause_after(failure, self._notice_failures)
            self._observer.failed(failure)
        else:
            self._notice_failures = 0
            if self._notice is batch:  # A newer one may have come during the call.
                self._notice = None

    async def _rest(self, seconds: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(None if seconds == math.inf else seconds):
                await self._woken.wait()


def _check_group(stream: Stream, events: Sequence[Event]) -> None:
    """Refuse an entry of another group, which an edit of the database has moved into this one's tenant."""
    for event in events if stream.group else ():
        is_its_own = event.values.get("group.id", "") in (None, stream.group)  # None is an erased id.
        if not (is_its_own or event.dropped or event.kind == "erasure"):
            raise VerificationError("it is stored among the entries of another group", event.index)


def _seconds_to_wait(cursor: Cursor) -> float:
    if cursor.error is None:
        return 0
    if cursor.retry is None:
        return math.inf
    seconds = (cursor.retry - now()) / 1000
    return seconds if 0 < seconds <= LONGEST_RETRY_AFTER else 0  # Only a wrong clock can have made it longer.


def _pause_after(failure: Undelivered, failures: int) -> float:
    if failure.verdict == "gone":
        return math.inf
    return max(_backoff(failures) if failure.verdict == "retry" else REFUSED_SECONDS, failure.wait)


def _backoff(failures: int) -> float:
    return min(FIRST_PAUSE_SECONDS * 2.0 ** min(failures - 1, 20), LONGEST_PAUSE_SECONDS)
