"""Proofs and exports: what the log hands to somebody who does not trust it."""

from collections.abc import Collection, Iterator, Mapping
from functools import lru_cache
from typing import Any

import msgspec

from tallystick.errors import InputError, NotFound, VerificationError, quoted, require_text
from tallystick.evidence import merkle
from tallystick.evidence.documents import (
    Consistency,
    ExportHeader,
    GroupHeader,
    Proof,
    ProvenEntry,
    format_line,
    to_hex,
)
from tallystick.evidence.entries import Entry
from tallystick.evidence.statements import Checkpoint, GroupStatement, sign_statement
from tallystick.evidence.verification import check_position, open_earlier, verify_included, verify_link
from tallystick.log.conditions import Clause, HasId
from tallystick.log.keyring import Keyring
from tallystick.log.searching import Search
from tallystick.log.selectors import AttributePatterns
from tallystick.log.tenants import all_tenants, find_group
from tallystick.log.writer import open_head, read_signed_head
from tallystick.store.protocol import Snapshot


class Prover:
    """Proofs against one checkpoint, from the stored nodes."""

    def __init__(self, view: Snapshot, checkpoint: Checkpoint) -> None:
        self._checkpoint = checkpoint
        self._node = lru_cache(maxsize=256)(view.node)  # Neighbouring entries share most of their path.

    def prove_checked(self, entry: Entry) -> list[bytes]:
        entry.verify_item()
        check_position(entry, entry.leaf.index, self._checkpoint)
        proof = merkle.prove_inclusion(entry.leaf.index, self._checkpoint.size, self._node)
        verify_included(entry, proof, self._checkpoint)
        return proof

    def link(self, earlier: Checkpoint | None) -> Consistency | None:
        if earlier is None:
            return None
        link = None
        if 0 < earlier.size < self._checkpoint.size:
            link = Consistency(
                earlier.size,
                to_hex(merkle.prove_consistency(earlier.size, self._checkpoint.size, self._node)),
            )
        verify_link(earlier, self._checkpoint, link)
        return link


def find_entry(view: Snapshot, event_id: str) -> Entry:
    entry = next(Search(view, [Clause((HasId(require_text("the event's id", event_id).lower()),))]).entries(), None)
    if entry is None:
        raise NotFound(f"the log has no event {quoted(event_id)}")
    return entry


def prove_event(
    view: Snapshot,
    keys: Keyring,
    event_id: str,
    reveal: Collection[str] | None,
    since: Mapping[str, Any] | None,
) -> dict[str, Any]:
    head = open_head(view, keys.signing.public)
    prover, entry = Prover(view, head.checkpoint), find_entry(view, event_id)
    proof = prover.prove_checked(entry)
    if reveal is not None:
        shown, names = AttributePatterns(reveal), list(entry.values or ())
        for pattern in shown.patterns:
            if not any(name in AttributePatterns([pattern]) for name in names):
                raise InputError(f"the event has no attribute {quoted(pattern)} to reveal")
        entry = entry.blanked({name for name in names if name not in shown})
    link = prover.link(open_earlier(since, key=keys.signing.public))
    document = Proof(head.signed, entry.leaf, entry.values, to_hex(proof), link)
    return msgspec.json.decode(format_line(document), type=dict[str, Any])


def export_log(view: Snapshot) -> Iterator[bytes]:
    """The log as it is stored, unchecked: an export of an edited log is the evidence of the edit."""
    yield format_line(ExportHeader(read_signed_head(view)))
    yield from map(format_line, view.entries())


def export_group(view: Snapshot, keys: Keyring, group: str, since: Mapping[str, Any] | None) -> Iterator[bytes]:
    checkpoint, signed = open_head(view, keys.signing.public)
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
    link = prover.link(open_earlier(since, key=keys.signing.public))
    yield format_line(GroupHeader(signed, sign_statement(statement, keys.signing), link))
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
