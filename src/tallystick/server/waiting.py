"""Requests that wait for a log to change. One task watches for them all, so that none holds a thread or a snapshot.

The watcher asks the database, because a command or another server may be the one that writes.
"""

import asyncio
import threading
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from tallystick.http.workers import Workers
from tallystick.store.protocol import Snapshot, Store

_TICK_SECONDS = 0.1


@dataclass(eq=False)
class Waiter:
    """One waiting request."""

    log: str
    store: Store
    is_over: Callable[[Snapshot], bool]  # Asked after each change of the log. If it raises, the wait is over too.
    left: threading.Event | None  # Set when the client has gone.
    stamp: bytes | None = None  # The log's stamp when `is_over` was last asked.
    woken: asyncio.Event = field(default_factory=asyncio.Event)


class Watcher:
    """Wakes each waiter when its wait is over. It is used only from the event loop."""

    def __init__(self, stamps: Callable[[], Mapping[str, bytes | None]], workers: Workers) -> None:
        self._stamps, self._workers = stamps, workers
        self.waiters: set[Waiter] = set()
        self._task: asyncio.Task[None] | None = None
        self._is_draining = False

    async def wait(self, waiter: Waiter, seconds: float) -> None:
        """Return once the wait is over, the time is up, the client has left or the server is stopping."""
        self.waiters.add(waiter)
        if self._task is None or self._task.done():
            self._task = asyncio.create_task(self._watch())
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(0 if self._is_draining else seconds):
                    await waiter.woken.wait()
        finally:
            self.waiters.remove(waiter)

    def drain(self) -> None:
        """End every wait, now and from now on."""
        self._is_draining = True
        for waiter in self.waiters:
            waiter.woken.set()

    async def _watch(self) -> None:
        while waiters := list(self.waiters):
            try:
                over = await self._workers.run(partial(self._find_over, waiters))
            except Exception:  # Each request reads again, and so meets the failure itself.
                over = waiters
            for waiter in over:
                waiter.woken.set()
            await asyncio.sleep(_TICK_SECONDS)

    def _find_over(self, waiters: Sequence[Waiter]) -> list[Waiter]:
        stamps, over = self._stamps(), []
        behind = defaultdict[str, list[Waiter]](list)
        for waiter in waiters:
            if waiter.left and waiter.left.is_set():
                over.append(waiter)
            elif waiter.stamp != stamps.get(waiter.log):
                waiter.stamp = stamps.get(waiter.log)
                behind[waiter.log].append(waiter)
        for of_one_log in behind.values():
            with of_one_log[0].store.reading() as view:
                over += [waiter for waiter in of_one_log if _is_over(waiter, view)]
        return over


def _is_over(waiter: Waiter, view: Snapshot) -> bool:
    try:
        return waiter.is_over(view)
    except Exception:
        return True
