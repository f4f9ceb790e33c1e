"""Thread pools for blocking work, and limits on how much of one kind of work may run or wait."""

import asyncio
from collections import Counter, defaultdict
from collections.abc import AsyncIterator, Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from typing import TypeVar

from tallystick.http.problems import try_later

T = TypeVar("T")


class Workers:
    """A named thread pool for coroutines to use. Each kind of work has its own, so that none can delay another."""

    def __init__(self, name: str, threads: int) -> None:
        self._executor = ThreadPoolExecutor(threads, f"tallystick-{name}")

    async def run(self, work: Callable[[], T]) -> T:
        unclaimed = [work]
        try:
            running = asyncio.get_running_loop().run_in_executor(self._executor, lambda: unclaimed.pop()())
        except RuntimeError:  # No thread could be started. The pool would still do the work once it has one.
            unclaimed.clear()
            raise
        return await running

    def close(self) -> None:
        self._executor.shutdown()


class Slots:
    """A limit on how many tasks of one kind may be running or waiting: `total` in all, and `each` for one owner.

    At most `at_once` of an owner's tasks run at a time, and the rest wait. `what` names the tasks in the error message.
    """

    def __init__(self, what: str, total: int, each: int, *, at_once: int | None = None) -> None:
        self._what, self._total, self._each = what, total, each
        self._taken: Counter[Hashable] = Counter()
        self._semaphores: defaultdict[Hashable, asyncio.Semaphore] = defaultdict(
            lambda: asyncio.Semaphore(at_once or each)
        )

    @asynccontextmanager
    async def take(self, owner: Hashable) -> AsyncIterator[None]:
        """Occupy a slot, and wait until the owner may run another task. Refuse with 429 if no slot is free."""
        if self._taken[owner] >= self._each or self._taken.total() >= self._total:
            raise try_later(429, "busy", f"too many {self._what} are running")
        self._taken[owner] += 1
        try:
            async with self._semaphores[owner]:
                yield
        finally:
            self._taken[owner] -= 1
            if not self._taken[owner]:
                del self._taken[owner], self._semaphores[owner]
