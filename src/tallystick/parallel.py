"""Helper processes, since Python's threads cannot hash at once, and spreading a stream of batches over them.

Each helper is a fresh interpreter that ends when its pipe closes, so none outlives a parent that is killed.
"""

import gc
import os
import signal
import subprocess
import sys
from collections import deque
from collections.abc import Callable, Generator, Iterable
from contextlib import ExitStack, closing, suppress
from importlib import import_module
from itertools import count
from typing import IO, Any, TypeVar, get_type_hints

import msgspec

from tallystick.errors import InputError, TallystickError, quoted

MAX_JOBS = 64

# Helpers take a tenth of a second to start, and are not waited for meanwhile.
_BATCHES_AT_HOME = 4
_NICENESS = 10
_BOOT = "import sys; sys.path[:] = sys.argv[3:]; from tallystick.parallel import _serve; _serve(*sys.argv[1:3])"

Batch = TypeVar("Batch")
Result = TypeVar("Result")


def usual_jobs() -> int:
    """More would only wait for the process that feeds them."""
    return min(4, len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)


def check_jobs(jobs: int) -> int:
    if type(jobs) is not int or not 1 <= jobs <= MAX_JOBS:
        raise InputError(f"jobs must be a number from 1 to {MAX_JOBS}, not {quoted(jobs)}")
    return jobs


def tune_for_bulk() -> None:
    """For a process of our own that works through many batches."""
    gc.set_threshold(100_000)  # A batch makes many objects, and no cycles.
    sys.setswitchinterval(0.0005)  # The thread that feeds the database needs Python's lock often, and briefly.


def parallel_map(work: Callable[[Batch], Result], batches: Iterable[Batch], jobs: int) -> Generator[Result, None, None]:
    """`map(work, batches)`, errors in their order included. `work` is an annotated function of a module."""
    batches = iter(batches)
    with ExitStack() as stack:
        idle: deque[Helper] = deque()
        busy: deque[Helper] = deque()
        for number in count():
            try:
                batch = next(batches)
            except Exception as end:
                yield from (helper.receive() for helper in busy)
                if isinstance(end, StopIteration):
                    return
                raise
            with suppress(OSError):
                while number == 1 and jobs > 1 and len(idle) < jobs:
                    idle.append(stack.enter_context(closing(Helper(work, yielding=True))))
            if number < _BATCHES_AT_HOME or not (idle or busy):
                yield work(batch)
            elif idle:
                busy.append(idle.pop())
                busy[-1].send(batch)
            else:
                result = busy[0].receive()
                busy[0].send(batch)
                busy.rotate(-1)
                yield result


class Helper:
    """A process that answers each value sent with `work` of it.

    One that is `yielding` gives way for the processor, above all to its parent, for which everything waits.
    """

    def __init__(self, work: Callable[[Any], Any], *, yielding: bool = False) -> None:
        self._decoder = msgspec.msgpack.Decoder(get_type_hints(work)["return"])
        command = [sys.executable, "-I", "-c", _BOOT, work.__module__, work.__name__, *sys.path]
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        self._process = subprocess.Popen(command, **pipes, pipesize=1 << 20)
        if yielding and sys.platform != "win32":
            with suppress(OSError):
                os.setpriority(os.PRIO_PROCESS, self._process.pid, os.nice(0) + _NICENESS)

    @property
    def is_running(self) -> bool:
        return self._process.poll() is None

    def close(self) -> None:
        with suppress(OSError), self._process:
            self._process.kill()

    def send(self, batch: object) -> None:
        assert self._process.stdin
        with suppress(OSError):  # If it has ended, `receive` says so.
            _write(self._process.stdin, batch)

    def receive(self) -> Any:
        assert self._process.stdout
        if (data := _read(self._process.stdout)) is None:
            raise TallystickError("a helper process ended unexpectedly; try again, or with one job")
        return self._decoder.decode(data)


def _serve(module: str, name: str) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):  # Sent to the whole group, they are for the parent to act on.
        signal.signal(number, signal.SIG_IGN)
    tune_for_bulk()
    work = getattr(import_module(module), name)
    decoder = msgspec.msgpack.Decoder(next(iter(get_type_hints(work).values())))
    while (data := _read(sys.stdin.buffer)) is not None:
        _write(sys.stdout.buffer, work(decoder.decode(data)))


def _write(pipe: IO[bytes], value: object) -> None:
    data = msgspec.msgpack.encode(value)
    pipe.write(len(data).to_bytes(8) + data)
    pipe.flush()


def _read(pipe: IO[bytes]) -> bytes | None:
    size = int.from_bytes(pipe.read(8))
    return data if size and len(data := pipe.read(size)) == size else None
