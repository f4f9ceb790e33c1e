"""Threads for blocking work, in separate pools so that one kind cannot hold up another."""

import asyncio
from collections import Counter, defaultdict
from collections.abc import AsyncIterator, Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from typing import TypeVar

from tallystick.http.problems import try_later

T = TypeVar("T")


class Workers:
    def __init__(self, name: str, threads: int) -> None:
        self._executor = ThreadPoolExecutor(threads, f"tallystick-{name}")

    async def run(self, work: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._executor, work)

    def close(self) -> None:
        self._executor.shutdown()


class Slots:
    """Bounds how many of something run or wait, in all and for each owner, of whose only `at_once` run."""

    def __init__(self, what: str, total: int, each: int, *, at_once: int | None = None) -> None:
        self._what, self._total, self._each = what, total, each
        self._taken: Counter[Hashable] = Counter()
        self._turns: defaultdict[Hashable, asyncio.Semaphore] = defaultdict(lambda: asyncio.Semaphore(at_once or each))

    @asynccontextmanager
    async def take(self, owner: Hashable) -> AsyncIterator[None]:
        if self._taken[owner] >= self._each or self._taken.total() >= self._total:
            raise try_later(429, "busy", f"too many {self._what} are running")
        self._taken[owner] += 1
        try:
            async with self._turns[owner]:
                yield
        finally:
            self._taken[owner] -= 1
            if not self._taken[owner]:
                del self._taken[owner], self._turns[owner]
