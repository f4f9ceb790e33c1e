"""Exports: the log, or one group's part, for somebody who does not trust it."""

from collections.abc import Iterator
from contextlib import suppress

import msgspec

from tallystick.errors import InputError, VerificationError, quoted
from tallystick.evidence.documents import (
    ExportHeader,
    GroupHeader,
    ProvenEntry,
    format_line,
    to_hex,
)
from tallystick.evidence.statements import Checkpoint, GroupStatement, sign_statement
from tallystick.log.proofs.prove import Earlier, Prover, all_witnessed, open_earlier
from tallystick.log.proofs.spreadsheet import export_csv
from tallystick.log.state.head import open_for_signing, read_signed_head
from tallystick.log.state.keyring import Keyring
from tallystick.log.state.tenants import check_tenants, find_group
from tallystick.store.protocol import Snapshot


def export_lines(view: Snapshot, keys: Keyring, form: str, group: str | None, earlier: Earlier) -> Iterator[bytes]:
    """Return the lines of an export of the log, or of one group, in the format "jsonl" or "csv"."""
    if form not in ("jsonl", "csv"):
        raise InputError(f"the format is jsonl or csv, not {quoted(form)}")
    if form == "jsonl":
        return _export_log(view, keys) if group is None else _export_group(view, keys, group, earlier)
    if earlier is not None:
        raise InputError("a CSV export proves nothing, so it cannot link to an earlier checkpoint")
    tenant = None if group is None else find_group(view, keys, group)
    return export_csv(lambda: view.entries() if tenant is None else view.entries_of(tenant.number))


def _export_log(view: Snapshot, keys: Keyring) -> Iterator[bytes]:
    """Yield the log as it is stored, unchecked, since an export of an edited log is the evidence of the edit."""
    signed, witnessed = read_signed_head(view), []
    with suppress(msgspec.ValidationError):
        witnessed = all_witnessed(view, keys, msgspec.convert(signed, Checkpoint))
    yield format_line(ExportHeader(signed, witnessed))
    yield from map(format_line, view.entries())


def _export_group(view: Snapshot, keys: Keyring, group: str, earlier: Earlier) -> Iterator[bytes]:
    """Yield a header with a signed statement of the group's entry count, and then each entry with its proof."""
    head, key, _ = open_for_signing(view, keys)
    checkpoint = head.checkpoint
    check_tenants(view, keys, checkpoint.size).check_not_damaged(group)  # So the count to be signed is current.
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
    consistency = prover.prove_consistency(open_earlier(head, earlier))
    yield format_line(
        GroupHeader(head.signed, sign_statement(statement, key), consistency, all_witnessed(view, keys, checkpoint))
    )
    count = 0
    for entry in view.entries_of(tenant.number):
        # Each entry is verified, since an edited row could be another group's event.
        proof = prover.prove_checked(entry)
        if (entry.leaf.tenant, entry.leaf.seq) != (tenant.number, count):
            break
        yield format_line(ProvenEntry(entry.leaf, entry.values, to_hex(proof)))
        count += 1
    if count != tenant.size:
        raise VerificationError(f"the group's entry with seq {count} is missing from the database")
