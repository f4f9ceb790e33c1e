"""Forgetting a person: one survey without the write lock, and then one commit, or the turns of a large erasure.

The commit blanks the values, adds the erasure entries and a `tallystick.forget` event, and ends the person's links. So
a crash leaves all of that or none. A large erasure's plan has those last two done at its end, by whoever finishes it.

The person's id is then gone, while the purge and the certificate are still to come. A note in the data folder, under a
keyed hash of the id, lets a second run find the commit and finish. The note would tie the id to those entries for
whoever has the secret, so it is deleted as soon as the work is done.
"""

import re
from bisect import bisect_left
from collections.abc import Sequence, Set
from contextlib import suppress
from dataclasses import replace
from typing import Any

import msgspec

from tallystick.errors import IdempotencyConflict, InputError, NotFound
from tallystick.evidence.certificates import FORGET, erased_values
from tallystick.evidence.documents import format_line
from tallystick.evidence.entries import Entry
from tallystick.evidence.statements import Checkpoint
from tallystick.log.admin.credentials import end_links
from tallystick.log.commit.idempotency import UNCONDITIONAL, WriteConditions, checking_conditions
from tallystick.log.commit.writer import Writer, extending
from tallystick.log.erasure.erase import KEY_REUSED, Eraser, forgetting_of_group, purge
from tallystick.log.erasure.identifiers import PERSON, Identifier
from tallystick.log.erasure.matching import WholeWord
from tallystick.log.erasure.person import Person
from tallystick.log.erasure.plan import Plans
from tallystick.log.erasure.redact import ErasureRecord
from tallystick.log.erasure.scope import Tally
from tallystick.log.erasure.selectors import Selector
from tallystick.log.erasure.survey import Progress, Survey, by_group
from tallystick.log.erasure.turns import finish_interrupted, forget_event
from tallystick.log.proofs.prove import make_certificate
from tallystick.log.state.clock import read_clock
from tallystick.log.state.grants import link_owner
from tallystick.log.state.handle import Handle
from tallystick.log.state.head import open_head
from tallystick.model.events import AttributePatterns
from tallystick.model.results import Forgetting, Leftover
from tallystick.store.protocol import Snapshot, Span

# Links are ended for this many of the person's names, emails and ids, beside the actor's id.
_LINK_NAMES = 100
_NOTED = 100  # The most leftovers that a note has.


class _Note(msgspec.Struct):
    """What a rerun needs: the commit's entries, the id of the last, and what was left, without the texts."""

    span: Span
    event_id: str = ""
    left: list[Leftover] = []
    plan: str = ""  # For a large erasure, the id of its plan. The entries are known only once that is carried out.


class _Theirs(Selector):
    """A selector for the values that a survey has found to be the person's."""

    def __init__(self, survey: Survey) -> None:
        super().__init__([], AttributePatterns(()))
        self._survey, self._search = survey, WholeWord(f"actor.id:{survey.person.id}")
        self.finds_text = True

    def attributes_to_erase(self, entry: Entry) -> tuple[str, ...]:
        # An erasure entry would keep an attribute's name for good, so one that gives the person away is only reported.
        return tuple(sorted(name for name in self._survey.theirs(entry) if not self._survey.is_in_key(name)))

    def is_in(self, text: str) -> bool:
        return self._survey.is_in(text)

    def is_trace(self, text: str) -> bool:
        return self.is_in(text) or self._search.is_in(text)


class Forgetter:
    """One request to forget a person. Call `preview` if wanted, then `forget`, and `finish` once the result is safe.

    Both use one survey, so the log is scanned once.
    """

    def __init__(
        self,
        handle: Handle,
        person: Person,
        *,
        reason: str,
        by: str,
        skip_held: bool = False,
        hidden_streams: Set[str] = frozenset(),
    ) -> None:
        self._hidden_streams = hidden_streams  # Those whose names the caller may not learn.
        self._handle, self._person, self._skip_held = handle, person, skip_held
        self._record = ErasureRecord(reason, by)
        self._record.refuse_repeat(WholeWord(person.id))
        if person.is_author(by):
            raise InputError("the name of who erases is the person's own id, which would keep it in the log")
        if re.search(rf"(?:{PERSON.pattern})\W{{0,3}}(?:id\W{{1,3}})?{re.escape(person.id.lower())}\b", reason.lower()):
            raise InputError("the reason names the person by their id; give something else, such as a request's number")
        self._survey: Survey | None = None
        self._surveyed_at: list[Checkpoint] = []
        self._is_retry = False  # The idempotency key was used for this before.

    def preview(self, view: Snapshot, progress: Progress | None = None) -> Forgetting:
        """Return what would go and what would stay. Nothing is changed."""
        try:
            survey = self._surveyed(view, progress)
        except NotFound:
            if not self.is_unfinished(view):
                raise
            return _recalled(view, Span(0, 0), [])
        eraser = self._eraser(survey)
        eraser.preview(view, survey.selected())
        return self._result(view, survey, eraser.tally)

    def forget(self, *, wait: float, conditions: WriteConditions = UNCONDITIONAL) -> Forgetting:
        """Commit, look again, purge, and return the result with its certificate.

        Raise ErasurePending if copies are still on disk after `wait` seconds. Running the same request again finishes.
        """
        span: Span | None
        finish_interrupted(self._handle)
        with self._handle.store.reading() as view:
            try:
                survey = self._surveyed(view)
            except NotFound:  # The commit may have made the log forget the group, if that was named after the person.
                if (earlier := self._unfinished(view) or self._forgot_a_group(view, conditions)) is None:
                    raise
                survey, result, span = None, _recalled(view, earlier.span, earlier.left), earlier.span
        if survey:
            result, span = self._erase(survey, conditions, wait)
        else:
            purge(self._handle, result, wait)
        if span is None:
            return result
        with self._handle.store.reading() as view:
            document = format_line(make_certificate(view, self._handle.keys, span))
        members = msgspec.json.decode(document, type=dict[str, Any])
        # A person who opens the file should see the summary first.
        return replace(result, certificate={name: members[name] for name in ("format", "summary")} | members)

    def is_unfinished(self, view: Snapshot) -> bool:
        """Return whether an earlier run has committed and not finished."""
        return self._unfinished(view) is not None

    def finish(self) -> None:
        """Delete the note by which a second run would find this one's commit."""
        self._handle.keys.guard.end_forgetting(self._note_name)

    @property
    def _note_name(self) -> str:
        request = msgspec.json.encode([self._person.group, self._person.id])
        return self._handle.keys.keyed_hash(b"forgetting", request).hex()

    def _surveyed(self, view: Snapshot, progress: Progress | None = None) -> Survey:
        if self._survey is None:
            self._survey = Survey(view, self._handle.keys, self._person)
            self._refuse_repeats(self._survey)
        self._survey.scan(view, progress)
        self._surveyed_at.append(open_head(view, self._handle.keys).checkpoint)
        return self._survey

    def _refuse_repeats(self, survey: Survey) -> None:
        for one in survey.identifiers:
            if one.is_distinctive:
                self._record.refuse_repeat(one)
            elif one.is_name:  # The certificate shows the reason, and a colleague may share a first name.
                self._record.refuse_repeat(one, only_reason=True)

    def _eraser(self, survey: Survey) -> Eraser:
        record, group = self._record, self._person.group
        selector = _Theirs(survey)
        return Eraser(
            self._handle, selector, group=group, reason=record.reason, by=record.by, skip_held=self._skip_held
        )

    def _erase(self, survey: Survey, conditions: WriteConditions, wait: float) -> tuple[Forgetting, Span | None]:
        """Erase what the survey found, and purge. Return the result, and the entries that record it if any do."""
        while (committed := self._commit(eraser := self._eraser(survey), survey, conditions)) is None:
            finish_interrupted(self._handle)
        result, span = committed
        if eraser.turns:
            eraser.take_turns(lambda: committed[0])
            with self._handle.store.reading() as view:
                earlier_left = result.left if result.resumed else None
                result = replace(self._result(view, survey, eraser.tally, earlier_left), resumed=result.resumed)
            span = span or eraser.turns.certified
        if not self._is_retry:
            with self._handle.store.reading() as after:
                left = (*survey.look_again(after, eraser.selected), *result.left)
            # Where the id itself was taken from other targets, it is too late to name their types.
            result = replace(
                result, left=left, target_types={} if survey.is_in(self._person.id) else result.target_types
            )
        eraser.conclude(result, wait)
        return result, span

    def _commit(
        self, eraser: Eraser, survey: Survey, conditions: WriteConditions
    ) -> tuple[Forgetting, Span | None] | None:
        """Make the only commit or the first. Return None, with nothing changed, if the erasure must start again."""
        decided: list[list[Identifier]] = []

        def search(view: Snapshot, start: int) -> Sequence[int]:
            survey.scan(view)
            decided.append(survey.hunted)
            selected = survey.selected()
            return selected[bisect_left(selected, start) :]

        eraser.searched += self._surveyed_at
        seen, left = eraser.search_ahead(search, conditions), None
        if eraser.is_large:  # With thousands of identifiers, this takes too long for the lock.
            with self._handle.store.reading() as ahead:
                left = survey.leftovers(ahead)
        with extending(self._handle) as writer, checking_conditions(writer, [conditions]) as checker:
            earlier = checker.check(conditions)
            eraser.selected.extend(search(writer.transaction, seen))
            # A new event may show that an identifier is somebody else's too, and the check has gone by the old ones.
            if eraser.is_overtaken(writer) or (eraser.is_large and decided[0] != decided[-1]):
                return None
            if earlier is None:
                result, span, recorded = self._write(writer, eraser, survey, left)
                checker.record(conditions, recorded)
                return result, span
        return self._retry(eraser, survey, earlier)

    def _write(
        self, writer: Writer, eraser: Eraser, survey: Survey, left: Sequence[Leftover] | None
    ) -> tuple[Forgetting, Span | None, Span]:
        """Erase, or begin to. Return the result, the certificate's entries if known, and the idempotency key's."""
        first, unfinished, span = writer.size, self._unfinished(writer.transaction), None
        if eraser.is_large:
            opening = eraser.begin_turns(writer, self._links(survey))
            result = self._result(writer.transaction, survey, eraser.tally, left)
        else:
            traces = eraser.erase_values(writer, eraser.selected)
            result, opening = self._result(writer.transaction, survey, eraser.tally), Span(first, 0)
            if result.entry_ids:
                counts = len(result.entry_ids), sum(result.values.values()), sum(result.held.values())
                end_links(writer, self._links(survey), forget_event(self._record.by, *counts))
                opening = span = Span(first, writer.size - first)
                traces.remove(writer, by=self._record.by)
        if unfinished:
            # The certificate is the earlier run's, even if this one has also erased what has arrived since.
            span, recalled = unfinished.span, _recalled(writer.transaction, unfinished.span, unfinished.left)
            kept = replace(recalled, held=result.held, damaged=result.damaged)
            result = replace(result if opening.size else kept, left=recalled.left, resumed=True)
        elif eraser.turns:
            self._leave_note(writer, _Note(Span(0, 0), plan=eraser.turns.id), result.left)
        elif span:
            self._leave_note(writer, _Note(span, writer.transaction.entry(sum(span) - 1).leaf.id), result.left)
        return result, span, opening if eraser.turns else span or opening

    def _retry(self, eraser: Eraser, survey: Survey, earlier: Span) -> tuple[Forgetting, Span | None]:
        """Return what `_commit` does, for an idempotency key that was used for these entries."""
        self._is_retry = True
        with self._handle.store.reading() as view:
            eraser.check_retry(view, earlier)
            result = _recalled(view, span := self._certified(view, earlier), [])
        eraser.tally.damaged |= survey.damaged
        kept = eraser.tally.result()
        return replace(result, held=kept.held, damaged=kept.damaged), span if span.size else None

    def _links(self, survey: Survey) -> list[str]:
        """Return the keyed hashes by which the person's links end."""
        names = [one.text for one in survey.hunted if one.kind in ("name", "email", "id", "given")]
        actors = [self._person.id, *names[:_LINK_NAMES]]
        return [link_owner(self._handle.keys, self._person.group, actor) for actor in actors]

    def _leave_note(self, writer: Writer, note: _Note, left: Sequence[Leftover]) -> None:
        note.left = [
            replace(one, text="", by_group={}, examples=tuple({**each, "text": ""} for each in one.examples))
            for one in left[:_NOTED]
        ]
        self._handle.keys.guard.drop_abandoned_notes(read_clock(writer.transaction, writer.keys).safe)
        self._handle.keys.guard.begin_forgetting(self._note_name, msgspec.json.encode(note))

    def _unfinished(self, view: Snapshot) -> _Note | None:
        """Return the note of an earlier run of this request that has committed and not finished."""
        with suppress(msgspec.DecodeError):
            note = msgspec.json.decode(self._handle.keys.guard.forgetting(self._note_name), type=_Note)
            if note.plan:
                return self._of_plan(view, note)
            # The note is written before the commit, which may have failed.
            if sum(note.span) <= view.end() and view.entry(sum(note.span) - 1).leaf.id == note.event_id:
                return note
        return None

    def _of_plan(self, view: Snapshot, note: _Note) -> _Note | None:
        """Return the note with the entries of its certificate, or with none while its plan is unfinished."""
        plans = Plans(self._handle.keys)
        if outcome := plans.outcome(view, note.plan):
            return outcome.certified and _Note(outcome.certified, left=note.left)
        progress = plans.unfinished(view)
        return note if progress and progress.id == note.plan else None

    def _certified(self, view: Snapshot, span: Span) -> Span:
        """Return the entries of the certificate, given those of the first commit. For a small erasure they are one."""
        outcome = Plans(self._handle.keys).outcome(view, view.entry(span.first).leaf.id) if span.size else None
        return (outcome and outcome.certified) or span

    def _forgot_a_group(self, view: Snapshot, conditions: WriteConditions) -> _Note | None:
        """Return a note for the entries written under the idempotency key, if they made the log forget a group."""
        span = forgetting_of_group(view, self._handle.keys, conditions)
        return span and _Note(self._certified(view, span))

    def _result(
        self, view: Snapshot, survey: Survey, tally: Tally, left: Sequence[Leftover] | None = None
    ) -> Forgetting:
        tally.damaged |= survey.damaged
        identifiers, in_keys = (one.text for one in survey.hunted), filter(survey.is_in_key, survey.in_keys)
        return Forgetting(
            **vars(replace(tally.result(), identifiers=tuple(identifiers), in_keys=tuple(sorted(in_keys)))),
            by_group=by_group(view.tenant, tally.places),
            left=tuple(survey.leftovers(view) if left is None else left),
            target_types=dict(survey.target_types.most_common()),
            streams=tuple(sorted(tally.streams - self._hidden_streams)),
        )


def _recalled(view: Snapshot, span: Span, left: Sequence[Leftover]) -> Forgetting:
    """Return the result of an earlier commit, as far as its entries tell it."""
    entries, tally = list(view.entries_at(range(span.first, sum(span)))), Tally()
    if entries and entries[-1].texts().get("action") != FORGET:
        raise IdempotencyConflict(KEY_REUSED)
    for erasure in entries[:-1]:
        events, values = erased_values(erasure)
        tally.events += events
        tally.places.update({(erasure.leaf.tenant, name): count for name, count in values.items()})
        tally.entry_ids.append(erasure.leaf.id)
    return Forgetting(
        **vars(tally.result()),
        by_group=by_group(view.tenant, tally.places),
        left=tuple(left),
        target_types={},
        resumed=True,
    )
