"""Keeps a caller who polls from filling the log with the records of their reads."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Hashable

from tallystick.log.admin.reads import Read

# For how many seconds one record stands for the same caller's further reads of that kind.
QUIET_SECONDS: dict[Read, float] = {"search": 600, "view": 600, "feed": 3600}
MAX_REMEMBERED = 10_000


class RecentReads:
    """The reads of one log that this server has lately recorded. It is used only from the event loop."""

    def __init__(self) -> None:
        self._records: dict[Hashable, tuple[float, asyncio.Future[object]]] = {}

    def clear(self) -> None:
        self._records.clear()

    async def record(self, read: Read, what: Hashable, append: Callable[[], Awaitable[object]]) -> None:
        """Return once a durable record covers this read, and call `append` if none does yet."""
        if read not in QUIET_SECONDS:
            await append()
            return
        key = read, what
        record = self._records.get(key)
        if record is None or record[0] <= time.monotonic() or _has_failed(record[1]):
            self._records.pop(key, None)
            record = self._records[key] = time.monotonic() + QUIET_SECONDS[read], asyncio.ensure_future(append())
            if len(self._records) > MAX_REMEMBERED:
                del self._records[next(iter(self._records))]
        await asyncio.shield(record[1])


def _has_failed(append: asyncio.Future[object]) -> bool:
    return append.done() and (append.cancelled() or append.exception() is not None)
