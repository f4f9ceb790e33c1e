"""A transaction's second thread, which waits for the database while the log hashes the next batch."""

import threading
from collections.abc import Callable


class Background:
    """One piece of work at a time. Whoever is about to use the connection calls `wait` first."""

    def __init__(self) -> None:
        self.was_used = False
        self._thread: threading.Thread | None = None
        self._ended = threading.Event()
        self._failure: BaseException | None = None

    @property
    def is_busy(self) -> bool:
        return self._thread is not None and not self._ended.is_set()

    def start(self, work: Callable[[], object]) -> None:
        def run() -> None:
            try:
                work()
            except BaseException as error:
                self._failure = error
            finally:
                self._ended.set()

        self._ended.clear()
        self.was_used, self._thread = True, threading.Thread(target=run, name="tallystick-database")
        try:
            self._thread.start()
        except RuntimeError:  # No thread is to be had, as when Python is exiting.
            self._thread = None
            work()

    def wait(self) -> None:
        """Raise what the work raised, now and at every later call, so that nothing is committed without it."""
        if self._thread is not None and self._thread is not threading.current_thread():
            self._ended.wait()
            self._thread = None
        if self._failure is not None:
            raise self._failure

    def finish(self) -> None:
        """Like `wait`, but even Ctrl-C waits: after a rollback, the work's next statement would commit by itself."""
        interrupted = None
        while self._thread is not None and self._thread.is_alive() and not self._ended.is_set():
            try:
                self._ended.wait()
            except BaseException as error:
                interrupted = error
        if interrupted is not None:
            raise interrupted
        self._thread = None
        self.wait()
