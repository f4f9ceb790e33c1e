"""Proofs that an entry is in the log, and that the log extends an earlier checkpoint."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import msgspec

from tallystick.errors import InputError, NotFound, VerificationError, quoted, require_text
from tallystick.evidence import merkle
from tallystick.evidence.certificates import summarise_forgetting
from tallystick.evidence.documents import (
    Certificate,
    Consistency,
    Proof,
    ProvenEntry,
    Witnessed,
    to_hex,
)
from tallystick.evidence.entries import Entry
from tallystick.evidence.erasures import parse_erases
from tallystick.evidence.notes import Tree
from tallystick.evidence.statements import Checkpoint
from tallystick.evidence.verify import (
    TrustedCheckpoint,
    check_position,
    open_with_trusted,
    verify_extends,
    verify_included,
)
from tallystick.log.admin.witnesses import linked_cosignatures
from tallystick.log.search.conditions import Clause, HasId
from tallystick.log.search.planner import Search
from tallystick.log.state.head import Head, open_head, read_signed_head
from tallystick.log.state.keyring import Keyring
from tallystick.model.events import AttributePatterns
from tallystick.store.protocol import Category, Filter, Snapshot, Span

# An earlier checkpoint to prove consistency with. A remote caller gives only its size, and checks the proof itself.
Earlier = TrustedCheckpoint | int | None


class Prover:
    """Builds proofs against one checkpoint from the stored tree nodes."""

    def __init__(self, view: Snapshot, checkpoint: Checkpoint) -> None:
        self._checkpoint = checkpoint
        self._node = lru_cache(maxsize=256)(view.node)  # Neighbouring entries share most of their path.

    def prove_unchecked(self, entry: Entry) -> ProvenEntry:
        """Return the entry with its inclusion proof, unverified. An entry outside the tree gets an empty proof."""
        index, size = entry.leaf.index, self._checkpoint.size
        proof = merkle.prove_inclusion(index, size, self._node) if 0 <= index < size else []
        return ProvenEntry(entry.leaf, entry.values, to_hex(proof))

    def prove_checked(self, entry: Entry) -> list[bytes]:
        """Return the entry's inclusion proof, having verified its values and its leaf against the checkpoint."""
        entry.verify_item()
        check_position(entry.leaf.index, entry.leaf.index, self._checkpoint.size)
        proof = merkle.prove_inclusion(entry.leaf.index, self._checkpoint.size, self._node)
        verify_included(entry, proof, self._checkpoint)
        return proof

    def prove_consistency(self, earlier: Tree | int | None) -> Consistency | None:
        """Return the consistency proof from an earlier tree, or None if none is needed.

        Given a tree, and not just a size, also verify that the checkpoint extends it.
        """
        if earlier is None:
            return None
        size, consistency = earlier if isinstance(earlier, int) else earlier.size, None
        if 0 < size < self._checkpoint.size:
            consistency = Consistency(size, to_hex(merkle.prove_consistency(size, self._checkpoint.size, self._node)))
        if not isinstance(earlier, int):
            verify_extends(earlier, self._checkpoint, consistency)
        return consistency


def find_entry(view: Snapshot, event_id: str, within: Sequence[Clause] = ()) -> Entry:
    """Return the entry that has this id and matches the clauses in `within`, or raise NotFound."""
    wanted = Clause((HasId(require_text("the event's id", event_id).lower()),))
    entry = next(Search(view, [wanted, *within]).entries(), None)
    if entry is None:
        raise NotFound(f"the log has no event {quoted(event_id)}")
    return entry


def prove_entries(
    view: Snapshot, keys: Keyring, entries: Iterable[Entry], reveal: Collection[str] | None, earlier: Earlier
) -> Iterator[Proof]:
    """Yield a self-contained proof of each entry. With `reveal`, all other attributes are withheld."""
    head = open_head(view, keys)
    prover = Prover(view, head.checkpoint)
    consistency = prover.prove_consistency(open_earlier(head, earlier))
    cosigned = list(linked_cosignatures(view, keys, head.checkpoint))
    for entry in entries:
        proof = prover.prove_checked(entry)
        values = entry.values if reveal is None else _revealing(entry, AttributePatterns(reveal)).values
        witnessed = [one for size, one in cosigned if entry.leaf.index < size]
        yield Proof(head.signed, entry.leaf, values, to_hex(proof), consistency, witnessed)


def make_certificate(view: Snapshot, keys: Keyring, span: Span) -> Certificate:
    """Return the certificate for the entries of one request to forget a person. Who erased is withheld."""
    head = open_head(view, keys)
    prover, entries = Prover(view, head.checkpoint), []
    for entry in view.entries_at(range(span.first, span.first + span.size)):
        proof = to_hex(prover.prove_checked(entry))
        entries.append(ProvenEntry(entry.leaf, entry.blanked({"by", "actor.id"}).values, proof))
    witnessed = [one for size, one in linked_cosignatures(view, keys, head.checkpoint) if span.first < size]
    return Certificate(head.signed, summarise_forgetting(entries), entries, witnessed)


def all_witnessed(view: Snapshot, keys: Keyring, checkpoint: Checkpoint) -> list[Witnessed]:
    """Return each witness's cosigned note, with the consistency proof up to the checkpoint."""
    return [one for _, one in linked_cosignatures(view, keys, checkpoint)]


def open_earlier(head: Head, earlier: Earlier) -> Tree | int | None:
    """Verify the signature of an earlier checkpoint or note, and return its tree. A size or None is passed through."""
    if earlier is None or isinstance(earlier, int):
        return earlier
    return open_with_trusted(head.signed, earlier, key=head.history.keys[-1])[1]


class PageEvidence(msgspec.Struct, frozen=True):
    """The evidence for a page of events, as it is stored. The server has not checked it, so the caller should.

    `entries` are the page's entries with their inclusion proofs against `checkpoint`. `erasures` are the erasure
    entries that account for their erased values. `consistency` is the proof from an earlier size, if one was asked for
    and is needed.
    """

    checkpoint: dict[str, Any]
    entries: list[ProvenEntry]
    erasures: list[ProvenEntry]
    consistency: Consistency | None


def page_evidence(view: Snapshot, entries: Sequence[Entry], since: int | None) -> PageEvidence:
    """Return the evidence for these entries. Nothing is verified here, so that the reader can see an edit."""
    signed = read_signed_head(view)
    try:
        prover = Prover(view, msgspec.convert(signed, Checkpoint))
    except msgspec.ValidationError as error:
        raise VerificationError(f"the stored checkpoint is malformed: {error}") from None
    return PageEvidence(
        signed,
        list(map(prover.prove_unchecked, entries)),
        list(map(prover.prove_unchecked, _erasures_of(view, entries))),
        prover.prove_consistency(since),
    )


def _erasures_of(view: Snapshot, entries: Sequence[Entry]) -> Iterator[Entry]:
    """Yield the erasure entries that account for the blanks and dropped items among these entries."""
    blanked = [entry for entry in entries if entry.values is None or entry.blanks()]
    for tenant in sorted({entry.leaf.tenant for entry in blanked}):
        own = [entry for entry in blanked if entry.leaf.tenant == tenant]
        # Seq -> the blanks that no erasure has named yet; None for a dropped item.
        open_blanks = {entry.leaf.seq: None if entry.values is None else set(entry.blanks()) for entry in own}
        after = min((entry.leaf.received, entry.leaf.index) for entry in own)
        for erasure in view.find(Filter(view.end(), [Category.ERASURE], [tenant]), after, rising=True):
            if _explains(erasure, open_blanks):
                yield erasure
            if not open_blanks:
                break


def _explains(erasure: Entry, open_blanks: dict[int, set[str] | None]) -> bool:
    """Remove from `open_blanks` what the erasure names, and return whether it named any of them."""
    found = False
    for erased in parse_erases(erasure):
        for seq in [seq for seq in open_blanks if erased.seq[0] <= seq <= erased.seq[1]]:
            names = open_blanks[seq]
            if names is None:
                if erased.attributes is None:
                    found = True
                    del open_blanks[seq]
            elif not names.isdisjoint(erased.attributes or ()):
                found = True
                names.difference_update(erased.attributes or ())
                if not names:
                    del open_blanks[seq]
    return found


def _revealing(entry: Entry, shown: AttributePatterns) -> Entry:
    """Return the entry with all but the `shown` attributes blanked."""
    names = list(entry.values or ())
    for pattern in shown.patterns:
        if not any(name in AttributePatterns([pattern]) for name in names):
            raise InputError(f"the event has no attribute {quoted(pattern)} to reveal")
    return entry.blanked({name for name in names if name not in shown})
