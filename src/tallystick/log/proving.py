"""Proofs and exports: what the log hands to somebody who does not trust it."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

import msgspec

from tallystick.errors import InputError, NotFound, VerificationError, quoted, require_text
from tallystick.evidence import merkle
from tallystick.evidence.cosignatures import WitnessKey
from tallystick.evidence.documents import (
    Consistency,
    ExportHeader,
    GroupHeader,
    Proof,
    ProvenEntry,
    Witnessed,
    format_line,
    to_hex,
)
from tallystick.evidence.entries import Entry
from tallystick.evidence.keys import PublicKey
from tallystick.evidence.notes import Tree
from tallystick.evidence.statements import Checkpoint, GroupStatement, sign_statement
from tallystick.evidence.verification import Kept, Report, check_position, open_with_kept, verify_included, verify_link
from tallystick.evidence.witnessed import verify_witnessed
from tallystick.log.auditing import audit
from tallystick.log.conditions import Clause, HasId
from tallystick.log.head import Head, open_for_signing, open_head, read_signed_head
from tallystick.log.keyring import Keyring
from tallystick.log.searching import Search
from tallystick.log.selectors import AttributePatterns
from tallystick.log.spreadsheet import export_csv
from tallystick.log.tenants import all_tenants, find_group
from tallystick.log.witnesses import linked_cosignatures
from tallystick.store.protocol import Snapshot

# An earlier checkpoint to link to. A remote caller, who checks the link anyway, names only its size.
Earlier = Kept | int | None


class Prover:
    """Proofs against one checkpoint, from the stored nodes."""

    def __init__(self, view: Snapshot, checkpoint: Checkpoint) -> None:
        self._checkpoint = checkpoint
        self._node = lru_cache(maxsize=256)(view.node)  # Neighbouring entries share most of their path.

    def prove_unchecked(self, entry: Entry) -> ProvenEntry:
        index, size = entry.leaf.index, self._checkpoint.size
        proof = merkle.prove_inclusion(index, size, self._node) if 0 <= index < size else []
        return ProvenEntry(entry.leaf, entry.values, to_hex(proof))

    def prove_checked(self, entry: Entry) -> list[bytes]:
        entry.verify_item()
        check_position(entry.leaf.index, entry.leaf.index, self._checkpoint)
        proof = merkle.prove_inclusion(entry.leaf.index, self._checkpoint.size, self._node)
        verify_included(entry, proof, self._checkpoint)
        return proof

    def link(self, earlier: Tree | int | None) -> Consistency | None:
        if earlier is None:
            return None
        size, link = earlier if isinstance(earlier, int) else earlier.size, None
        if 0 < size < self._checkpoint.size:
            link = Consistency(size, to_hex(merkle.prove_consistency(size, self._checkpoint.size, self._node)))
        if not isinstance(earlier, int):
            verify_link(earlier, self._checkpoint, link)
        return link


def find_entry(view: Snapshot, event_id: str, within: Sequence[Clause] = ()) -> Entry:
    wanted = Clause((HasId(require_text("the event's id", event_id).lower()),))
    entry = next(Search(view, [wanted, *within]).entries(), None)
    if entry is None:
        raise NotFound(f"the log has no event {quoted(event_id)}")
    return entry


def prove_entries(
    view: Snapshot, keys: Keyring, entries: Iterable[Entry], reveal: Collection[str] | None, earlier: Earlier
) -> Iterator[Proof]:
    head = open_head(view, keys)
    prover = Prover(view, head.checkpoint)
    link = prover.link(_open_earlier(head, earlier))
    cosigned = list(linked_cosignatures(view, keys, head.checkpoint))
    for entry in entries:
        proof = prover.prove_checked(entry)
        values = entry.values if reveal is None else _revealing(entry, AttributePatterns(reveal)).values
        witnessed = [one for size, one in cosigned if entry.leaf.index < size]
        yield Proof(head.signed, entry.leaf, values, to_hex(proof), link, witnessed)


def verify_live(
    view: Snapshot, keys: Keyring, key: PublicKey | None, kept: Kept | None, witnesses: Sequence[WitnessKey]
) -> Report:
    """Audit the log. Its stored tree can then be trusted to link it to a note, and to the witnesses' checkpoints."""
    report = audit(view, keys, key, None if isinstance(kept, str) else kept)
    opened, earlier = open_with_kept(read_signed_head(view), kept, key=key or keys.signing.public)
    checkpoint = opened.checkpoint
    Prover(view, checkpoint).link(earlier)
    coverage = verify_witnessed(_witnessed(view, keys, checkpoint), witnesses, opened, range(checkpoint.size))
    return replace(report, since=earlier, witnesses=coverage)


def _witnessed(view: Snapshot, keys: Keyring, checkpoint: Checkpoint) -> list[Witnessed]:
    return [one for _, one in linked_cosignatures(view, keys, checkpoint)]


def _open_earlier(head: Head, earlier: Earlier) -> Tree | int | None:
    if earlier is None or isinstance(earlier, int):
        return earlier
    return open_with_kept(head.signed, earlier, key=head.history.keys[-1])[1]


def _revealing(entry: Entry, shown: AttributePatterns) -> Entry:
    names = list(entry.values or ())
    for pattern in shown.patterns:
        if not any(name in AttributePatterns([pattern]) for name in names):
            raise InputError(f"the event has no attribute {quoted(pattern)} to reveal")
    return entry.blanked({name for name in names if name not in shown})


def export_lines(view: Snapshot, keys: Keyring, form: str, group: str | None, earlier: Earlier) -> Iterator[bytes]:
    if form not in ("jsonl", "csv"):
        raise InputError(f"the format is jsonl or csv, not {quoted(form)}")
    if form == "jsonl":
        return _export_log(view, keys) if group is None else _export_group(view, keys, group, earlier)
    if earlier is not None:
        raise InputError("a CSV export proves nothing, so it cannot link to an earlier checkpoint")
    tenant = None if group is None else find_group(view, keys, group)
    return export_csv(lambda: view.entries() if tenant is None else view.entries_of(tenant.number))


def _export_log(view: Snapshot, keys: Keyring) -> Iterator[bytes]:
    """The log as it is stored, unchecked: an export of an edited log is the evidence of the edit."""
    signed, witnessed = read_signed_head(view), []
    with suppress(msgspec.ValidationError):
        witnessed = _witnessed(view, keys, msgspec.convert(signed, Checkpoint))
    yield format_line(ExportHeader(signed, witnessed))
    yield from map(format_line, view.entries())


def _export_group(view: Snapshot, keys: Keyring, group: str, earlier: Earlier) -> Iterator[bytes]:
    head, key, _ = open_for_signing(view, keys)
    checkpoint = head.checkpoint
    all_tenants(view, keys, checkpoint.size)  # Shows that the count about to be signed is the current one.
    prover, tenant = Prover(view, checkpoint), find_group(view, keys, group)
    statement = GroupStatement(
        "tallystick/group/1",
        checkpoint.origin,
        checkpoint.size,
        checkpoint.root,
        group,
        tenant.number,
        tenant.size,
    )
    link = prover.link(_open_earlier(head, earlier))
    yield format_line(
        GroupHeader(head.signed, sign_statement(statement, key), link, _witnessed(view, keys, checkpoint))
    )
    count = 0
    for entry in view.entries_of(tenant.number):
        # Checked, since an edited row could be another group's event.
        proof = prover.prove_checked(entry)
        if (entry.leaf.tenant, entry.leaf.seq) != (tenant.number, count):
            break
        yield format_line(ProvenEntry(entry.leaf, entry.values, to_hex(proof)))
        count += 1
    if count != tenant.size:
        raise VerificationError(f"the group's entry with seq {count} is missing from the database")
