"""Group commit for one log: while a commit runs in its thread, the appends that arrive gather into the next batch."""

import asyncio
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence

from tallystick.errors import InputError, StorageError
from tallystick.evidence.entries import Leaf
from tallystick.http.observing import log_failure
from tallystick.http.problems import try_later
from tallystick.http.workers import Workers
from tallystick.log.commit.idempotency import WriteConditions
from tallystick.log.commit.sequencer import Append
from tallystick.server.commit_worker import FEWEST_APPENDS
from tallystick.server.limits import MAX_BATCH
from tallystick.server.metrics import Metrics
from tallystick.server.posted import Sent, as_append

# How long a failed commit makes the health check fail outright. After that, the check tries a write of its own.
_FAILURE_SECONDS = 5
_TURN_SECONDS = 0.1  # After this long, a queue lets other logs have its thread.
_NEVER_SPLIT = 16  # Up to this many callers are not divided between two commits.

_Waiting = tuple[Append, asyncio.Future[None]]


def has_failed(batch: Sequence[Append]) -> bool:
    """Return whether the batch's commit failed in storage or was interrupted."""
    return any(append.outcome is None or isinstance(append.outcome, StorageError) for append in batch)


class AppendQueue:
    """The appends that wait for one log's next commit.

    `room` is the number of events that may be waiting or being committed. An empty queue accepts an append of any size.
    """

    def __init__(self, commit: Callable[[list[Append]], None], workers: Workers, metrics: Metrics, room: int) -> None:
        self._commit, self._workers, self._metrics, self._room = commit, workers, metrics, room
        self._waiting: deque[_Waiting] = deque()
        self._taking = threading.Lock()  # A turn that got no thread stays in the pool, and may run beside a later one.
        self._events = 0
        self._just_answered = 0  # How many callers the last batch had.
        self._task: asyncio.Task[None] | None = None
        self._failing_until = 0.0

    @property
    def is_failing(self) -> bool:
        """Whether the last commit failed in storage or was interrupted, within the last few seconds."""
        return time.monotonic() < self._failing_until

    @property
    def is_busy(self) -> bool:
        """Whether so much is under way that the commit worker is likely to take the next batch."""
        return self._events >= FEWEST_APPENDS

    async def append(self, events: Sent, conditions: WriteConditions) -> list[Leaf]:
        """Return the leaves of these events once they are durable."""
        append, done = as_append(events, conditions), asyncio.get_running_loop().create_future()
        size = len(append.events)
        if self._events and self._events + size > self._room:
            raise try_later(429, "queue_full", "too many events are waiting to be written; nothing was recorded")
        self._waiting.append((append, done))
        self._events += size
        self._metrics.queued += size
        if self._task is None or self._task.done():
            self._task = asyncio.create_task(self._work())
        await done
        return append.result()

    async def _work(self) -> None:
        while self._waiting:
            try:
                await self._workers.run(self._take_turn)
            except RuntimeError as error:  # No thread could be started. The callers must be answered all the same.
                log_failure(error)
                self._failing_until = time.monotonic() + _FAILURE_SECONDS
                self._answer(*self._take())
        self._just_answered = 0

    def _take_turn(self) -> None:
        """Commit batch after batch in this thread. A busy event loop would be slow to hand over each next one."""
        end = time.monotonic() + _TURN_SECONDS
        while time.monotonic() < end:
            batch, size = self._take()
            if not batch:
                return
            self._write([append for append, _ in batch])
            batch[0][1].get_loop().call_soon_threadsafe(self._answer, batch, size)

    def _answer(self, batch: list[_Waiting], size: int) -> None:
        self._events -= size
        self._metrics.queued -= size
        for _, done in batch:
            if not done.cancelled():
                done.set_result(None)

    def _take(self) -> tuple[list[_Waiting], int]:
        """Remove the next batch from the queue, and return it with its number of events.

        Take at most half of the active callers (those waiting and those just answered), or `_NEVER_SPLIT` if that is
        more. The event loop can then answer the others, and read their next requests, while this batch commits.
        """
        most = max(_NEVER_SPLIT, (len(self._waiting) + self._just_answered + 1) // 2)
        batch: list[_Waiting] = []
        size = 0
        with self._taking:
            while self._waiting and size < MAX_BATCH and len(batch) < most:
                batch.append(self._waiting.popleft())
                size += len(batch[-1][0].events)
        self._just_answered = len(batch)
        return batch, size

    def _write(self, appends: list[Append]) -> None:
        try:
            with self._metrics.commits.time():
                self._commit(appends)
        except Exception as error:
            log_failure(error)
        if has_failed(appends):
            self._failing_until = time.monotonic() + _FAILURE_SECONDS
        elif not all(isinstance(append.outcome, InputError) for append in appends):  # Those may have needed no commit.
            self._failing_until = 0
        self._metrics.events.inc(sum(len(append.outcome) for append in appends if isinstance(append.outcome, list)))
