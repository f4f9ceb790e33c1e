"""Group commit for one log: while a commit runs, the appends that arrive gather into the next batch."""

import asyncio
import time
from collections import deque
from collections.abc import Awaitable, Callable, Sequence

from tallystick.errors import InputError, StorageError
from tallystick.evidence.entries import Leaf
from tallystick.http.observing import log_failure
from tallystick.http.problems import try_later
from tallystick.log.commit.idempotency import WriteConditions
from tallystick.log.commit.sequencer import Append
from tallystick.server.commit_worker import FEWEST_APPENDS
from tallystick.server.limits import MAX_BATCH
from tallystick.server.metrics import Metrics
from tallystick.server.posted import Sent, as_append

# How long a failed commit makes the health check fail outright. After that, the check tries a write of its own.
_FAILURE_SECONDS = 5
_NEVER_SPLIT = 16  # Up to this many callers are not divided between two commits.

_Waiting = tuple[Append, asyncio.Future[None]]


def has_failed(batch: Sequence[Append]) -> bool:
    """Return whether the batch's commit failed in storage or was interrupted."""
    return any(append.outcome is None or isinstance(append.outcome, StorageError) for append in batch)


class AppendQueue:
    """The appends that wait for one log's next commit.

    `room` is the number of events that may be waiting or being committed. An empty queue accepts an append of any size.
    `takes_another` says whether the commit that is running can be given the next batch already.
    """

    def __init__(
        self,
        commit: Callable[[list[Append]], Awaitable[None]],
        takes_another: Callable[[], bool],
        metrics: Metrics,
        room: int,
    ) -> None:
        self._commit, self._takes_another, self._metrics, self._room = commit, takes_another, metrics, room
        self._waiting: deque[_Waiting] = deque()
        self._events = 0
        self._committing = 0  # How many callers have left `_waiting`, and are not answered yet.
        self._tasks: list[asyncio.Task[None]] = []
        self._failing_until = self._last_end = 0.0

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
        if not (running := self._running()) or (len(running) == 1 and self._is_next_batch_due()):
            self._tasks = [*running, asyncio.create_task(self._work())]
        await done
        return append.result()

    def _running(self) -> list[asyncio.Task[None]]:
        return [task for task in self._tasks if not task.done()]

    def _is_next_batch_due(self) -> bool:
        """Return whether to send a second batch now, so that the commit worker need not wait for the event loop."""
        return len(self._waiting) >= max(_NEVER_SPLIT, self._committing) and self._takes_another()

    async def _work(self) -> None:
        """Commit batch after batch, until none is left or another task goes on with them."""
        batch: list[_Waiting] = []
        while self._waiting:
            batch, size = self._take(just_answered=len(batch))
            self._committing += len(batch)
            await self._write([append for append, _ in batch])
            self._committing -= len(batch)
            self._events -= size
            self._metrics.queued -= size
            for _, done in batch:
                if not done.cancelled():
                    done.set_result(None)
            if len(self._running()) > 1:
                return

    def _take(self, just_answered: int) -> tuple[list[_Waiting], int]:
        """Remove the next batch from the queue, and return it with its number of events.

        Take at most half of the active callers (waiting, in a commit or just answered), or `_NEVER_SPLIT` if that is
        more. The event loop can then answer the others, and read their next requests, while this batch commits.
        """
        most = max(_NEVER_SPLIT, (len(self._waiting) + self._committing + just_answered + 1) // 2)
        batch: list[_Waiting] = []
        size = 0
        while self._waiting and size < MAX_BATCH and len(batch) < most:
            batch.append(self._waiting.popleft())
            size += len(batch[-1][0].events)
        return batch, size

    async def _write(self, appends: list[Append]) -> None:
        started = time.monotonic()
        try:
            await self._commit(appends)
        except Exception as error:
            log_failure(error)
        # A batch that was sent ahead has waited until the one before it ended.
        started, self._last_end = max(started, self._last_end), time.monotonic()
        self._metrics.commits.observe(self._last_end - started)
        if has_failed(appends):
            self._failing_until = time.monotonic() + _FAILURE_SECONDS
        elif not all(isinstance(append.outcome, InputError) for append in appends):  # Those may have needed no commit.
            self._failing_until = 0
        self._metrics.events.inc(sum(len(append.outcome) for append in appends if isinstance(append.outcome, list)))
