"""Verification of one page of a feed: that its entries are unaltered, and that none was passed over."""

from typing import Any

import msgspec

from tallystick.errors import VerificationError, quoted
from tallystick.evidence.documents import Consistency, ProvenEntry, from_hex
from tallystick.evidence.handovers import KeyHistory
from tallystick.evidence.rules import CrossEntryRules, EntryFacts
from tallystick.evidence.statements import Checkpoint, GroupStatement, open_statement
from tallystick.evidence.verify import verify_included


class FeedEvidence(msgspec.Struct, frozen=True):
    """The evidence for a page of a feed. The server has not checked the entries, so the caller should.

    `entries` have inclusion proofs against `checkpoint`. `group` is null for the whole log. A group that has entries
    also has a signed `statement` of how many, and in `previous` the leaf of the last one before the page, if any.
    """

    checkpoint: dict[str, Any]
    consistency: Consistency | None
    entries: list[ProvenEntry]
    group: str | None
    statement: dict[str, Any] | None
    previous: ProvenEntry | None


def open_group_statement(evidence: FeedEvidence, checkpoint: Checkpoint, history: KeyHistory) -> GroupStatement | None:
    """Verify and return the statement about the group. The whole log has none, nor has a group without entries."""
    if evidence.statement is None:
        if evidence.group is not None and (evidence.entries or evidence.previous):
            raise VerificationError("the group's statement is missing")
        return None
    key = history.key_for(checkpoint.size)
    statement = open_statement(evidence.statement, GroupStatement, key=key, name="the group's statement")
    if (statement.size, statement.root) != (checkpoint.size, checkpoint.root):
        raise VerificationError("the group's statement is about another checkpoint")
    if statement.group != evidence.group or not statement.tenant:
        raise VerificationError("the group's statement is about another group")
    return statement


def verify_feed(evidence: FeedEvidence, after: int, checkpoint: Checkpoint, statement: GroupStatement | None) -> bool:
    """Check that the page has the very next entries after the index `after`. Return whether the log has more.

    The caller must have verified the checkpoint and the statement. Blanks are not judged, since the erasure entries
    that name them come later in the feed.
    """
    rules = CrossEntryRules()
    for entry in evidence.entries:
        entry.verify_item()
        verify_included(entry, from_hex(entry.proof), checkpoint)
        if entry.leaf.kind == "event":
            rules.check_group(EntryFacts.of(entry))
    if statement is not None:
        return _check_group(evidence, after, checkpoint, statement)
    if evidence.group is not None:
        return False
    for due, entry in enumerate(evidence.entries, after + 1):
        if entry.leaf.index != due:
            raise VerificationError(f"it is missing: entry {entry.leaf.index} was sent in its place", due)
    if not evidence.entries and after + 1 < checkpoint.size:
        raise VerificationError(f"it is missing: the checkpoint covers {checkpoint.size} entries", after + 1)
    return after + 1 + len(evidence.entries) < checkpoint.size


def _check_group(evidence: FeedEvidence, after: int, checkpoint: Checkpoint, statement: GroupStatement) -> bool:
    due = 0
    if previous := evidence.previous:
        verify_included(previous, from_hex(previous.proof), checkpoint)
        if previous.leaf.tenant != statement.tenant or previous.leaf.index > after:
            raise VerificationError(
                "it is offered as the group's entry before the page, and is not", previous.leaf.index
            )
        due = previous.leaf.seq + 1
    for entry in evidence.entries:
        leaf = entry.leaf
        if leaf.tenant != statement.tenant or entry.texts().get("group.id", statement.group) != statement.group:
            raise VerificationError(f"it does not belong to the group {quoted(statement.group)}", leaf.index)
        if leaf.seq != due:
            raise VerificationError(
                f"the group's entry with seq {due} is missing: seq {leaf.seq} was sent in its place"
            )
        if leaf.index <= after:
            raise VerificationError("its place in the group contradicts its place in the log", leaf.index)
        due, after = due + 1, leaf.index
    if due > statement.count:
        raise VerificationError(f"the group has at least {due} entries, but the log signed for {statement.count}")
    if due < statement.count and not evidence.entries:
        raise VerificationError(f"the group's entry with seq {due} is missing: the log signed for {statement.count}")
    return due < statement.count
