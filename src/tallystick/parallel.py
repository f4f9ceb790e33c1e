"""Helper processes, and a `map` that spreads a stream of batches over them.

Processes are needed because the GIL keeps threads from hashing small values in parallel. `ProcessPoolExecutor` is not
used, because neither way of starting its workers is safe in a library: a spawned worker runs the caller's main script
again, and a forked one can inherit another thread's lock and hang.

Each helper is instead a fresh interpreter that imports only this module and that of its function. It exchanges
length-prefixed MessagePack with its parent over standard input and output. It exits when its input closes, so no helper
outlives a parent that is killed.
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
LENGTH_BYTES = 8  # A message begins with its length, in this many bytes.

# The calling process does this many batches itself, so that it does not sit idle for the tenth of a second that helpers
# take to start.
_BATCHES_AT_HOME = 4
_NICENESS = 10
_BOOT = "import sys; sys.path[:] = sys.argv[3:]; from tallystick.parallel import _serve; _serve(*sys.argv[1:3])"

Batch = TypeVar("Batch")
Result = TypeVar("Result")


def usual_jobs() -> int:
    """Return the default number of helpers: one per processor, up to 4. More would only wait for their parent."""
    return min(4, len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)


def check_jobs(jobs: int) -> int:
    if type(jobs) is not int or not 1 <= jobs <= MAX_JOBS:
        raise InputError(f"jobs must be a number from 1 to {MAX_JOBS}, not {quoted(jobs)}")
    return jobs


def tune_for_bulk() -> None:
    """Tune the interpreter for working through many batches.

    The settings affect the whole process, so call this only in a process that Tallystick owns.
    """
    gc.set_threshold(100_000)  # A batch makes many objects, and no cycles.
    sys.setswitchinterval(0.0005)  # The thread that feeds the database needs the GIL often, and briefly.


def parallel_map(work: Callable[[Batch], Result], batches: Iterable[Batch], jobs: int) -> Generator[Result, None, None]:
    """Yield `work(batch)` for each batch, in order, using up to `jobs` helper processes.

    `work` must meet the conditions that `start_process` states. An error from `batches` is raised after the results of
    all earlier batches, as `map` would raise it. If `jobs` is 1 or no helper can be started, the work is done here.
    """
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
                # Helpers start at the second batch, so that a job of one batch starts none.
                while number == 1 and jobs > 1 and len(idle) < jobs:
                    idle.append(stack.enter_context(closing(Helper(work))))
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


def start_process(work: Callable[[Any], Any], channel: int) -> subprocess.Popen[bytes]:
    """Start a child process that answers each message with `work(value)`, over a socket or with `subprocess.PIPE`.

    `work` must be a module-level function whose parameter and result are annotated, since the annotations say how to
    decode the messages. It should return its failures, since an exception ends the process.
    """
    command = [sys.executable, "-I", "-c", _BOOT, work.__module__, work.__name__, *sys.path]
    return subprocess.Popen(command, stdin=channel, stdout=channel, stderr=subprocess.DEVNULL, pipesize=1 << 20)


def as_message(value: object) -> bytes:
    data = msgspec.msgpack.encode(value)
    return len(data).to_bytes(LENGTH_BYTES) + data


class Helper:
    """A process from `start_process`, at a lower priority so that it does not slow down the parent that feeds it."""

    def __init__(self, work: Callable[[Any], Any]) -> None:
        self._decoder = msgspec.msgpack.Decoder(get_type_hints(work)["return"])
        self._process = start_process(work, subprocess.PIPE)
        if sys.platform != "win32":
            with suppress(OSError):
                os.setpriority(os.PRIO_PROCESS, self._process.pid, os.nice(0) + _NICENESS)

    def close(self) -> None:
        with suppress(OSError), self._process:
            self._process.kill()

    def send(self, batch: object) -> None:
        assert self._process.stdin
        with suppress(OSError):  # If the process has ended, `receive` reports that.
            _write(self._process.stdin, batch)

    def receive(self) -> Any:
        assert self._process.stdout
        if (data := _read(self._process.stdout)) is None:
            raise TallystickError("a helper process ended unexpectedly; try again, or with one job")
        return self._decoder.decode(data)


def _serve(module: str, name: str) -> None:
    """Run a helper's main loop, until the parent closes the pipe."""
    # These signals reach the whole process group, and it is the parent that must act on them.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    tune_for_bulk()
    work = getattr(import_module(module), name)
    decoder = msgspec.msgpack.Decoder(next(iter(get_type_hints(work).values())))
    while (data := _read(sys.stdin.buffer)) is not None:
        _write(sys.stdout.buffer, work(decoder.decode(data)))


def _write(pipe: IO[bytes], value: object) -> None:
    pipe.write(as_message(value))
    pipe.flush()


def _read(pipe: IO[bytes]) -> bytes | None:
    """Return the next message, or None if the pipe closed before all of it came."""
    size = int.from_bytes(pipe.read(LENGTH_BYTES))
    return data if size and len(data := pipe.read(size)) == size else None
