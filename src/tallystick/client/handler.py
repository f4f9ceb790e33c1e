"""A `logging.Handler` that records events in a log.

Logging only queues an event, and a background thread sends the queue in batches. Each event is settled exactly once:
it is either recorded, or reported as a failure.
"""

import atexit
import inspect
import json
import logging
import multiprocessing
import multiprocessing.util
import sys
import threading
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

from tallystick.client.appending import encode_event
from tallystick.client.calling import choose_key
from tallystick.client.clients import Client
from tallystick.client.errors import RequestFailed
from tallystick.client.log_records import event_from, remains_of
from tallystick.errors import InputError, quoted
from tallystick.forks import renew_after_fork
from tallystick.model.recorder import Recorder

MAX_QUEUED_BYTES = 64 << 20

_BATCH = 1000
_BATCH_BYTES = 512 << 10
# These loggers emit records while an event is being sent. Recording those would loop for ever.
_OWN_LOGGERS = ("httpx.", "httpcore.", "tallystick.server.")


class _Queued(NamedTuple):
    """An event that waits to be sent, with the size of its JSON in bytes."""

    event: dict[str, str]
    size: int


class AuditHandler(logging.Handler):
    """A logging handler that records each log record as an event, in batches, from a background thread.

    `client` is a `Client` or a `Log`. Close the handler before it. A record's `extra` supplies attributes such as
    `action`, `actor` and `group`; see docs/client.md.

    An event that cannot be recorded is passed to `on_failure(event, error)`, or by default written to standard error.
    Up to `capacity` events can wait, and further ones fail. `flush` and `close` wait up to `timeout` seconds. With
    `block`, every logging call also flushes.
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
    ) -> None:
        if not isinstance(client, Recorder) or inspect.iscoroutinefunction(client.append_many):
            raise InputError(f"the handler needs a Client or a Log, not {type(client).__name__}")
        if not (isinstance(capacity, int) and capacity > 0):
            raise InputError(f"capacity must be a whole number above 0, not {quoted(capacity)}")
        if not (isinstance(timeout, int | float) and timeout >= 0):
            raise InputError(f"timeout must be a number of seconds, not {quoted(timeout)}")
        self._client, self._on_failure = client, on_failure
        self._capacity, self._timeout, self._block = capacity, min(timeout, threading.TIMEOUT_MAX), block
        self._is_local = not isinstance(client, Client)
        self._is_closed = False
        self._renew()
        renew_after_fork(self)
        super().__init__(level)

    def _renew(self) -> None:
        """Reset the queue and the counts. A forked child starts empty, since its parent sends what was waiting."""
        self._changed = threading.Condition()
        self._reporting = threading.local()
        self._thread: threading.Thread | None = None
        self._accepted = self._settled = self._bytes = self._recorded = self._failed = 0
        # A pending event is in one of these three collections. Whoever removes it must move it on or settle it.
        self._queue: deque[_Queued] = deque()
        self._sending: list[_Queued] = []
        self._unreported: deque[tuple[_Queued, Exception]] = deque()
        self._sending_key = ""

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
        try:
            event = event_from(record, self.formatter)
            self._enqueue(_Queued(event, len(encode_event(event).json)))
        except Exception as error:
            self._report(event or remains_of(record), error)
        else:
            if self._block:
                self.flush()

    def flush(self) -> None:
        """Wait until every event queued so far is recorded or reported. After `timeout`, the rest stay `pending`."""
        with self._changed:
            if self._thread is not threading.current_thread():
                due = self._accepted
                self._changed.wait_for(lambda: self._settled >= due, self._timeout)

    def close(self) -> None:
        """Flush, and then report whatever is still pending as failed. The client stays open."""
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()
        self.flush()
        with self._changed:
            reason = "the handler was closed while it sent this, which may have been recorded"
            self._fail(self._sending, RequestFailed(reason, idempotency_key=self._sending_key, may_be_recorded=True))
            self._fail(self._queue, RequestFailed("the handler was closed before it could send this"))
            self._sending = []
            self._queue.clear()
        self._report_failures()
        atexit.unregister(self.flush)
        super().close()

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
                batch, self._sending = self._sending, []
                if isinstance(failure, InputError) and len(batch) > 1:
                    # The whole batch was refused. Requeue it and halve the batch size, to isolate the event at fault.
                    self._queue.extendleft(reversed(batch))
                    most = len(batch) // 2
                    continue
                if failure:
                    self._fail(batch, failure)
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

    def _fail(self, batch: Sequence[_Queued], error: Exception) -> None:
        self._unreported.extend((queued, error) for queued in batch)

    def _report_failures(self) -> None:
        """Report failed events. Take one at a time, so that `close` can report the rest if a callback is slow."""
        while True:
            try:
                queued, error = self._unreported.popleft()
            except IndexError:
                return
            self._report(queued.event, error)
            self._settle([queued])

    def _report(self, event: dict[str, str], error: Exception) -> None:
        with self._changed:
            self._failed += 1
        self._reporting.is_active = True  # `handle` ignores whatever the callback logs.
        try:
            (self._on_failure or _write_out)(event, error)
        except (Exception, SystemExit) as second:
            _write_out(event, error, on_failure=_describe_error(second))
        finally:
            self._reporting.is_active = False


def _describe_error(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def _write_out(event: dict[str, str], error: Exception, **more: str) -> None:
    """Write a failed event to standard error as one line of ASCII JSON, which no text in the event can break up."""
    line = {"tallystick": "event not confirmed", "error": _describe_error(error), **more, "event": event}
    with suppress(Exception):  # If standard error fails too, only the `failed` count shows the loss.
        sys.stderr.write(json.dumps(line) + "\n")
        sys.stderr.flush()
