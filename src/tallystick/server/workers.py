"""Threads for blocking work, in separate pools so that one kind cannot hold up another."""

import asyncio
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from tallystick.server.problems import try_later

T = TypeVar("T")


class Workers:
    def __init__(self, name: str, threads: int) -> None:
        self._executor = ThreadPoolExecutor(threads, f"tallystick-{name}")

    async def run(self, work: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._executor, work)

    def close(self) -> None:
        self._executor.shutdown()


class Slots:
    """Bounds how many of something run or wait at once, in all and for each owner."""

    def __init__(self, what: str, total: int, each: int) -> None:
        self._what, self._total, self._each = what, total, each
        self._taken: Counter[Hashable] = Counter()

    @contextmanager
    def take(self, owner: Hashable) -> Iterator[None]:
        if self._taken[owner] >= self._each or self._taken.total() >= self._total:
            raise try_later(429, "busy", f"too many {self._what} are running")
        self._taken[owner] += 1
        try:
            yield
        finally:
            self._taken[owner] -= 1
            if not self._taken[owner]:
                del self._taken[owner]
