"""Checking one live log for ever, in short steps: its new entries, and all of it in one round after another."""

import time
from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy

import msgspec

from tallystick.errors import DatabaseDamaged, StorageError, VerificationError
from tallystick.log.proofs.audit import audit_listing_damage, real_mark
from tallystick.log.proofs.inspection import STEP, Inspector, check_beside_entries
from tallystick.log.state.handle import Handle
from tallystick.log.state.head import open_head
from tallystick.log.state.rollback_guard import HighWaterMark
from tallystick.model.times import now
from tallystick.store.protocol import Snapshot

SMALL = 5000  # A log of up to this many entries gets the whole audit, as one step.

_SAVE_SECONDS = 10
_BESIDE = -1  # Stands for the part of the log that is not its entries.
# Each of these events is committed only after all before it has verified.
_FRESH_STARTS = ("tallystick.repair", "tallystick.restore", "tallystick.break")

Faults = list[VerificationError]
Work = Callable[[Snapshot, HighWaterMark | None], Faults]


class Progress(msgspec.Struct):
    """How far the checks have come. For a large log this is kept in the data folder, so that a restart loses little."""

    seen: int = 0  # The entries from this index on are new.
    position: int = 0  # Where the round has come to.
    end: int = 0  # Where the round ends, or 0 between rounds.
    finished: int | None = None  # When the last round ended.
    origin: str = ""  # After a break the log may be shorter, and the same indexes are those of other entries.
    failures: dict[int, int] = {}  # The first index of a step's entries -> how many faults it last found.


class Patrol:
    """The checks of one log. Each step reads one snapshot, and returns what it has found wrong."""

    def __init__(self, handle: Handle) -> None:
        self._handle, self._inspector, self._saved = handle, Inspector(), time.monotonic()
        self.progress, self.size = Progress(), 0
        with suppress(msgspec.DecodeError):
            self.progress = msgspec.json.decode(handle.keys.guard.checking(), type=Progress)

    @property
    def failures(self) -> int:
        return sum(self.progress.failures.values())

    @property
    def is_in_round(self) -> bool:
        return self.progress.end > 0

    @property
    def is_behind(self) -> bool:
        return self.progress.seen < self.size

    def check_new(self) -> Faults:
        """Check the oldest of the new entries."""
        return self._step(self._check_new)

    def advance(self) -> Faults:
        """Take the next step of the round, starting one if need be."""
        return self._step(self._advance)

    def save(self) -> None:
        self._saved = time.monotonic()
        with suppress(StorageError):  # A full disk must not stop the checks.
            self._handle.keys.guard.keep_checking(msgspec.json.encode(self.progress) if self.size > SMALL else b"")

    def _step(self, work: Work) -> Faults:
        before, failures = deepcopy(self.progress), self.failures
        faults = self._attempt(work)
        if self.failures > failures:
            # A rotation or a repair in the middle of a step can look like damage, but not twice running.
            self.progress = deepcopy(before)
            faults = self._attempt(work)
        is_news = (failures, before.finished) != (self.failures, self.progress.finished)
        if is_news or time.monotonic() > self._saved + _SAVE_SECONDS:
            self.save()
        return faults

    def _attempt(self, work: Work) -> Faults:
        try:
            mark = real_mark(self._handle.keys.guard)
            with self._handle.store.reading() as view:
                self.size, origin = view.end(), self._origin(view)
                if self.progress.origin != origin:
                    if self.progress.origin:
                        self.progress, self._inspector = Progress(seen=self.size), Inspector()
                    self.progress.origin = origin
                return work(view, mark)
        except (VerificationError, DatabaseDamaged) as error:
            return self._found(_BESIDE, [VerificationError(str(error))])

    def _origin(self, view: Snapshot) -> str:
        self._handle.keys.follow(view)
        return self._handle.keys.signing.public.origin

    def _check_new(self, view: Snapshot, mark: HighWaterMark | None) -> Faults:
        progress, checkpoint = self.progress, open_head(view, self._handle.keys).checkpoint
        span = range(min(progress.seen, checkpoint.size), min(progress.seen + STEP, checkpoint.size))
        inspector = Inspector(span.start)
        inspector.read_erasures(view)
        faults = inspector.check(view, checkpoint, span)
        self.size, progress.seen = checkpoint.size, span.stop
        if faults:
            # The round's steps begin at multiples of STEP, and will count again.
            progress.failures.setdefault(span.start // STEP * STEP, len(faults))
        elif progress.failures and any(entry.texts().get("action") in _FRESH_STARTS for entry in view.entries_at(span)):
            progress.failures.clear()
            self._inspector = Inspector()
        return faults

    def _advance(self, view: Snapshot, mark: HighWaterMark | None) -> Faults:
        progress, keys = self.progress, self._handle.keys
        if self.size <= SMALL:
            faults: Faults = []
            try:
                audit_listing_damage(view, keys, None, None, mark)
            except VerificationError as error:
                faults = list(error.damage)
            self.progress = Progress(seen=self.size, finished=now(), origin=progress.origin)
            return self._found(_BESIDE, faults)
        checkpoint = open_head(view, keys).checkpoint
        if not self.is_in_round:
            progress.position, progress.end = 0, max(checkpoint.size, 1)
            progress.seen = progress.seen or checkpoint.size
            return self._found(_BESIDE, list(check_beside_entries(view, keys, checkpoint, mark)))
        if not self._inspector.read_erasures(view, STEP):
            return []
        span = range(min(progress.position, checkpoint.size), min(progress.position + STEP, checkpoint.size))
        faults = self._found(progress.position, self._inspector.check(view, checkpoint, span))
        progress.position += STEP
        if progress.position >= progress.end:
            progress.seen, progress.end, progress.finished = max(progress.seen, span.stop), 0, now()
            self._inspector = Inspector()
        return faults

    def _found(self, part: int, faults: Faults) -> Faults:
        self.progress.failures.pop(part, None)
        if faults:
            self.progress.failures[part] = len(faults)
        return faults
