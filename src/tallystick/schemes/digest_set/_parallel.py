"""Hashing many files at once.

Only threads are used: a fork can inherit another thread's lock and hang, and a spawned process runs the caller's
script again. They are plain threads because `concurrent.futures` refuses work once the main thread has ended.

Threads that share out small files spend their time passing the GIL. So the caller's thread takes every small file,
and helpers take the large ones, whose reading and hashing release it for long.
"""

import os
from collections.abc import Callable, Sequence
from queue import SimpleQueue
from threading import Event, Thread
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

CHUNK = 256 << 10
_LARGE = 128 << 10
_MOST_DEFAULT_JOBS = 8


class Deferred(Exception):
    """The file is left for a helper, or is no longer wanted."""


class Turn:
    """What one thread may do."""

    def __init__(self, stopped: Event, *, small_only: bool) -> None:
        self._stopped = stopped
        self._small_only = small_only

    def check(self, size: int) -> None:
        """Call with a file's size before each of its chunks."""
        if (self._small_only and size >= _LARGE) or self._stopped.is_set():
            raise Deferred


def hash_each(items: Sequence[Item], hash_one: Callable[[Item, Turn], Result], jobs: int | None) -> list[Result]:
    """Return `hash_one` of each item, in order. No thread outlives the call."""
    jobs = jobs or min(_processors(), _MOST_DEFAULT_JOBS)
    results: dict[int, Result] = {}
    large: SimpleQueue[int | None] = SimpleQueue()
    helpers: list[Thread] = []
    failures: list[Exception] = []
    stopped = Event()

    def hash_large_files() -> None:
        turn = Turn(stopped, small_only=False)
        try:
            while (index := large.get()) is not None:
                results[index] = hash_one(items[index], turn)
        except Deferred:
            pass
        except Exception as error:
            failures.append(error)
            stopped.set()
        large.put(None)  # Pass the end mark on.

    try:
        turn = Turn(stopped, small_only=jobs > 1)
        for index, item in enumerate(items):
            try:
                results[index] = hash_one(item, turn)
            except Deferred:
                if stopped.is_set():
                    break
                large.put(index)
                if len(helpers) < jobs - 1:
                    _start(hash_large_files, helpers)
        large.put(None)
        hash_large_files()
        for helper in helpers:
            helper.join()
    finally:
        stopped.set()
        large.put(None)
        for helper in helpers:
            helper.join()
    if failures:
        raise failures[0]
    return [results[index] for index in range(len(items))]


def _start(work: Callable[[], None], helpers: list[Thread]) -> None:
    helper = Thread(target=work, name="tallystick-digest", daemon=True)
    try:
        helper.start()
    except RuntimeError:  # No thread is to be had, so the caller's will do the work.
        return
    helpers.append(helper)


def _processors() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
