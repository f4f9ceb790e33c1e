"""Lets handlers settle their queues on SIGTERM, whose default action ends a process without its exit hooks.

An application's own handling is no substitute. uvicorn, for one, shuts down in good order and then raises the signal
again under the default action.
"""

import signal
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from types import FrameType
from typing import Protocol
from weakref import WeakSet

# How long all handlers together may wait for their logs. Docker sends SIGKILL 10 seconds after SIGTERM.
GRACE_SECONDS = 5.0


class Terminable(Protocol):
    """An object that has work to finish on SIGTERM."""

    def _terminate(self, seconds: float) -> None: ...


_members: WeakSet[Terminable] = WeakSet()


class _Catcher:
    """A signal handler that tells the members, and then does what was to be done before it was installed."""

    def __init__(self, previous: Callable[[int, FrameType | None], object] | None) -> None:
        self._previous = previous

    def __call__(self, number: int, frame: FrameType | None) -> None:
        deadline = time.monotonic() + GRACE_SECONDS
        try:
            for member in list(_members):
                member._terminate(max(deadline - time.monotonic(), 0))
        finally:
            if self._previous:
                self._previous(number, frame)
            elif signal.getsignal(number) is self:  # Otherwise a later handler called this, and decides what follows.
                signal.signal(number, signal.SIG_DFL)
                signal.raise_signal(number)


def catch_sigterm_for(member: Terminable) -> None:
    """Have the member told of SIGTERM. Call this often: a server may replace the signal's handler as it starts.

    Only the main thread can install one. A signal that is ignored, or that C code handles, is left alone.
    """
    _members.add(member)
    if threading.current_thread() is threading.main_thread():
        current = signal.getsignal(signal.SIGTERM)
        if not isinstance(current, _Catcher) and current not in (signal.SIG_IGN, None):
            with suppress(ValueError):  # An interpreter that is embedded in another has no signals.
                signal.signal(signal.SIGTERM, _Catcher(current if callable(current) else None))
