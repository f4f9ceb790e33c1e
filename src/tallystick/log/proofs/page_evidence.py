"""What a reader needs to check a page of search results."""

from collections.abc import Iterator, Sequence
from typing import Any

import msgspec

from tallystick.errors import VerificationError
from tallystick.evidence.documents import Consistency, ProvenEntry
from tallystick.evidence.entries import Entry
from tallystick.evidence.erasures import parse_erases
from tallystick.evidence.statements import Checkpoint
from tallystick.log.proofs.prove import Prover
from tallystick.log.state.head import read_signed_head
from tallystick.store.protocol import Filter, Shelf, Snapshot


class PageEvidence(msgspec.Struct, frozen=True):
    """As it is stored, unchecked. `erasures` are the erasure entries that name the blanks in `entries`."""

    checkpoint: dict[str, Any]
    entries: list[ProvenEntry]
    erasures: list[ProvenEntry]
    consistency: Consistency | None


def page_evidence(view: Snapshot, entries: Sequence[Entry], since: int | None) -> PageEvidence:
    """Nothing is checked here, so that the reader sees an edit for themselves."""
    signed = read_signed_head(view)
    try:
        prover = Prover(view, msgspec.convert(signed, Checkpoint))
    except msgspec.ValidationError as error:
        raise VerificationError(f"the stored checkpoint is malformed: {error}") from None
    return PageEvidence(
        signed,
        list(map(prover.prove_unchecked, entries)),
        list(map(prover.prove_unchecked, _erasures_of(view, entries))),
        prover.link(since),
    )


def _erasures_of(view: Snapshot, entries: Sequence[Entry]) -> Iterator[Entry]:
    blanked = [entry for entry in entries if entry.values is None or entry.blanks()]
    for tenant in sorted({entry.leaf.tenant for entry in blanked}):
        own = [entry for entry in blanked if entry.leaf.tenant == tenant]
        # Seq -> the blanks that no erasure has named yet; None for a dropped item.
        open_blanks = {entry.leaf.seq: None if entry.values is None else set(entry.blanks()) for entry in own}
        after = min((entry.leaf.received, entry.leaf.index) for entry in own)
        for erasure in view.find(Filter(view.end(), [Shelf.ERASURE], [tenant]), after, rising=True):
            if _explains(erasure, open_blanks):
                yield erasure
            if not open_blanks:
                break


def _explains(erasure: Entry, open_blanks: dict[int, set[str] | None]) -> bool:
    """Strike out what the erasure names. True if that was anything."""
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
