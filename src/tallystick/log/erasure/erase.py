"""Carrying out an erasure: find the entries, blank them, and then purge old copies from the disk.

A small erasure is one commit. A large one is checked as a whole without the write lock, and its first commit stores a
plan that `turns` carries out. Either way, all that can refuse an erasure comes before its first commit.
"""

from array import array
from collections import Counter
from collections.abc import Callable, Sequence

from tallystick.errors import Held, IdempotencyConflict, NotFound, StorageError
from tallystick.evidence.entries import Leaf
from tallystick.evidence.results import to_event
from tallystick.evidence.statements import Checkpoint
from tallystick.log.commit.idempotency import UNCONDITIONAL, WriteConditions, checking_conditions
from tallystick.log.commit.writer import Writer, extending
from tallystick.log.erasure.intact import extends
from tallystick.log.erasure.plan import Plan, Plans, Steps
from tallystick.log.erasure.redact import ErasureRecord, record_erasure, redact_entries
from tallystick.log.erasure.scope import Scope, Tally, Traces
from tallystick.log.erasure.selectors import Selector
from tallystick.log.erasure.turns import Turns, finish_interrupted
from tallystick.log.state.handle import Handle
from tallystick.log.state.head import open_head
from tallystick.log.state.keyring import Keyring
from tallystick.log.state.settings import Hold, read_settings
from tallystick.log.state.tenants import find_tenant
from tallystick.model.results import Erasure, ErasureIncomplete, ErasurePending
from tallystick.store.failures import Busy
from tallystick.store.protocol import Snapshot, Span
from tallystick.store.write_lock import first_turn

KEY_REUSED = "this idempotency key was used for something else, so nothing was erased"

_EXAMPLES = 5
_LOOKS = 4  # The log is searched at most this often without the lock, each time for what has arrived since the last.


class HeldMeanwhile(Held):
    """A legal hold was placed on some of the matches while a large erasure was under way. The rest are erased."""

    @classmethod
    def of(cls, held: Counter[str]) -> "HeldMeanwhile":
        return cls(min(held), f"{held.total()} of the matches")

    def __str__(self) -> str:
        return (
            f"the legal hold '{self.args[0]}' was placed while the erasure was under way, and keeps {self.args[1]}; "
            "the rest are erased. Run it again once the hold is lifted, or with --skip-held"
        )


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
        self._handle, self._selector, self._group, self._skip_held = handle, selector, group, skip_held
        self._record = ErasureRecord(reason, by, due_from)
        self._start()

    def _start(self) -> None:
        self._scope = Scope(
            self._handle.keys, self._selector, self._record, group=self._group, skip_held=self._skip_held
        )
        self.tally = self._scope.tally
        self.selected = array("q")
        self.searched: list[Checkpoint] = []  # The states of the log from which `selected` was taken.
        self.turns: Turns | None = None  # Set by the first commit of a large erasure.
        # A large erasure's check: how many of `selected` it has seen, by which holds, and what it has found.
        self._checked = 0
        self._holds: dict[str, Hold] = {}
        self._steps, self._tenants = Steps(), array("q")
        self._nameless: dict[str, int] = {}
        self._held_meanwhile: HeldMeanwhile | None = None

    @property
    def is_large(self) -> bool:
        return self._checked > 0

    def preview(self, view: Snapshot, indexes: Sequence[int] | None = None) -> Erasure:
        """Return what the erasure would do, with the first few events as examples. Nothing is changed.

        With `indexes`, which ascend, only those entries are considered and there is no search.
        """
        for entry, _ in self._scope.losses(view, self._scope.select(view) if indexes is None else indexes):
            if len(self.tally.examples) < _EXAMPLES:
                self.tally.examples.append(to_event(entry))
        self._scope.beyond_entries(view, self._scope.nameless(view, is_done=False))
        return self.tally.result()

    def erase(self, *, wait: float, conditions: WriteConditions = UNCONDITIONAL) -> Erasure:
        """Commit the erasure, purge the old copies, and return what was erased.

        Raise as `purge` does if the erasure is committed but not complete.
        """
        while not self._commit(conditions):
            self._start()
        self.take_turns(self.tally.result)
        if self._selector.subject:
            with self._handle.store.reading() as view:
                self._scope.find_mentions(view)
        erasure = self.tally.result()
        self.conclude(erasure, wait)
        return erasure

    def erase_entries(self, writer: Writer, indexes: Sequence[int]) -> Erasure:
        """Erase from the entries at these ascending indexes, without a search. The caller commits and purges."""
        self.erase_values(writer, indexes).remove(writer, by=self._record.by)
        return self.tally.result()

    def search_ahead(self, search: Callable[[Snapshot, int], Sequence[int]], conditions: WriteConditions) -> int:
        """Select entries without the lock, and check them if they are many. Return how many entries the log had.

        `search` returns the ascending indexes, from the given one on, of the entries that have something to lose.
        """
        seen, key = 0, conditions.request_key(self._handle.keys)
        for look in range(_LOOKS):
            with self._handle.store.reading() as view:
                if look and view.end() - seen <= first_turn():
                    break
                self.selected.extend(search(view, seen))
                self.searched.append(open_head(view, self._handle.keys).checkpoint)
                seen = view.end()
                if not self.is_large:
                    self._holds = read_settings(view, self._handle.keys).holds
                if len(self.selected) > first_turn() and not (key and view.requests([key])):
                    self._check(view)
        return seen

    def is_overtaken(self, writer: Writer) -> bool:
        """Return whether to start again, because a large erasure has begun or the check went by other holds.

        Raise StorageError if the log has lost entries since the search.
        """
        if not all(extends(writer, checkpoint) for checkpoint in self.searched):
            raise StorageError("the log was restored while it was being searched, so nothing was erased; try again")
        is_outdated = self.is_large and writer.settings.holds != self._holds
        return is_outdated or Plans(writer.keys).unfinished(writer.transaction) is not None

    def begin_turns(self, writer: Writer, links: list[str] | None = None) -> Span:
        """Make the first commit of a large erasure, and return its erasure entries. For `links`, see `Plan`.

        The traces outside the entries go now, since only this process knows the texts by which to find them.
        """
        self._check(writer.transaction)
        groups, traces = self._scope.beyond_entries(writer.transaction, self._nameless)
        if not (self._steps or groups or traces):
            return Span(writer.size, 0)
        plan = Plan(self._record.reason, self._record.by, self._steps, groups, self.tally.held.total(), links)
        self.turns = Turns(self._handle, plan)
        self.tally.entry_ids = self.turns.entry_ids
        span = self.turns.begin(writer, [*self._tenants[:1], *groups, 0][0])
        traces.remove(writer, by=self._record.by)
        return span

    def take_turns(self, result: Callable[[], Erasure]) -> None:
        """Finish a large erasure that has begun, and correct the tally by what has changed since its check."""
        if self.turns is None:
            return
        try:
            review = self.turns.finish()
        except StorageError as error:
            raise ErasurePending(f"the erasure has begun, but is not finished: {error}", result()) from None
        assert review
        for entry, names in review.left:
            self.tally.take_back(entry, names)
        self.tally.held += review.held
        self.tally.damaged |= review.damaged
        self.tally.streams |= review.streams
        self.tally.groups_forgotten = len(review.nameless)
        if review.held and not self._skip_held:
            self._held_meanwhile = HeldMeanwhile.of(review.held)

    def conclude(self, erasure: Erasure, wait: float) -> None:
        """Purge, and raise unless the erasure is complete."""
        try:
            purge(self._handle, erasure, wait)
        except ErasurePending:  # That would promise that the erasure completes by itself.
            if not self._held_meanwhile:
                raise
        if self._held_meanwhile:
            raise self._held_meanwhile

    def _check(self, view: Snapshot) -> None:
        """Verify the selected entries that have not been checked yet, and note what each loses."""
        if self._checked == len(self.selected):
            return
        for entry, names in self._scope.losses(view, self.selected[self._checked :]):
            self._steps.add(entry, names)
            self._tenants.append(entry.leaf.tenant)
        if not self.is_large:  # Each turn adds an entry to every tenant that it touches, so it should touch few.
            order = sorted(range(len(self._steps)), key=self._tenants.__getitem__)
            self._steps = self._steps.ordered(order)
        self._checked = len(self.selected)
        self._nameless = self._scope.nameless(view, is_done=False, known=self._nameless)

    def _commit(self, conditions: WriteConditions) -> bool:
        """Make the only commit or the first. Return False, with nothing changed, if the erasure must start again."""
        finish_interrupted(self._handle)
        try:
            seen = self.search_ahead(self._scope.select, conditions)
        except NotFound:
            with self._handle.store.reading() as view:
                if (earlier := forgetting_of_group(view, self._handle.keys, conditions)) is None:
                    raise
            self._recall(earlier)
            return True
        with extending(self._handle) as writer, checking_conditions(writer, [conditions]) as checker:
            earlier = checker.check(conditions)
            if self.is_overtaken(writer):
                return False
            if earlier is None:
                checker.record(conditions, self._first_commit(writer, seen))
        if earlier:
            self._recall(earlier)
        return True

    def _first_commit(self, writer: Writer, seen: int) -> Span:
        """Erase, or begin to, with the entries from `seen` on. Return the erasure entries."""
        first = writer.size
        if first > seen:
            self.selected += self._scope.select(writer.transaction, seen)
        if self.is_large:
            return self.begin_turns(writer)
        self.erase_entries(writer, self.selected)
        return Span(first, len(self.tally.entry_ids))

    def erase_values(self, writer: Writer, indexes: Sequence[int]) -> Traces:
        """Blank the entries, forget the groups that no entry names any more, and record that in erasure entries.

        Return the other traces, which the caller must remove.
        """
        ranges = redact_entries(writer, self._scope.losses(writer.transaction, indexes))
        nameless = self._scope.nameless(writer.transaction, is_done=True)
        forgotten, traces = self._scope.beyond_entries(writer.transaction, nameless)
        if traces and not (ranges or forgotten):
            ranges[0] = []  # No entry loses anything, but the erasure is still recorded.
        self.tally.entry_ids += record_erasure(writer, ranges, forgotten, self._record)
        return traces

    def check_retry(self, view: Snapshot, earlier: Span) -> None:
        """Given the entries that the idempotency key was used for, count what that attempt had to leave.

        Raise IdempotencyConflict if it left a selected entry that no hold and no damage explains.
        """
        keys, before = self._handle.keys, [index for index in self.selected if index < earlier.first]
        scope = Scope(keys, self._selector, self._record, group=self._group, skip_held=True)
        if next(scope.losses(view, before), None):
            raise IdempotencyConflict(KEY_REUSED)
        damaged = self.tally.damaged | scope.tally.damaged
        self._start()  # The first attempt may have committed only after this one's check.
        self.tally.held, self.tally.damaged = scope.tally.held, damaged
        if self.tally.held and not self._skip_held:
            if not (earlier.size and Plans(keys).outcome(view, view.entry(earlier.first).leaf.id)):
                raise IdempotencyConflict(KEY_REUSED)  # A hold would have refused a small erasure as a whole.
            self._held_meanwhile = HeldMeanwhile.of(self.tally.held)

    def _recall(self, earlier: Span) -> None:
        """Answer a repeated idempotency key with the first attempt's erasure entries."""
        with self._handle.store.reading() as view:
            leaves = _leaves(view, earlier)
            if any(leaf.kind != "erasure" for leaf in leaves):
                raise IdempotencyConflict(KEY_REUSED)
            self.check_retry(view, earlier)
        self.tally.entry_ids += [leaf.id for leaf in leaves]


def forgetting_of_group(view: Snapshot, keys: Keyring, conditions: WriteConditions) -> Span | None:
    """Return the entries written under the idempotency key, if one is an erasure in a tenant whose group's id is gone.

    A retry of such an erasure no longer finds its group, and must not fail with NotFound.
    """
    key = conditions.request_key(keys)
    if key is None or (span := view.requests([key]).get(key)) is None:
        return None
    numbers = {leaf.tenant for leaf in _leaves(view, span) if leaf.kind == "erasure" and leaf.tenant}
    tenants = (find_tenant(view, keys, number) for number in numbers)
    return span if any(tenant and tenant.group is None for tenant in tenants) else None


def _leaves(view: Snapshot, span: Span) -> list[Leaf]:
    return [view.entry(index).leaf for index in range(span.first, sum(span))]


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


def finish_erasures(handle: Handle, wait: float) -> bool:
    """Carry out what is left of a large erasure, and purge. Return False if something is in the way of either.

    If it has to leave entries that are damaged or held, raise as the erasure itself would have.
    """
    try:
        reviews = finish_interrupted(handle)
    except Busy:
        return False
    is_purged = handle.store.purge(wait)
    for review in reviews:
        if review.damaged:
            tally = Tally()
            tally.events, tally.held, tally.damaged = review.events, review.held, review.damaged
            raise ErasureIncomplete(tally.result())
        if review.held:
            raise HeldMeanwhile.of(review.held)
    return is_purged
