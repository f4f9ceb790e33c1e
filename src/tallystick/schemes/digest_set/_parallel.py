"""Hashing many files at once, on threads.

Processes are avoided: a fork can inherit another thread's lock and hang, and a spawned process runs the caller's script
again. The threads are plain ones because `concurrent.futures` refuses work once the main thread has ended.

Threads that share small files spend their time contending for the GIL. The caller's thread therefore hashes every small
file, and queues the large ones for helper threads, since reading and hashing those releases the GIL for long stretches.
When the small files are done, the caller's thread works on the queue too.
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
    """A signal to stop hashing a file, because it belongs in the queue of large files or the whole run has stopped."""


class Turn:
    """A thread's permission to go on hashing: it may cover small files only, and it ends when the run stops."""

    def __init__(self, stopped: Event, *, small_only: bool) -> None:
        self._stopped = stopped
        self._small_only = small_only

    def check(self, size: int) -> None:
        """Raise `Deferred` if this thread must not go on with a file of this size. Call it before each chunk."""
        if (self._small_only and size >= _LARGE) or self._stopped.is_set():
            raise Deferred


def hash_each(items: Sequence[Item], hash_one: Callable[[Item, Turn], Result], jobs: int | None) -> list[Result]:
    """Return the result of `hash_one` for each item, in order, using up to `jobs` threads.

    `hash_one` must call `Turn.check` before each chunk, and is called a second time for an item that was deferred. An
    error in any thread stops the others and is raised here. No thread outlives the call.
    """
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
        # None marks the end of the queue. Putting it back lets the next thread see it too.
        large.put(None)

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
    except RuntimeError:
        # If no thread can be started, the caller's thread does the work.
        return
    helpers.append(helper)


def _processors() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
