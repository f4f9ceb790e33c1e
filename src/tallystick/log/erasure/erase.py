"""Carrying out an erasure: find the entries, blank them in one commit, and then purge old copies from the disk."""

from collections.abc import Sequence

from tallystick.errors import IdempotencyConflict, NotFound, StorageError
from tallystick.evidence.results import to_event
from tallystick.log.commit.idempotency import UNCONDITIONAL, WriteConditions, checking_conditions
from tallystick.log.commit.writer import Writer, extending
from tallystick.log.erasure.redact import ErasureRecord, record_erasure, redact_entries
from tallystick.log.erasure.scope import Scope, Traces
from tallystick.log.erasure.selectors import Selector
from tallystick.log.state.handle import Handle
from tallystick.log.state.keyring import Keyring
from tallystick.log.state.tenants import find_tenant
from tallystick.model.results import Erasure, ErasureIncomplete, ErasurePending
from tallystick.store.protocol import Snapshot, Span

KEY_REUSED = "this idempotency key was used for something else, so nothing was erased"

_EXAMPLES = 5


class Eraser:
    """One erasure. Use each instance once, either to preview or to erase, since its tally accumulates.

    It searches before it takes the write lock. Under the lock, it searches only the entries that have arrived since.
    """

    def __init__(
        self,
        handle: Handle,
        selector: Selector,
        *,
        group: str | None,
        reason: str,
        by: str,
        skip_held: bool = False,
        due_from: int | None = None,
    ) -> None:
        self._handle, self._selector = handle, selector
        self._record = ErasureRecord(reason, by, due_from)
        self._scope = Scope(handle.keys, selector, self._record, group=group, skip_held=skip_held)
        self.tally = self._scope.tally

    def preview(self, view: Snapshot, indexes: Sequence[int] | None = None) -> Erasure:
        """Return what the erasure would do, with the first few events as examples. Nothing is changed.

        With `indexes`, which ascend, only those entries are considered and there is no search.
        """
        for entry, _ in self._scope.losses(view, self._scope.select(view) if indexes is None else indexes):
            if len(self.tally.examples) < _EXAMPLES:
                self.tally.examples.append(to_event(entry))
        self._scope.beyond_entries(view, is_done=False)
        return self.tally.result()

    def erase(self, *, wait: float, conditions: WriteConditions = UNCONDITIONAL) -> Erasure:
        """Commit the erasure, purge the old copies, and return what was erased.

        Raise as `purge` does if the erasure is committed but not complete.
        """
        self._commit(conditions)
        if self._selector.subject:
            with self._handle.store.reading() as view:
                self._scope.find_mentions(view)
        erasure = self.tally.result()
        purge(self._handle, erasure, wait)
        return erasure

    def erase_entries(self, writer: Writer, indexes: Sequence[int]) -> Erasure:
        """Erase from the entries at these ascending indexes, without a search. The caller commits and purges."""
        self._write(writer, indexes)
        return self.tally.result()

    def _commit(self, conditions: WriteConditions) -> None:
        with self._handle.store.reading() as view:
            try:
                seen, selected = view.end(), self._scope.select(view)
            except NotFound:
                if (earlier := self._forgetting_by(view, conditions)) is None:
                    raise
                self._earlier_attempt(view, earlier, ())
                return
        with extending(self._handle) as writer, checking_conditions(writer, [conditions]) as checker:
            if earlier := checker.check(conditions):
                self._earlier_attempt(writer.transaction, earlier, selected)
            else:
                first = writer.size
                if first > seen:
                    selected += self._scope.select(writer.transaction, seen)
                self._write(writer, selected)
                checker.record(conditions, Span(first, len(self.tally.entry_ids)))

    def erase_values(self, writer: Writer, indexes: Sequence[int]) -> Traces:
        """Blank the entries, forget the groups that no entry names any more, and record that in erasure entries.

        Return the other traces, which the caller must remove.
        """
        ranges = redact_entries(writer, self._scope.losses(writer.transaction, indexes))
        forgotten, traces = self._scope.beyond_entries(writer.transaction, is_done=True)
        if traces and not (ranges or forgotten):
            ranges[0] = []  # No entry loses anything, but the erasure is still recorded.
        self.tally.entry_ids += record_erasure(writer, ranges, forgotten, self._record)
        return traces

    def would_change(self, view: Snapshot, indexes: Sequence[int]) -> bool:
        """Return whether any of these entries has something to lose that no legal hold keeps."""
        return next(self._scope.losses(view, indexes), None) is not None

    def _write(self, writer: Writer, selected: Sequence[int]) -> None:
        self.erase_values(writer, selected).remove(writer, by=self._record.by)

    def _earlier_attempt(self, view: Snapshot, span: Span, selected: Sequence[int]) -> None:
        """Handle a repeated idempotency key by reporting the first attempt's erasure entries.

        It is a true retry only if the key was used for an erasure, and no selected entry from before that attempt still
        has something to lose. Otherwise raise IdempotencyConflict.
        """
        leaves = [view.entry(span.first + offset).leaf for offset in range(span.size)]
        left = any(
            self._selector.attributes_to_erase(view.entry(index)) != () for index in selected if index < span.first
        )
        if left or any(leaf.kind != "erasure" for leaf in leaves):
            raise IdempotencyConflict(KEY_REUSED)
        self.tally.entry_ids += [leaf.id for leaf in leaves]

    def _forgetting_by(self, view: Snapshot, conditions: WriteConditions) -> Span | None:
        """Return the entries written under this idempotency key, if they made the log forget a group.

        A retry of such an erasure no longer finds its group, and must not fail with NotFound.
        """
        key = conditions.request_key(self._handle.keys)
        if key is None or (span := view.requests([key]).get(key)) is None:
            return None
        return span if forgot_a_group(view, self._handle.keys, span) else None


def forgot_a_group(view: Snapshot, keys: Keyring, span: Span) -> bool:
    """Return whether one of these entries is an erasure in a tenant whose group's id is gone."""
    leaves = [view.entry(span.first + offset).leaf for offset in range(span.size)]
    numbers = {leaf.tenant for leaf in leaves if leaf.kind == "erasure" and leaf.tenant}
    return any((tenant := find_tenant(view, keys, number)) and tenant.group is None for number in numbers)


def purge(handle: Handle, erasure: Erasure, wait: float) -> None:
    """Remove the old copies that a committed erasure left on disk, or after `wait` seconds raise ErasurePending.

    If the erasure had to leave damaged entries, raise ErasureIncomplete instead.
    """
    try:
        obstacle = None if handle.store.purge(wait) else "another program is reading or writing the database"
    except StorageError as error:
        obstacle = str(error)
    if erasure.damaged:
        raise ErasureIncomplete(erasure)
    if obstacle:
        raise ErasurePending(
            f"the erasure is recorded, but old copies of the values are still on disk: {obstacle}", erasure
        )
