"""The verifier of exports and proofs. It needs the file and a public key, and nothing else.

Start at `verify_evidence`. "Step N" is a step of "Export" in docs/format.md. This module does steps 1, 7 and 8 and the
start of step 2; `Entry.verify_item` hashes the values, and `rules` does the rest of steps 2 to 6.

Every check here raises VerificationError if the evidence is wrong, and InputError if it cannot be checked. The checks
come in the same order as in the browser's verifier and the reference verifier, so that all three name the same entry.
"""

from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import IO, Any, Literal

from tallystick.errors import InputError, VerificationError, quoted
from tallystick.evidence import merkle
from tallystick.evidence.certificates import summarise_forgetting
from tallystick.evidence.cosignatures import parse_witness_keys
from tallystick.evidence.documents import (
    AnyHeader,
    Certificate,
    Consistency,
    ExportHeader,
    GroupHeader,
    PeriodHeader,
    Proof,
    ProvenEntry,
    Summary,
    from_hex,
    parse_header,
)
from tallystick.evidence.entries import BREAK, REPAIR, Entry
from tallystick.evidence.handovers import VerifiedCheckpoints, open_checkpoints
from tallystick.evidence.keys import PublicKey
from tallystick.evidence.notes import Note, Tree, open_note
from tallystick.evidence.periods import Period, check_period
from tallystick.evidence.reading import DocumentReader, Line, parse_lines
from tallystick.evidence.rules import CrossEntryRules, EntryFacts
from tallystick.evidence.statements import Checkpoint, GroupStatement, open_statement
from tallystick.evidence.witnessed import Coverage, verify_witnessed
from tallystick.schemes import canonical_json

# An earlier checkpoint that the caller kept: signed JSON, or the text of a signed note.
TrustedCheckpoint = Mapping[str, Any] | str


@dataclass(frozen=True)
class Incident:
    """The log's record of a repair or a break: its entry, when that was received, and what the log says happened."""

    index: int
    time: int
    description: str


@dataclass(frozen=True, kw_only=True)
class Report:
    """What a successful verification covered."""

    subject: Literal["log", "export", "group export", "proof", "certificate", "period export"]
    checkpoint: Checkpoint
    since: Tree | None
    entries: int
    events: int
    erasures: int
    erased_values: int  # In a proof, a blank may be merely withheld and not erased.
    dropped_events: int
    group: str | None = None  # Set for a group's export.
    event_id: str | None = None  # Set for a proof.
    values: Mapping[str, str | None] | None = None  # What a proof shows, with None for a blank.
    witnesses: tuple[Coverage, ...] | None = None  # One for each required witness, or None if none was.
    summary: Summary | None = None  # Set for a certificate.
    repairs: tuple[Incident, ...] = ()  # In a group's export, those that touched the group's entries.
    breaks: tuple[Incident, ...] = ()
    period: Period | None = None  # Set for an export that has only one period's entries.


def check_entries(entries: Iterable[Entry], size: int, start: int = 0) -> Iterator[EntryFacts]:
    """Check each entry's index and item hash, and yield its facts: the part of step 2 that needs no other entry.

    The first entry must be entry `start` of a log of `size` entries. An entry is checked only when it is iterated over.
    """
    for position, entry in enumerate(entries, start):
        check_position(entry.leaf.index, position, size)
        entry.verify_item()
        yield EntryFacts.of(entry)


def check_lines(lines: Iterable[Line], size: int, start: int = 0) -> Iterator[EntryFacts]:
    """Parse the lines of a full export, and check them as `check_entries` does."""
    return check_entries(parse_lines(lines, Entry, start), size, start)


def verify_evidence(
    evidence: IO[bytes] | Mapping[str, Any],
    *,
    key: str,
    since: TrustedCheckpoint | None = None,
    witnesses: Iterable[str] = (),
    check_lines: Callable[[Iterable[Line], int], Iterator[EntryFacts]] = check_lines,
) -> Report:
    """Verify any kind of export, a proof or a certificate. `tallystick.verify` describes the arguments.

    `check_lines` checks the lines of a full export. `tallystick.verify` passes a faster one with the same results.
    """
    public_key, since, required = PublicKey.parse(key), parse_trusted(since), parse_witness_keys(witnesses)
    header, lines = _read(evidence)
    checkpoints, earlier = open_with_trusted(header.checkpoint, since, key=public_key)  # Step 1.
    checkpoint = checkpoints.checkpoint

    indexes: Sequence[int]  # The log indexes of the file's entries.
    if isinstance(header, ExportHeader):
        rules = verify_log(check_lines(lines, checkpoint.size), checkpoints, earlier)
        report, indexes = summarise("export", rules, checkpoint, earlier), range(checkpoint.size)
    elif isinstance(header, GroupHeader):
        report, indexes = _verify_group(header, lines, checkpoints, earlier)
    elif isinstance(header, PeriodHeader):
        report, indexes = _verify_period(header, lines, checkpoints, earlier)
    elif isinstance(header, Certificate):
        report = _report_certificate(header, lines, checkpoint, earlier)
        indexes = [entry.leaf.index for entry in header.entries]
    else:
        report, indexes = _verify_proof(header, lines, checkpoint, earlier), [header.leaf.index]
    return replace(report, witnesses=verify_witnessed(header.witnessed, required, checkpoints, indexes))


def verify_log(
    entries: Iterable[EntryFacts], checkpoints: VerifiedCheckpoints, earlier: Tree | None = None
) -> CrossEntryRules:
    """Check that `entries`, as `check_entries` yields them, are all of the checkpoint's, unaltered (steps 2 to 8).

    `earlier` defaults to `checkpoints.earlier`. Returns the finished rules, which have the counts and the groups.
    """
    checkpoint, earlier, history = checkpoints.checkpoint, earlier or checkpoints.earlier, checkpoints.history
    rules, tree = CrossEntryRules(), merkle.Frontier()
    handover_indexes = {handover.size for handover in history.handovers}
    earlier_root = tree.root()
    for entry in entries:
        rules.add(entry)  # Steps 2, 3, 4 and 6.
        # "Key entry": the key entries and the checkpoint's handovers must match one to one.
        own = entry.erasure_or_key
        is_handover = own is not None and own.leaf.kind == "key" and history.verify_key_entry(own, tree.root())
        if entry.index in handover_indexes and not is_handover:
            raise VerificationError("the key was handed over here, but the entry does not say so", entry.index)
        tree.append(entry.leaf_hash)
        if earlier and tree.size == earlier.size:
            earlier_root = tree.root()

    # Step 7. It comes before step 5, since a file that is cut short may have lost an erasure entry.
    if tree.size < checkpoint.size:
        raise VerificationError(f"it is missing: the checkpoint covers {checkpoint.size} entries", tree.size)
    if tree.root().hex() != checkpoint.root:
        first = earlier.size if earlier and earlier_root.hex() == earlier.root else 0
        raise VerificationError(
            f"a leaf among entries {first} to {tree.size - 1} was changed: they do not hash to the signed root"
        )
    rules.finish()  # Step 5.
    if earlier:  # Step 8.
        _check_not_shrunk(earlier, checkpoint)
        if earlier_root.hex() != earlier.root:
            raise _rewritten(earlier)
    return rules


def _verify_group(
    header: GroupHeader, lines: Iterable[Line], checkpoints: VerifiedCheckpoints, earlier: Tree | None
) -> tuple[Report, Sequence[int]]:
    """Verify a group's export, as "A group's export" in docs/format.md says. Return the report and the indexes."""
    checkpoint, statement = checkpoints.checkpoint, _open_group(header.statement, checkpoints)
    rules, indexes = CrossEntryRules(), array("Q")
    for entry in parse_lines(lines, ProvenEntry):
        index = entry.leaf.index
        _check_is_own(checkpoint, statement, entry)
        entry.verify_item()
        rules.add(EntryFacts.of(entry))  # Steps 2, 3, 4 and 6.
        if indexes and index <= indexes[-1]:
            raise VerificationError("its place in the group contradicts its place in the log", index)
        indexes.append(index)
    if rules.entries != statement.count:
        raise VerificationError(
            f"the file holds {rules.entries} of the group's entries, but the log signed for {statement.count}: "
            f"seq {min(rules.entries, statement.count)} is the first that differs"
        )
    rules.finish()  # Step 5.
    if earlier:
        verify_extends(earlier, checkpoint, header.consistency)
    return replace(summarise("group export", rules, checkpoint, earlier), group=statement.group), indexes


def _verify_period(
    header: PeriodHeader, lines: Iterable[Line], checkpoints: VerifiedCheckpoints, earlier: Tree | None
) -> tuple[Report, Sequence[int]]:
    """Verify a period's export, of the log or of a group. Return the report and the indexes of the period's entries."""
    checkpoint = checkpoints.checkpoint
    statement = None if header.statement is None else _open_group(header.statement, checkpoints)
    entries, total = parse_lines(lines, ProvenEntry), statement.count if statement else checkpoint.size
    rules, indexes = check_period(header, entries, partial(_check_is_own, checkpoint, statement), total)
    if earlier:
        verify_extends(earlier, checkpoint, header.consistency)
    report = summarise("group export" if statement else "export", rules, checkpoint, earlier)
    period = Period(header.start, header.until, is_open=header.after is None and checkpoint.time < header.until)
    return replace(
        report, subject="period export", group=statement.group if statement else None, period=period
    ), indexes


def _open_group(signed: object, checkpoints: VerifiedCheckpoints) -> GroupStatement:
    checkpoint = checkpoints.checkpoint
    signer = checkpoints.history.key_for(checkpoint.size)
    statement = open_statement(signed, GroupStatement, key=signer, name="the group's statement")
    if (statement.size, statement.root) != (checkpoint.size, checkpoint.root):
        raise VerificationError("the group's statement is about another checkpoint")
    return statement


def _check_is_own(checkpoint: Checkpoint, statement: GroupStatement | None, entry: ProvenEntry) -> None:
    """Check that the entry is in the checkpoint's tree and, if there is a statement, in its group."""
    verify_included(entry, from_hex(entry.proof), checkpoint)
    if statement is None:
        return
    if entry.leaf.tenant != statement.tenant or entry.texts().get("group.id", statement.group) != statement.group:
        raise VerificationError(f"it does not belong to the group {quoted(statement.group)}", entry.leaf.index)


def _verify_proof(proof: Proof, more_lines: Iterable[Line], checkpoint: Checkpoint, earlier: Tree | None) -> Report:
    """Verify a proof, as "A single event's proof" in docs/format.md says."""
    for _ in parse_lines(more_lines, object):
        raise VerificationError("more follows the proof, which it does not cover")
    entry = Entry(proof.leaf, proof.values)
    entry.verify_item()
    verify_included(entry, from_hex(proof.proof), checkpoint)
    if earlier:
        verify_extends(earlier, checkpoint, proof.consistency)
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


def _report_certificate(
    certificate: Certificate, more_lines: Iterable[Line], checkpoint: Checkpoint, earlier: Tree | None
) -> Report:
    """Verify a certificate, as "A certificate" in docs/format.md says."""
    for _ in parse_lines(more_lines, object):
        raise VerificationError("more follows the certificate, which it does not cover")
    summary = verify_certificate(certificate, checkpoint)
    if earlier:
        if 0 < earlier.size < checkpoint.size:
            raise InputError("a certificate has no consistency proof; check a later full export against it instead")
        verify_extends(earlier, checkpoint, None)
    return Report(
        subject="certificate",
        checkpoint=checkpoint,
        since=earlier,
        entries=len(certificate.entries),
        events=1,
        erasures=len(certificate.entries) - 1,
        erased_values=summary.values,
        dropped_events=0,
        summary=summary,
    )


def verify_certificate(certificate: Certificate, checkpoint: Checkpoint) -> Summary:
    """Check a certificate's entries against a verified checkpoint, and its summary against those entries."""
    for entry in certificate.entries:
        entry.verify_item()
        verify_included(entry, from_hex(entry.proof), checkpoint)
    if summarise_forgetting(certificate.entries) != certificate.summary:
        raise VerificationError("the certificate's summary is not what its entries say")
    return certificate.summary


def check_position(index: int, due: int, size: int) -> None:
    """Check that an entry has the index that is due at its place, in a log of `size` entries."""
    if due >= size:
        raise VerificationError(f"it was added: the checkpoint covers only {size} entries", due)
    if index != due:
        raise VerificationError(f"it is missing or out of order: entry {index} stands in its place", due)


def verify_included(entry: Entry, proof: list[bytes], checkpoint: Checkpoint) -> None:
    """Check that the inclusion proof leads from the entry's leaf to the checkpoint's root."""
    root = bytes.fromhex(checkpoint.root)
    merkle.verify_inclusion(entry.leaf.hash(), entry.leaf.index, proof, size=checkpoint.size, root=root)


def verify_extends(earlier: Tree, checkpoint: Checkpoint, consistency: Consistency | None) -> None:
    """Check by a consistency proof that the checkpoint extends `earlier`: step 8, for a file that lacks most entries.

    No proof is needed from size 0 or from the same size. A missing proof, or one from another size, raises InputError.
    """
    _check_not_shrunk(earlier, checkpoint)
    if earlier.size in (0, checkpoint.size):
        if earlier.root != (checkpoint.root if earlier.size else merkle.EMPTY_ROOT.hex()):
            raise _rewritten(earlier)
    elif consistency is None or consistency.size != earlier.size:
        raise InputError(
            f"this file holds no link to the earlier checkpoint of {earlier.size} entries; "
            "ask for one that was made with --since and that checkpoint, or for a full export"
        )
    else:
        merkle.verify_consistency(
            from_hex(consistency.proof),
            old_size=earlier.size,
            old_root=bytes.fromhex(earlier.root),
            size=checkpoint.size,
            root=bytes.fromhex(checkpoint.root),
        )


def parse_trusted(trusted: TrustedCheckpoint | None) -> TrustedCheckpoint | None:
    """Return the caller's earlier checkpoint if it has the form of one. Its signature is checked later."""
    if not isinstance(trusted, str):
        return signed_checkpoint_in(trusted)
    try:
        Note.parse(trusted).head()
    except InputError as error:
        raise InputError(f"the earlier checkpoint is not a signed checkpoint or note: {error}") from None
    return trusted


def signed_checkpoint_in(document: Mapping[str, Any] | None) -> Mapping[str, Any] | None:
    """Return the signed checkpoint in what the caller kept: the checkpoint itself, an export's header or a proof."""
    if document is None:
        return None
    if isinstance(document, Mapping) and "format" in document:
        document = document.get("checkpoint")
    if not isinstance(document, Mapping) or "signatures" not in document:
        raise InputError("the earlier checkpoint is not a signed checkpoint, as `tallystick checkpoint` prints")
    return document


def open_with_trusted(
    signed: object, trusted: TrustedCheckpoint | None, *, key: PublicKey
) -> tuple[VerifiedCheckpoints, Tree | None]:
    """Verify the signatures of a checkpoint (step 1) and of the caller's earlier one (step 8), and return both."""
    if isinstance(trusted, str):
        # A note carries no handovers, so those of the later checkpoint decide which key must have signed the note.
        checkpoints = open_checkpoints(signed, key=key)
        return checkpoints, open_note(Note.parse(trusted), checkpoints.history, "the earlier checkpoint")
    checkpoints = open_checkpoints(signed, trusted, key=key)
    return checkpoints, checkpoints.earlier


def summarise(
    subject: Literal["log", "export", "group export"],
    rules: CrossEntryRules,
    checkpoint: Checkpoint,
    since: Tree | None,
) -> Report:
    """Return the report of a finished verification, with the counts from `rules`."""
    # A repair is recorded in tenant 0, and again in each group that it touched.
    incidents = [entry for entry in rules.incidents if subject == "group export" or entry.leaf.tenant == 0]
    return Report(
        subject=subject,
        checkpoint=checkpoint,
        since=since,
        entries=rules.entries,
        events=rules.events,
        erasures=rules.erasures,
        erased_values=rules.erased_values,
        dropped_events=rules.dropped_events,
        repairs=tuple(_described(incidents, REPAIR)),
        breaks=tuple(_described(incidents, BREAK)),
    )


def _described(incidents: Iterable[Entry], action: str) -> Iterator[Incident]:
    for entry in incidents:
        if (texts := entry.texts())["action"] == action:
            lost = f"entries lost: {texts.get('fields.lost', 'unknown')}"
            yield Incident(entry.leaf.index, entry.leaf.received, texts.get("description", lost))


def _read(evidence: IO[bytes] | Mapping[str, Any]) -> tuple[AnyHeader, Iterable[Line]]:
    """Return the first JSON value, and the lines that follow it."""
    if isinstance(evidence, Mapping):
        canonical_json.encode(dict(evidence))  # This refuses any value that a file could not contain.
        return parse_header(dict(evidence)), ()
    if hasattr(evidence, "read") and isinstance(evidence.read(0), bytes):
        reader = DocumentReader(evidence)
        return parse_header(reader.first()), reader.rest()
    raise InputError("the evidence must be a file opened with 'rb', or a proof")


def _check_not_shrunk(earlier: Tree, checkpoint: Checkpoint) -> None:
    if earlier.size > checkpoint.size:
        raise VerificationError(
            f"it is missing: the earlier checkpoint covers {earlier.size} entries and this one only "
            f"{checkpoint.size}, so the log was rolled back or this file is the older of the two",
            checkpoint.size,
        )


def _rewritten(earlier: Tree) -> VerificationError:
    return VerificationError(
        f"history was rewritten: the first {earlier.size} entries are not those of the earlier checkpoint, "
        "and the log's key signed both"
    )
