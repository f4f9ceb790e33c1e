"""Carrying out a large erasure's plan in short commits, between which other writers have the log.

Each turn blanks some entries and adds the erasure entries for just those, so the log verifies after every one. A turn
takes nothing on trust that may have changed since the plan was made: it checks each entry and the legal holds again,
and passes over what is gone already. Any turn may therefore be repeated, by any process.

The stored progress only saves work. What ends an erasure is a review, which reads every planned entry once more.
"""

import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from tallystick.errors import VerificationError, name_entries
from tallystick.evidence.entries import Entry
from tallystick.evidence.erasures import ErasedRange, extend_ranges, format_erases
from tallystick.evidence.statements import Checkpoint
from tallystick.log.admin.credentials import end_links
from tallystick.log.admin.holds import Holds
from tallystick.log.admin.streams import recipients
from tallystick.log.commit.system_events import own_event
from tallystick.log.commit.turns import TURN_BYTES, taking_turn
from tallystick.log.commit.writer import Writer, extending
from tallystick.log.erasure.intact import Intact, extends
from tallystick.log.erasure.plan import Names, Outcome, Plan, Plans
from tallystick.log.erasure.redact import ErasureRecord, Loss, record_erasure, redact_entries
from tallystick.log.erasure.scope import Traces
from tallystick.log.state.handle import Handle
from tallystick.log.state.head import open_head
from tallystick.log.state.keyring import Keyring
from tallystick.log.state.settings import read_settings
from tallystick.log.state.tenants import is_current
from tallystick.store.protocol import Snapshot, Span, Tenant
from tallystick.store.write_lock import Pace

# What has become of a step. An entry is "lost" if a restore or a repair has put another in its place.
Verdict = Literal["due", "gone", "held", "damaged", "lost"]


@dataclass
class Review:
    """The state of a plan's entries in one snapshot."""

    checkpoint: Checkpoint
    due: list[int] = field(default_factory=list)  # Steps that can still be taken.
    left: list[tuple[Entry | None, Names]] = field(default_factory=list)  # Those that cannot, as far as readable.
    held: Counter[str] = field(default_factory=Counter)
    damaged: set[int] = field(default_factory=set)
    events: int = 0  # How many entries have lost what was planned.
    nameless: list[Tenant] = field(default_factory=list)  # The plan's groups that no entry names any more.
    # The rest is only for forgetting a person.
    values: int = 0
    erases: list[tuple[int, str]] = field(default_factory=list)  # All that went: a tenant, and an `erases` text.
    streams: set[str] = field(default_factory=set)


class Turns:
    """One process's work on a plan."""

    def __init__(self, handle: Handle, plan: Plan, plan_id: str = "", done: int = 0) -> None:
        self._handle, self._plan, self.id, self._done = handle, plan, plan_id, done
        self._record, self._pace = ErasureRecord(plan.reason, plan.by), Pace()
        self.entry_ids: list[str] = []
        self.certified: Span | None = None  # The entries of the certificate, once a person is forgotten.

    def begin(self, writer: Writer, tenant: int) -> Span:
        """Take the first turn and store the plan, in the caller's commit. Return the turn's erasure entries.

        There is one in any case, if need be an empty one in this tenant.
        """
        first = writer.size
        self._pace.begin()
        self._done = self._take(writer, range(len(self._plan.steps)))
        if not self.entry_ids:
            self.entry_ids += record_erasure(writer, {tenant: []}, (), self._record)
        self.id = self.entry_ids[0]
        Plans(writer.keys).store(writer.transaction, self.id, self._plan, self._done)
        return Span(first, writer.size - first)

    def finish(self, is_stopped: Callable[[], bool] = lambda: False) -> Review | None:
        """Take the remaining turns, and close the plan. Return the last review, or None if it was stopped."""
        plans, steps = Plans(self._handle.keys), range(len(self._plan.steps))
        self._pace.end()  # The first turn was the caller's commit.
        while self._done < len(steps):
            if is_stopped():
                return None
            with taking_turn(self._handle, self._pace) as writer:
                if (progress := plans.progress(writer.transaction)) and progress.id == self.id:
                    self._done = max(self._done, progress.done)  # Another process may be at it too.
                self._done += self._take(writer, steps[self._done :])
                plans.advance(writer.transaction, self.id, self._plan, self._done)
        while not is_stopped():
            with self._handle.store.reading() as view:
                review = self._review(view)
            if not review.due and self._close(review):
                with self._handle.store.reading() as view:
                    plans.drop_copy(view)
                return review
            while review.due and not is_stopped():
                with taking_turn(self._handle, self._pace) as writer:
                    del review.due[: self._take(writer, review.due)]
                    plans.advance(writer.transaction, self.id, self._plan, self._done)
        return None

    def _take(self, writer: Writer, steps: Sequence[int]) -> int:
        """Take as many of the first of these steps as fit in one turn, and return how many that was."""
        losses: list[Loss] = []
        taken = weight = 0
        judge = _Judge(writer.transaction, writer.keys, self._plan)
        size = writer.transaction.most_in_a_turn(self._plan.steps.indexes[step] for step in steps[: self._pace.size])
        for _, verdict, entry, names in judge.each(steps[:size]):
            taken += 1
            if entry and verdict == "due":
                losses.append((entry, names))
                if (weight := weight + entry.weight()) >= TURN_BYTES:
                    break
        writer.transaction.expect_erasing(len(self._plan.steps))
        self.entry_ids += record_erasure(writer, redact_entries(writer, losses), (), self._record)
        self._pace.count(taken)
        return taken

    def _review(self, view: Snapshot) -> Review:
        keys, plan = self._handle.keys, self._plan
        judge, review = _Judge(view, keys, plan), Review(open_head(view, keys).checkpoint)
        sent_to = recipients(view, keys)
        ranges: defaultdict[int, list[ErasedRange]] = defaultdict(list)
        for step, verdict, entry, names in judge.each(range(len(plan.steps))):
            if verdict == "due":
                review.due.append(step)
            elif entry and verdict == "gone":
                review.events += 1
                if plan.links is not None and names:
                    review.values += len(names)
                    review.streams.update(sent_to(entry, names))
                    extend_ranges(ranges[entry.leaf.tenant], entry.leaf.seq, names)
            else:
                review.left.append((entry, plan.steps.lost_in(step)))
                if verdict == "damaged":
                    review.damaged.add(plan.steps.indexes[step])
                elif entry and verdict == "held":
                    review.held[judge.holds.on_entry(entry) or ""] += 1
        review.erases = [(number, text) for number, lost in ranges.items() for text in format_erases(lost)]
        for tenant in filter(None, map(view.tenant, plan.groups)):
            is_known = tenant.group and is_current(view, keys, tenant.number)
            if is_known and not any("group.id" in entry.texts() for entry in view.entries_of(tenant.number)):
                review.nameless.append(tenant)
        return review

    def _close(self, review: Review) -> bool:
        """Do what must come last, and delete the plan. Return False instead if the review is out of date."""
        with taking_turn(self._handle, self._pace) as writer:
            view, plans = writer.transaction, Plans(writer.keys)
            if not extends(writer, review.checkpoint):
                return False
            if (outcome := plans.outcome(view, self.id)) and not outcome.is_given_up:
                self.certified = outcome.certified
                review.nameless = [one for one in map(view.tenant, self._plan.groups) if one and not one.group]
                return True
            if any(view.tenant(tenant.number) != tenant for tenant in review.nameless):
                return False
            settings, first = writer.settings, writer.size
            holds = {hold.group: hold.name for hold in settings.holds.values()}
            review.held.update(holds[tenant.group] for tenant in review.nameless if tenant.group in holds)
            review.nameless = [one for one in review.nameless if one.group not in {*holds, *settings.retention}]
            traces = Traces(view, writer.keys, None, {one.group for one in review.nameless if one.group}, None)
            self.entry_ids += record_erasure(writer, {}, [one.number for one in review.nameless], self._record)
            if self._plan.links is not None:
                self._certify(writer, review, first, self._plan.links)
            traces.remove(writer, by=self._plan.by)
            plans.close(writer.transaction, self.id, Outcome(self.certified))
        return True

    def _certify(self, writer: Writer, review: Review, first: int, links: Sequence[str]) -> None:
        """Name again all that the turns took, since a certificate's erasure entries stand right before its event."""
        for tenant, erases in review.erases or [(0, "[]")]:
            texts = {"reason": self._plan.reason, "by": self._plan.by, "erases": erases}
            self.entry_ids.append(writer.add("erasure", tenant, texts).id)
        held = self._plan.held + review.held.total()
        end_links(writer, links, forget_event(self._plan.by, writer.size - first, review.values, held))
        self.certified = Span(first, writer.size - first)


def forget_event(by: str, erasures: int, values: int, held: int) -> Mapping[str, str]:
    return own_event("forget", "d", by=by, erasures=str(erasures), values=str(values), held=str(held))


class _Judge:
    """Says of a plan's steps what one snapshot makes of them."""

    def __init__(self, view: Snapshot, keys: Keyring, plan: Plan) -> None:
        self._view, self._steps, self._intact = view, plan.steps, Intact(view, keys)
        self.holds = Holds(view, keys, read_settings(view, keys).holds.values(), view.end())

    def each(self, steps: Sequence[int]) -> Iterator[tuple[int, Verdict, Entry | None, Names]]:
        """Yield each step, its verdict, and its entry if that is sound. One that is due has only the names left."""
        end, indexes = self._view.end(), self._steps.indexes
        entries = self._view.entries_at(indexes[step] for step in steps if indexes[step] < end)
        entry = next(entries, None)  # Those that cannot be read are passed over.
        for step in steps:
            if entry and entry.leaf.index == indexes[step]:
                yield step, *self._judge(step, entry)
                entry = next(entries, None)
            else:
                yield step, "damaged" if indexes[step] < end else "lost", None, None

    def _judge(self, step: int, entry: Entry) -> tuple[Verdict, Entry | None, Names]:
        names = self._steps.lost_in(step)
        if not self._steps.is_about(step, entry.leaf):
            return "lost" if self._intact(entry) else "damaged", None, names
        try:
            entry.verify_item()
        except VerificationError:
            return "damaged", None, names
        if not self._intact.is_current(entry.leaf.tenant):
            return "damaged", entry, names
        texts = entry.texts()
        left = None if names is None else tuple(name for name in names if name in texts)
        if entry.values is None or left == ():
            return "gone", entry, names
        return "held" if self.holds.on_entry(entry) else "due", entry, left


def finish_interrupted(handle: Handle, is_stopped: Callable[[], bool] = lambda: False) -> list[Review]:
    """Carry out any plan that is unfinished, whether or not another process is at it. The caller purges.

    A plan that cannot be read is given up, with a VerificationError, or it would keep every later erasure waiting.
    """
    plans, reviews = Plans(handle.keys), []
    while not is_stopped():
        with handle.store.reading() as view:
            if (progress := plans.unfinished(view)) is None:
                plans.drop_copy(view)
                break
            plan = plans.load(view, progress)
        if plan is None:
            _give_up(handle, plans)
        elif review := Turns(handle, plan, progress.id, progress.done).finish(is_stopped):
            reviews.append(review)
            _warn_of_leftovers(review, progress.id)
    return reviews


def _give_up(handle: Handle, plans: Plans) -> None:
    """Delete the plan and raise, unless a look under the lock shows that it can be read after all, or is gone."""
    with extending(handle) as writer:
        progress = plans.unfinished(writer.transaction)
        if progress is None or plans.load(writer.transaction, progress):
            return
        plans.close(writer.transaction, progress.id, Outcome(is_given_up=True))
    raise VerificationError(
        "the plan of an interrupted erasure was damaged, so that erasure is not finished and must be run again. "
        f"Its first entry is {progress.id}"
    )


def _warn_of_leftovers(review: Review, plan_id: str) -> None:
    """Say what an erasure had to leave, since whoever asked for it is no longer there to be told."""
    causes = [f"{review.held.total()} matches under a legal hold"] if review.held else []
    causes += [f"{name_entries(sorted(review.damaged))} because of damage"] if review.damaged else []
    if causes:
        logging.getLogger("tallystick.erasure").warning(
            "Tallystick: the interrupted erasure %s had to leave %s; run it again when that is resolved.",
            plan_id,
            " and ".join(causes),
        )
