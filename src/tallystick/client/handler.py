"""A `logging.Handler` that records events in a log.

Logging only queues an event, and a background thread sends the queue in batches. Each event is settled exactly once:
it is either recorded, or reported as a failure.
"""

import atexit
import inspect
import logging
import multiprocessing
import multiprocessing.util
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from tallystick.client import termination
from tallystick.client.appending import encode_event
from tallystick.client.calling import choose_key
from tallystick.client.clients import Client
from tallystick.client.errors import RequestFailed
from tallystick.client.log_records import event_from, remains_of
from tallystick.errors import InputError, quoted
from tallystick.files import write_private
from tallystick.forks import renew_after_fork
from tallystick.model.recorder import Recorder
from tallystick.model.unconfirmed import Unconfirmed

MAX_QUEUED_BYTES = 64 << 20

_BATCH = 1000
_BATCH_BYTES = 512 << 10
_REPORTING_SECONDS = 0.5
# These loggers emit records while an event is being sent. Recording those would loop for ever.
_OWN_LOGGERS = ("httpx.", "httpcore.", "tallystick.server.")


class _Queued(NamedTuple):
    """An event that waits to be sent, with the size of its JSON in bytes."""

    event: dict[str, str]
    size: int


class _Failure(NamedTuple):
    """An event that failed, with the idempotency key and the place under which it was or can be sent."""

    event: dict[str, str]
    error: Exception
    key: str
    position: int = 0


class AuditHandler(logging.Handler):
    """A logging handler that records each log record as an event, in batches, from a background thread.

    `client` is a `Client`, a `Log` or another `Recorder`. Close the handler before it. A record's `extra` supplies
    attributes such as `action`, `actor` and `group`; see docs/client.md.

    An event that cannot be recorded is passed to `on_failure(event, error)`. By default it is written to `failure_file`
    or else to standard error, as a line that `tallystick append` replays. Up to `capacity` events can wait, and further
    ones fail. `flush` and `close` wait up to `timeout` seconds. With `block`, every logging call also flushes.

    With `catch_sigterm`, that signal takes effect only once each queued event is recorded or reported.
    """

    def __init__(
        self,
        client: Recorder,
        *,
        level: int | str = logging.NOTSET,
        on_failure: Callable[[dict[str, str], Exception], object] | None = None,
        capacity: int = 10_000,
        timeout: float = 15,
        block: bool = False,
        failure_file: str | os.PathLike[str] | None = None,
        catch_sigterm: bool = True,
    ) -> None:
        if not isinstance(client, Recorder) or inspect.iscoroutinefunction(client.append_many):
            raise InputError(
                f"the handler needs a Client, a Log or another blocking Recorder, not {type(client).__name__}"
            )
        if not (isinstance(capacity, int) and capacity > 0):
            raise InputError(f"capacity must be a whole number above 0, not {quoted(capacity)}")
        if not (isinstance(timeout, int | float) and timeout >= 0):
            raise InputError(f"timeout must be a number of seconds, not {quoted(timeout)}")
        # An absolute path stays put if the working directory changes.
        self._failure_file = None if failure_file is None else Path(failure_file).absolute()
        if self._failure_file and (self._failure_file.is_dir() or not self._failure_file.parent.is_dir()):
            raise InputError(f"failure_file must be a file in a folder that exists, not {self._failure_file}")
        self._catches_sigterm = catch_sigterm
        self._client, self._on_failure = client, on_failure
        self._capacity, self._timeout, self._block = capacity, min(timeout, threading.TIMEOUT_MAX), block
        self._is_local = not isinstance(client, Client)
        self._is_closed = False
        self._renew()
        renew_after_fork(self)
        super().__init__(level)
        if catch_sigterm:
            termination.catch_sigterm_for(self)

    def _renew(self) -> None:
        """Reset the queue and the counts. A forked child starts empty, since its parent sends what was waiting."""
        self._changed = threading.Condition()
        self._reporting = threading.local()
        self._thread: threading.Thread | None = None
        self._accepted = self._settled = self._bytes = self._recorded = self._failed = 0
        # A pending event is in one of these three collections. Whoever removes it must move it on or settle it.
        self._queue: deque[_Queued] = deque()
        self._sending: list[_Queued] = []
        self._unreported: deque[tuple[_Queued, _Failure]] = deque()
        self._sending_key = ""
        self._is_terminating = False  # SIGTERM came, so the process may end after any logging call.
        self._is_stalled = False  # The thread is still in a call whose events were given up on.
        self._has_named_file = False

    @property
    def recorded(self) -> int:
        """How many events are committed to the log."""
        return self._recorded

    @property
    def failed(self) -> int:
        """How many events were reported as failures."""
        return self._failed

    @property
    def pending(self) -> int:
        """How many queued events are not yet recorded or reported."""
        return self._accepted - self._settled

    def handle(self, record: logging.LogRecord) -> bool:
        """Filter and emit the record, unless the handler's own work caused it."""
        # Unlike the base class, this does not take the handler's lock. `logging.shutdown` has that lock while it waits
        # for our thread, so the thread would be blocked as soon as it logged anything.
        if f"{record.name}.".startswith(_OWN_LOGGERS) or getattr(self._reporting, "is_active", False):
            return False
        if self._is_local and threading.current_thread() is self._thread:
            return False  # A database driver logs as it writes. Recording that would cause another write, endlessly.
        passed: object = self.filter(record)
        if passed:
            self.emit(passed if isinstance(passed, logging.LogRecord) else record)
        return bool(passed)

    def emit(self, record: logging.LogRecord) -> None:
        """Queue the record as an event, or report why it cannot be queued."""
        event = None
        if self._catches_sigterm:
            termination.catch_sigterm_for(self)
        try:
            event = event_from(record, self.formatter)
            self._enqueue(_Queued(event, len(encode_event(event).json)))
        except Exception as error:
            self._report(_Failure(event or remains_of(record), error, choose_key(None)))
        else:
            if self._is_terminating:
                self._terminate(termination.GRACE_SECONDS)
            elif self._block:
                self.flush()

    def flush(self) -> None:
        """Wait until every event queued so far is recorded or reported. After `timeout`, the rest stay `pending`."""
        if not _is_reconfiguring():
            self._wait(self._timeout)

    def close(self) -> None:
        """Flush, and then report whatever is still pending as failed. The client stays open."""
        if _is_reconfiguring():
            atexit.register(self.close)  # `logging` now forgets the handler, although it stays on its loggers.
            return
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()
        self.flush()
        self._give_up("the handler was closed")
        atexit.unregister(self.flush)
        atexit.unregister(self.close)
        super().close()

    def _terminate(self, seconds: float) -> None:
        """Settle the events queued so far, in that time. As a signal's handler, this may interrupt any other method."""
        self._is_terminating = True
        if not self._wait(0 if self._is_stalled else min(seconds, self._timeout)):
            self._give_up("SIGTERM stopped the handler")
            self._wait(_REPORTING_SECONDS)  # Another thread may be in the middle of a report.

    def _wait(self, seconds: float) -> bool:
        """Wait until the events queued so far are settled. Return False if the time ran out."""
        with self._changed:
            due = self._accepted
            is_own = self._thread is threading.current_thread()
            return is_own or self._changed.wait_for(lambda: self._settled >= due, seconds)

    def _give_up(self, cause: str) -> None:
        """Report every pending event as failed."""
        with self._changed:
            key, reason = self._sending_key, f"{cause} while it sent this, which may have been recorded"
            self._fail(self._sending, RequestFailed(reason, idempotency_key=key, may_be_recorded=True), key)
            self._fail(self._queue, RequestFailed(f"{cause} before it could send this"), choose_key(None))
            self._is_stalled |= bool(self._sending)
            self._sending = []
            self._queue.clear()
        self._report_failures()

    def _enqueue(self, queued: _Queued) -> None:
        with self._changed:
            if self._is_closed:
                raise RequestFailed("the handler is closed")
            if self.pending >= self._capacity or self._bytes + queued.size > MAX_QUEUED_BYTES:
                raise RequestFailed("the handler's queue is full")
            if self._thread is None:
                self._start()
            self._queue.append(queued)
            self._accepted += 1
            self._bytes += queued.size
            self._changed.notify_all()

    def _start(self) -> None:
        # The thread is a daemon. Otherwise the interpreter would wait for it before `logging.shutdown` could stop it.
        thread = threading.Thread(target=self._work, name="tallystick-handler", daemon=True)
        thread.start()
        self._thread = thread
        if self._is_local:
            # A `Log` closes itself at exit, before `logging.shutdown` flushes. Exit hooks run in reverse order, so this
            # flush runs while the log is still open.
            atexit.register(self.flush)
        if multiprocessing.parent_process():  # A `multiprocessing` child may exit without `logging.shutdown`.
            multiprocessing.util.Finalize(None, self.close, exitpriority=0)

    def _work(self) -> None:
        """Send batches until the handler is closed and its queue is empty. This is the background thread."""
        most = _BATCH
        while batch := self._take(most):
            failure = None
            try:
                self._client.append_many([queued.event for queued in batch], idempotency_key=self._sending_key)
            except Exception as error:
                failure = error
            with self._changed:
                batch, self._sending, self._is_stalled = self._sending, [], False
                if isinstance(failure, InputError) and len(batch) > 1:
                    # The whole batch was refused. Requeue it and halve the batch size, to isolate the event at fault.
                    self._queue.extendleft(reversed(batch))
                    most = len(batch) // 2
                    continue
                if failure:
                    self._fail(batch, failure, self._sending_key)
                else:
                    self._recorded += len(batch)
                    self._settle(batch)
            self._report_failures()
            most = min(2 * most, _BATCH)

    def _take(self, most: int) -> list[_Queued]:
        """Wait for a batch that fits one request, and return it. It is empty once the handler is closed and drained."""
        with self._changed:
            self._changed.wait_for(lambda: self._queue or self._is_closed)
            batch: list[_Queued] = []
            size = 0
            while self._queue and len(batch) < most and (not batch or size + self._queue[0].size <= _BATCH_BYTES):
                batch.append(self._queue.popleft())
                size += batch[-1].size
            self._sending, self._sending_key = batch, choose_key(None)
            return batch

    def _settle(self, batch: Sequence[_Queued]) -> None:
        """Count these events as no longer pending, and wake any `flush`."""
        with self._changed:
            self._settled += len(batch)
            self._bytes -= sum(queued.size for queued in batch)
            self._changed.notify_all()

    def _fail(self, batch: Sequence[_Queued], error: Exception, key: str) -> None:
        self._unreported.extend((one, _Failure(one.event, error, key, place)) for place, one in enumerate(batch))

    def _report_failures(self) -> None:
        """Report failed events. Take one at a time, so that `close` can report the rest if a callback is slow."""
        while True:
            try:
                queued, failure = self._unreported.popleft()
            except IndexError:
                return
            self._report(failure)
            self._settle([queued])

    def _report(self, failure: _Failure) -> None:
        with self._changed:
            self._failed += 1
        self._reporting.is_active = True  # `handle` ignores whatever the callback logs.
        try:
            if self._on_failure:
                self._on_failure(failure.event, failure.error)
            else:
                self._write_out(failure)
        except (Exception, SystemExit) as second:
            self._write_out(failure, _describe_error(second))
        finally:
            self._reporting.is_active = False

    def _write_out(self, failure: _Failure, on_failure: str | None = None) -> None:
        """Add the event's line to the failure file or, if there is none or that fails, to standard error."""
        line = Unconfirmed(
            error=_describe_error(failure.error),
            on_failure=on_failure,
            idempotency_key=failure.key,
            position=failure.position,
            event=failure.event,
        ).line()
        if self._failure_file:
            with suppress(OSError):
                write_private(self._failure_file, line.encode(), append=True)
                if self._has_named_file:
                    return
                self._has_named_file = True
                line = f"Tallystick: record the unconfirmed events with: tallystick append {self._failure_file}\n"
        _to_standard_error(line)


def _describe_error(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def _is_reconfiguring() -> bool:
    """Return whether the caller is `logging.config`, which flushes and closes every handler, even those that it keeps.

    uvicorn and Django call it as they start. It holds a lock that the handler's thread may need, so waiting is futile.
    """
    frame = inspect.currentframe()
    while frame and frame.f_code.co_name != "_clearExistingHandlers":
        frame = frame.f_back
    return frame is not None


def _to_standard_error(line: str) -> None:
    try:
        sys.stderr.write(line)
        sys.stderr.flush()
    except Exception:  # The stream refuses a signal's handler that has interrupted a write to it.
        with suppress(OSError):  # If this fails too, only the `failed` count shows the loss.
            os.write(2, os.fsencode(line))
