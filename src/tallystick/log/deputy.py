"""A second process that commits for a busy server, whose one interpreter is then left to its requests.

It is merely one more writer of the log, with every check that any writer makes. Whenever it cannot take a batch,
the server commits that itself.
"""

import pickle
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress

import msgspec

from tallystick.errors import TallystickError
from tallystick.evidence.batches import weight
from tallystick.evidence.entries import Leaf
from tallystick.log.admission import Ticket
from tallystick.log.folder import Location, OpenLog, open_log
from tallystick.log.sequencer import Append, commit
from tallystick.parallel import Helper

# A server at which fewer callers wait has time to spare.
FEWEST_APPENDS = 8
MAX_WEIGHT = 32 << 20  # Sending makes copies.
_RETRY_SECONDS = 60


class _Order(msgspec.Struct, array_like=True):
    location: bytes  # Pickled, as are errors. Only the two processes hold the pipes.
    timeout: float
    log: str
    appends: list[tuple[Sequence[Mapping[str, str]], Ticket]]


class Deputy:
    def __init__(self, location: Location, timeout: float) -> None:
        self._location, self._timeout = pickle.dumps(location), timeout
        self._turn = threading.Lock()
        self._helper: Helper | None = None
        self._next_start, self._is_closed = 0.0, False

    def commit(self, log: str, batch: Sequence[Append]) -> bool:
        """As `sequencer.commit`. False if it left the batch untouched; if it raises, the outcome is unknown."""
        if not (_is_worth_sending(batch) and self._turn.acquire(blocking=False)):
            return False
        try:
            if self._helper is None or not self._helper.is_running:
                self._start_soon(log)
                return False
            outcomes = self._ask(self._helper, log, batch)
        finally:
            self._turn.release()
        if outcomes is None:
            return False
        for append, outcome in zip(batch, outcomes, strict=True):
            append.outcome = pickle.loads(outcome) if isinstance(outcome, bytes) else outcome
        return True

    def close(self) -> None:
        with self._turn:
            self._is_closed = True
            self._dismiss()

    def _start_soon(self, log: str) -> None:
        self._dismiss()
        if time.monotonic() >= self._next_start:
            self._next_start = time.monotonic() + _RETRY_SECONDS
            with suppress(RuntimeError):
                threading.Thread(target=self._start, args=(log,), name="tallystick-deputy").start()

    def _start(self, log: str) -> None:
        """Holds the turn until the process has answered once, so that no batch waits for it to load."""
        with self._turn, suppress(OSError, TallystickError):
            if not self._is_closed:
                self._helper = Helper(_carry_out)
                self._ask(self._helper, log, [])

    def _ask(self, helper: Helper, log: str, batch: Sequence[Append]) -> list[list[Leaf] | bytes] | None:
        try:
            helper.send(_Order(self._location, self._timeout, log, [(each.events, each.ticket) for each in batch]))
            outcomes: list[list[Leaf] | bytes] | None = helper.receive()
        except BaseException:
            self._dismiss()  # A late answer must not pass for that of the next batch.
            raise
        return outcomes

    def _dismiss(self) -> None:
        if self._helper is not None:
            self._helper.close()
            self._helper = None


def _is_worth_sending(batch: Sequence[Append]) -> bool:
    return len(batch) >= FEWEST_APPENDS and sum(weight(event) for each in batch for event in each.events) <= MAX_WEIGHT


_opened: dict[str, OpenLog] = {}


def _carry_out(order: _Order) -> list[list[Leaf] | bytes] | None:
    """In the second process. None if it cannot open the log, as when the key file is there only at the start."""
    if order.log not in _opened:
        try:
            _opened[order.log] = open_log(pickle.loads(order.location), order.log, create=False, timeout=order.timeout)
        except TallystickError:
            return None
    store, keys, _ = _opened[order.log]
    if batch := [Append(events, ticket) for events, ticket in order.appends]:
        commit(store, keys, batch)
    return [each.outcome if isinstance(each.outcome, list) else pickle.dumps(each.outcome) for each in batch]
