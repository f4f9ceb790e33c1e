"""Group commit: appends from many callers share one transaction."""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, count, islice

from tallystick.errors import (
    IdempotencyConflict,
    InputError,
    NotAuthenticated,
    StorageError,
    TallystickError,
    VerificationError,
    quoted,
)
from tallystick.evidence.entries import Entry, Leaf
from tallystick.log.commit.idempotency import ConditionChecker, WriteConditions, checking_conditions
from tallystick.log.commit.prepare import Prepared, prepare_events
from tallystick.log.commit.writer import Writer, extending
from tallystick.log.state.handle import Handle
from tallystick.model.batches import MAX_ITEMS, chunks, in_batches, weight
from tallystick.store.protocol import Span


@dataclass
class Append:
    """One caller's flattened and checked events, which are recorded together or not at all, and their outcome."""

    events: Sequence[Mapping[str, str]]
    conditions: WriteConditions
    outcome: list[Leaf] | Exception | None = None

    def result(self) -> list[Leaf]:
        """Return the events' leaves, or raise the error that the append met."""
        if self.outcome is None:
            raise StorageError("the commit was interrupted, and may or may not have happened")
        if isinstance(self.outcome, Exception):
            raise self.outcome
        return self.outcome


def commit(handle: Handle, batch: Sequence[Append]) -> None:
    """Write the batch in one transaction, and set each append's outcome.

    An append that is refused fails alone. If the transaction fails, all of them do.
    """
    outcomes: Sequence[list[Leaf] | Exception]
    try:
        # The events are prepared before the write lock is taken, so that other processes can write meanwhile.
        parts = in_batches((event for append in batch for event in append.events), weight)
        events = chain.from_iterable(map(prepare_events, parts))
        prepared = [list(islice(events, len(append.events))) for append in batch]
        with (
            extending(handle) as writer,
            checking_conditions(writer, [append.conditions for append in batch]) as checker,
        ):
            groups = {event["group.id"] for append in batch for event in append.events if "group.id" in event}
            writer.transaction.expect(groups)
            placer = _Placer(writer, checker)
            placed = [placer.place(*pair) for pair in zip(batch, prepared, strict=True)]
            placer.add_pending()
        outcomes = [one if isinstance(one, Exception) else [placer.leaves[index] for index in one] for one in placed]
    except TallystickError as error:
        outcomes = [error] * len(batch)
    # The outcomes are set only after the commit, so that no caller hears of a success that could still be lost.
    for append, outcome in zip(batch, outcomes, strict=True):
        append.outcome = outcome


class Sequencer:
    """Group commit for threads. Appends queue up during a commit, and one of their threads then commits them all."""

    def __init__(self, handle: Handle) -> None:
        self._handle = handle
        self._changed = threading.Condition()
        self._waiting: list[Append] = []
        self._started = self._ended = 0  # How many batches have started, and how many have ended.

    def append(self, events: Sequence[Mapping[str, str]], conditions: WriteConditions) -> list[Leaf]:
        """Record the events, and return their leaves once they are durable."""
        append = Append(events, conditions)
        batch: list[Append] = []
        try:
            with self._changed:
                self._waiting.append(append)
                own = self._started + 1  # The number of the batch that will include this append.
                self._changed.wait_for(lambda: self._ended >= own or self._started == self._ended)
                if self._ended < own:
                    batch, self._waiting, self._started = self._waiting, [], own
            if batch:
                commit(self._handle, batch)
        finally:
            if batch:
                with self._changed:
                    self._ended = self._started
                    self._changed.notify_all()
        return append.result()


def matches_retry(entry: Entry, event: Mapping[str, str]) -> bool:
    """Return whether the entry has the event's attributes, and the event's text in each one that is not erased.

    No digest of the content is kept to compare with, since it would outlive an erasure and confirm guesses.
    """
    return (entry.values or {}).keys() == event.keys() and entry.texts().items() <= event.items()


class _Placer:
    """Gives the appends of one commit their indexes. It then adds all their events together, which is quicker."""

    def __init__(self, writer: Writer, checker: ConditionChecker) -> None:
        self._writer, self._checker = writer, checker
        self._pending: list[Prepared] = []
        self.leaves: dict[int, Leaf] = {}  # By index, of the events that were added or found so far.

    def place(self, append: Append, prepared: list[Prepared]) -> Sequence[int] | Exception:
        """Return the indexes of the append's events, which are new unless it is a retry, or return its refusal."""
        writer, conditions = self._writer, append.conditions
        if conditions.idempotent_by is not None or self._checker.is_retry(conditions):
            self.add_pending()  # What it repeats may be among these.
        try:
            span = self._checker.check(conditions)
            for event in prepared:
                writer.tenants.find(event.group)
            keys = conditions.event_keys(writer.keys, append.events)
            indexes = self._recorded_before(append, keys) if keys else {}
            if span is not None:
                return self._first_receipts(append, span)
        except (NotAuthenticated, InputError, VerificationError) as refusal:
            return refusal
        first = writer.size + len(self._pending)
        self._checker.record(conditions, Span(first, len(prepared)))
        if not keys:
            self._pending += prepared
            return range(first, first + len(prepared))
        new = {key: event for key, event in zip(keys, prepared, strict=True) if key not in indexes}
        self._pending += new.values()
        indexes.update(zip(new, count(first)))
        writer.transaction.put_requests({key: Span(indexes[key], 1) for key in new})
        return [indexes[key] for key in keys]

    def add_pending(self) -> None:
        for run in chunks(self._pending, MAX_ITEMS):
            self.leaves.update((leaf.index, leaf) for leaf in self._writer.add_prepared(run))
        self._pending = []

    def _first_receipts(self, append: Append, span: Span) -> range:
        """Return the indexes that were recorded under the append's key. Raise if the key was used for other content."""
        if span.size == len(append.events):
            indexes = range(span.first, span.first + span.size)
            stored = [self._writer.transaction.entry(index) for index in indexes]
            if all(map(matches_retry, stored, append.events)):
                self.leaves.update(zip(indexes, (entry.leaf for entry in stored), strict=True))
                return indexes
        raise IdempotencyConflict(
            f"this idempotency key was used for other content, or for an event since dropped, at entry {span.first}"
        )

    def _recorded_before(self, append: Append, keys: list[bytes]) -> dict[bytes, int]:
        """Return the indexes of the events whose own keys were used before. Raise if one was used for other content."""
        transaction, events = self._writer.transaction, dict(zip(keys, append.events, strict=True))
        indexes = {key: span.first for key, span in transaction.requests(keys).items()}
        for (key, index), entry in zip(indexes.items(), transaction.entries_at(indexes.values()), strict=True):
            if entry.values is not None and not matches_retry(entry, events[key]):
                name = quoted(append.conditions.idempotent_by)
                raise IdempotencyConflict(f"an event's {name} was used for other content, at entry {index}")
            self.leaves[index] = entry.leaf
        return indexes
