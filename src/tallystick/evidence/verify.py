"""Verification of exports and proofs. It needs the file and a public key, and nothing else."""

from array import array
from collections.abc import Iterable, Iterator, Mapping, MutableSequence, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from typing import IO, Any, Literal

from tallystick.errors import InputError, VerificationError, quoted
from tallystick.evidence import merkle
from tallystick.evidence.cosignatures import parse_witness_keys
from tallystick.evidence.documents import (
    Consistency,
    ExportHeader,
    GroupHeader,
    Proof,
    ProvenEntry,
    from_hex,
    parse_header,
)
from tallystick.evidence.entries import Entry
from tallystick.evidence.handovers import Opened, open_checkpoints
from tallystick.evidence.inspection import Inspected, inspect, inspect_file
from tallystick.evidence.keys import PublicKey
from tallystick.evidence.notes import Note, Tree, open_note
from tallystick.evidence.reading import DocumentReader
from tallystick.evidence.rules import Ledger
from tallystick.evidence.statements import Checkpoint, GroupStatement, open_statement
from tallystick.evidence.witnessed import Coverage, verify_witnessed
from tallystick.parallel import check_jobs
from tallystick.schemes import canonical_json

# A checkpoint that the caller kept: signed JSON, or the text of a signed note.
Kept = Mapping[str, Any] | str


@dataclass(frozen=True, kw_only=True)
class Report:
    """What a successful verification covered."""

    subject: Literal["log", "export", "group export", "proof"]
    checkpoint: Checkpoint
    since: Tree | None
    entries: int
    events: int
    erasures: int
    erased_values: int  # In a proof, these may only be withheld.
    dropped_events: int
    group: str | None = None  # Of a group's export.
    event_id: str | None = None  # Of a proof,
    values: Mapping[str, str | None] | None = None  # with what it shows; None for a blank.
    witnesses: tuple[Coverage, ...] | None = None  # One for each, if any was required.


def verify(
    evidence: IO[bytes] | Mapping[str, Any],
    *,
    key: str,
    since: Kept | None = None,
    witnesses: Iterable[str] = (),
    jobs: int = 1,
) -> Report:
    """Verify an export or proof, from a binary file or as `Log.prove` returned it.

    `key` is the log's public key and `since` an earlier signed checkpoint, which the log must extend.
    `witnesses` are the keys of those whose cosignature is required.
    With more than one of `jobs`, so many other processes share the hashing of a large full export.
    Raises VerificationError if the evidence does not hold, and InputError if it cannot be checked.
    """
    public_key, since, required = PublicKey.parse(key), check_kept(since), parse_witness_keys(witnesses)
    check_jobs(jobs)
    if isinstance(evidence, Mapping):
        canonical_json.encode(dict(evidence))  # Refuses what no file could have held.
        reader, header = None, parse_header(dict(evidence))
    elif hasattr(evidence, "read") and isinstance(evidence.read(0), bytes):
        reader = DocumentReader(evidence)
        header = parse_header(reader.first())
    else:
        raise InputError("the evidence must be a file opened with 'rb', or a proof")
    opened, earlier = open_with_kept(header.checkpoint, since, key=public_key)
    checkpoint = opened.checkpoint

    indexes: Sequence[int]
    if isinstance(header, ExportHeader):
        with ExitStack() as helpers:
            lines = helpers.enter_context(closing(inspect_file(reader, jobs))) if reader else ()
            ledger = verify_log(lines, opened, earlier)
        report, indexes = summarise("export", ledger, checkpoint, earlier), range(checkpoint.size)
    elif isinstance(header, GroupHeader):
        signer = opened.history.key_for(checkpoint.size)
        statement = open_statement(header.statement, GroupStatement, key=signer, name="the group's statement")
        entries, indexes = reader.rest(ProvenEntry) if reader else (), array("Q")
        ledger = _verify_group(_noting_indexes(entries, indexes) if required else entries, statement, checkpoint)
        report = replace(summarise("group export", ledger, checkpoint, earlier), group=statement.group)
    else:
        if reader and any(True for _ in reader.rest(object)):
            raise VerificationError("more follows the proof, which it does not cover")
        report, indexes = _verify_proof(header, checkpoint, earlier), [header.leaf.index]
    if earlier and not isinstance(header, ExportHeader):
        verify_link(earlier, checkpoint, header.consistency)
    return replace(report, witnesses=verify_witnessed(header.witnessed, required, opened, indexes))


def check_kept(kept: Kept | None) -> Kept | None:
    """Refuse what is no checkpoint in either form, before any work is done."""
    if not isinstance(kept, str):
        return kept_checkpoint(kept)
    try:
        Note.parse(kept).head()
    except InputError as error:
        raise InputError(f"the earlier checkpoint is not a signed checkpoint or note: {error}") from None
    return kept


def open_with_kept(signed: object, kept: Kept | None, *, key: PublicKey) -> tuple[Opened, Tree | None]:
    """A note carries no handovers, so the checkpoint's own say which key must have signed it."""
    if isinstance(kept, str):
        opened = open_checkpoints(signed, key=key)
        return opened, open_note(Note.parse(kept), opened.history, "the earlier checkpoint")
    opened = open_checkpoints(signed, kept, key=key)
    return opened, opened.earlier


def kept_checkpoint(signed: Mapping[str, Any] | None) -> Mapping[str, Any] | None:
    """The signed checkpoint that the caller kept, alone or as part of an export's header or a proof."""
    if signed is None:
        return None
    if isinstance(signed, Mapping) and "format" in signed:
        signed = signed.get("checkpoint")
    if not isinstance(signed, Mapping) or "signatures" not in signed:
        raise InputError("the earlier checkpoint is not a signed checkpoint, as `tallystick checkpoint` prints")
    return signed


def verify_log(entries: Iterable[Inspected], opened: Opened, earlier: Tree | None = None) -> Ledger:
    """Check that these are all of the checkpoint's entries, in order and unaltered."""
    checkpoint, earlier, history = opened.checkpoint, earlier or opened.earlier, opened.history
    ledger, tree = Ledger(), merkle.Frontier()
    handovers = {handover.size for handover in history.handovers}
    root_then = tree.root()
    for entry in entries:
        check_position(entry.index, tree.size, checkpoint)
        ledger.add(entry)
        whole = entry.whole
        is_handover = whole is not None and whole.leaf.kind == "key" and history.verify_key_entry(whole, tree.root())
        if tree.size in handovers and not is_handover:
            raise VerificationError("the key was handed over here, but the entry does not say so", tree.size)
        tree.append(entry.leaf_hash)
        if earlier and tree.size == earlier.size:
            root_then = tree.root()
    if tree.size < checkpoint.size:
        raise VerificationError(f"it is missing: the checkpoint covers {checkpoint.size} entries", tree.size)
    if tree.root().hex() != checkpoint.root:
        first = earlier.size if earlier and root_then.hex() == earlier.root else 0
        raise VerificationError(
            f"a leaf among entries {first} to {tree.size - 1} was changed: they do not hash to the signed root"
        )
    ledger.finish()
    if earlier:
        check_not_shrunk(earlier, checkpoint)
        if root_then.hex() != earlier.root:
            raise _rewritten(earlier)
    return ledger


def check_position(index: int, due: int, checkpoint: Checkpoint) -> None:
    if due >= checkpoint.size:
        raise VerificationError(f"it was added: the checkpoint covers only {checkpoint.size} entries", due)
    if index != due:
        raise VerificationError(f"it is missing or out of order: entry {index} stands in its place", due)


def check_not_shrunk(earlier: Tree, checkpoint: Checkpoint) -> None:
    if earlier.size > checkpoint.size:
        raise VerificationError(
            f"it is missing: the earlier checkpoint covers {earlier.size} entries and this one only "
            f"{checkpoint.size}, so the log was rolled back or this file is the older of the two",
            checkpoint.size,
        )


def summarise(
    subject: Literal["log", "export", "group export"],
    ledger: Ledger,
    checkpoint: Checkpoint,
    since: Tree | None,
) -> Report:
    return Report(
        subject=subject,
        checkpoint=checkpoint,
        since=since,
        entries=ledger.entries,
        events=ledger.events,
        erasures=ledger.erasures,
        erased_values=ledger.erased_values,
        dropped_events=ledger.dropped_events,
    )


def verify_included(entry: Entry, proof: list[bytes], checkpoint: Checkpoint) -> None:
    root = bytes.fromhex(checkpoint.root)
    merkle.verify_inclusion(entry.leaf.hash(), entry.leaf.index, proof, size=checkpoint.size, root=root)


def _noting_indexes(entries: Iterable[ProvenEntry], indexes: MutableSequence[int]) -> Iterator[ProvenEntry]:
    for entry in entries:
        indexes.append(entry.leaf.index)
        yield entry


def _verify_group(entries: Iterable[ProvenEntry], statement: GroupStatement, checkpoint: Checkpoint) -> Ledger:
    if (statement.size, statement.root) != (checkpoint.size, checkpoint.root):
        raise VerificationError("the group's statement is about another checkpoint")
    ledger, previous = Ledger(), -1
    for entry in entries:
        index = entry.leaf.index
        verify_included(entry, from_hex(entry.proof), checkpoint)
        if entry.leaf.tenant != statement.tenant or entry.texts().get("group.id", statement.group) != statement.group:
            raise VerificationError(f"it does not belong to the group {quoted(statement.group)}", index)
        ledger.add(inspect(entry))
        if index <= previous:
            raise VerificationError("its place in the group contradicts its place in the log", index)
        previous = index
    if ledger.entries != statement.count:
        raise VerificationError(
            f"the file holds {ledger.entries} of the group's entries, but the log signed for {statement.count}: "
            f"seq {min(ledger.entries, statement.count)} is the first that differs"
        )
    ledger.finish()
    return ledger


def _verify_proof(proof: Proof, checkpoint: Checkpoint, earlier: Tree | None) -> Report:
    entry = Entry(proof.leaf, proof.values)
    entry.verify_item()
    verify_included(entry, from_hex(proof.proof), checkpoint)
    return Report(
        subject="proof",
        checkpoint=checkpoint,
        since=earlier,
        entries=1,
        events=int(entry.leaf.kind == "event"),
        erasures=int(entry.leaf.kind == "erasure"),
        erased_values=len(entry.blanks()),
        dropped_events=int(entry.values is None),
        event_id=entry.leaf.id,
        values=entry.texts_or_none(),
    )


def verify_link(earlier: Tree, checkpoint: Checkpoint, link: Consistency | None) -> None:
    check_not_shrunk(earlier, checkpoint)
    if earlier.size in (0, checkpoint.size):
        if earlier.root != (checkpoint.root if earlier.size else merkle.EMPTY_ROOT.hex()):
            raise _rewritten(earlier)
    elif link is None or link.size != earlier.size:
        raise InputError(
            f"this file holds no link to the earlier checkpoint of {earlier.size} entries; "
            "ask for one that was made with --since and that checkpoint, or for a full export"
        )
    else:
        merkle.verify_consistency(
            from_hex(link.proof),
            old_size=earlier.size,
            old_root=bytes.fromhex(earlier.root),
            size=checkpoint.size,
            root=bytes.fromhex(checkpoint.root),
        )


def _rewritten(earlier: Tree) -> VerificationError:
    return VerificationError(
        f"history was rewritten: the first {earlier.size} entries are not those of the earlier checkpoint, "
        "and the log's key signed both"
    )
