"""Forgetting a person: one survey without the write lock, and then one commit.

The commit blanks the values, adds the erasure entries and a `tallystick.forget` event, and ends the person's links. So
a crash leaves all of that or none. After it the person's id is gone, while the purge and the certificate are still to
come. A note in the data folder, under a keyed hash of the id, lets a second run find the commit and finish. The note
would tie the id to those entries for whoever has the secret, so it is deleted as soon as the work is done.
"""

import re
from collections.abc import Sequence, Set
from contextlib import suppress
from dataclasses import replace
from typing import Any

import msgspec

from tallystick.errors import IdempotencyConflict, InputError, NotFound
from tallystick.evidence.certificates import FORGET, erased_values
from tallystick.evidence.documents import format_line
from tallystick.evidence.entries import Entry
from tallystick.log.admin.credentials import end_links
from tallystick.log.commit.idempotency import UNCONDITIONAL, WriteConditions, checking_conditions
from tallystick.log.commit.system_events import own_event
from tallystick.log.commit.writer import Writer, extending
from tallystick.log.erasure.erase import KEY_REUSED, Eraser, forgot_a_group, purge
from tallystick.log.erasure.identifiers import PERSON
from tallystick.log.erasure.matching import WholeWord
from tallystick.log.erasure.person import Person
from tallystick.log.erasure.redact import ErasureRecord
from tallystick.log.erasure.scope import Tally
from tallystick.log.erasure.selectors import Selector
from tallystick.log.erasure.survey import Progress, Survey, by_group
from tallystick.log.proofs.prove import make_certificate
from tallystick.log.state.clock import read_clock
from tallystick.log.state.handle import Handle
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
        with self._handle.store.reading() as view:
            try:
                survey = self._surveyed(view)
            except NotFound:  # The commit may have made the log forget the group, if that was named after the person.
                if (earlier := self._unfinished(view) or self._forgot_a_group(view, conditions)) is None:
                    raise
                survey, result, span = None, _recalled(view, earlier.span, earlier.left), earlier.span
        if survey:
            result, span = self._commit(survey, conditions)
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

    def _commit(self, survey: Survey, conditions: WriteConditions) -> tuple[Forgetting, Span | None]:
        """Erase what the survey found. Return the result, and the entries that record it if there are any."""
        eraser, span = self._eraser(survey), None
        with extending(self._handle) as writer, checking_conditions(writer, [conditions]) as checker:
            view = writer.transaction
            survey.scan(view)
            selected = survey.selected()
            if (earlier := checker.check(conditions)) is not None:
                if eraser.would_change(view, [index for index in selected if index < earlier.first]):
                    raise IdempotencyConflict(KEY_REUSED)
                return _recalled(view, earlier, []), earlier if earlier.size else None
            first, unfinished = writer.size, self._unfinished(view)
            traces = eraser.erase_values(writer, selected)
            result = self._result(writer.transaction, survey, eraser.tally)
            if result.entry_ids:
                span = self._record_it(writer, survey, result, first)
                traces.remove(writer, by=self._record.by)
            if unfinished:
                # The certificate is the earlier run's, even if this one has also erased what has arrived since.
                span, recalled = unfinished.span, _recalled(view, unfinished.span, unfinished.left)
                result = replace(result if result.entry_ids else recalled, left=recalled.left, resumed=True)
            elif span:
                self._leave_note(writer, span, result.left)
            checker.record(conditions, span or Span(first, 0))
        with self._handle.store.reading() as after:
            left = (*survey.look_again(after, selected), *result.left)
        # Where the id itself was taken from other targets, it is too late to name their types.
        return replace(
            result, left=left, target_types={} if survey.is_in(self._person.id) else result.target_types
        ), span

    def _record_it(self, writer: Writer, survey: Survey, result: Forgetting, first: int) -> Span:
        """End the person's links, with the event that closes the request's entries, and return those entries."""
        event = own_event(
            "forget",
            "d",
            by=self._record.by,
            erasures=str(len(result.entry_ids)),
            values=str(sum(result.values.values())),
            held=str(sum(result.held.values())),
        )
        names = [one.text for one in survey.hunted if one.kind in ("name", "email", "id", "given")]
        end_links(writer, self._person.group, [self._person.id, *names[:_LINK_NAMES]], event)
        return Span(first, writer.size - first)

    def _leave_note(self, writer: Writer, span: Span, left: Sequence[Leftover]) -> None:
        places = [
            replace(one, text="", by_group={}, examples=tuple({**each, "text": ""} for each in one.examples))
            for one in left[:_NOTED]
        ]
        note = _Note(span, writer.transaction.entry(sum(span) - 1).leaf.id, places)
        self._handle.keys.guard.drop_abandoned_notes(read_clock(writer.transaction, writer.keys).safe)
        self._handle.keys.guard.begin_forgetting(self._note_name, msgspec.json.encode(note))

    def _unfinished(self, view: Snapshot) -> _Note | None:
        """Return the note of an earlier run of this request that has committed and not finished."""
        with suppress(msgspec.DecodeError):
            note = msgspec.json.decode(self._handle.keys.guard.forgetting(self._note_name), type=_Note)
            # The note is written before the commit, which may have failed.
            if sum(note.span) <= view.end() and view.entry(sum(note.span) - 1).leaf.id == note.event_id:
                return note
        return None

    def _forgot_a_group(self, view: Snapshot, conditions: WriteConditions) -> _Note | None:
        """Return a note for the entries written under the idempotency key, if they made the log forget a group."""
        key = conditions.request_key(self._handle.keys)
        span = view.requests([key]).get(key) if key else None
        return _Note(span) if span and forgot_a_group(view, self._handle.keys, span) else None

    def _result(self, view: Snapshot, survey: Survey, tally: Tally) -> Forgetting:
        tally.damaged |= survey.damaged
        identifiers, in_keys = (one.text for one in survey.hunted), filter(survey.is_in_key, survey.in_keys)
        return Forgetting(
            **vars(replace(tally.result(), identifiers=tuple(identifiers), in_keys=tuple(sorted(in_keys)))),
            by_group=by_group(view, tally.places),
            left=tuple(survey.leftovers(view)),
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
        **vars(tally.result()), by_group=by_group(view, tally.places), left=tuple(left), target_types={}, resumed=True
    )
