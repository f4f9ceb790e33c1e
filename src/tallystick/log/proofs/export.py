"""Exports: the log, or one group's or period's part, for somebody who does not trust it."""

from bisect import bisect_left
from collections.abc import Collection, Iterator
from contextlib import suppress
from functools import partial
from itertools import dropwhile, takewhile
from operator import attrgetter
from typing import Any

import msgspec

from tallystick.errors import SEE_REPAIR, InputError, VerificationError, quoted
from tallystick.evidence.documents import (
    ExportHeader,
    GroupHeader,
    PeriodHeader,
    ProvenEntry,
    format_line,
    to_hex,
)
from tallystick.evidence.entries import Entry
from tallystick.evidence.erasures import parse_erases
from tallystick.evidence.statements import Checkpoint, GroupStatement, sign_statement
from tallystick.log.proofs.prove import Earlier, Prover, all_witnessed, open_earlier
from tallystick.log.proofs.spreadsheet import export_csv
from tallystick.log.state.head import Head, open_for_signing, open_head, read_signed_head
from tallystick.log.state.keyring import Keyring
from tallystick.log.state.tenants import check_tenants, find_group
from tallystick.model.times import LATEST
from tallystick.store.protocol import Category, Filter, Snapshot, Tenant


def export_lines(
    view: Snapshot, keys: Keyring, form: str, group: str | None, earlier: Earlier, period: range | None = None
) -> Iterator[bytes]:
    """Return the lines of an export of the log, or of one group, in the format "jsonl" or "csv".

    `period` limits it to the entries with such a `received`.
    """
    if form not in ("jsonl", "csv"):
        raise InputError(f"the format is jsonl or csv, not {quoted(form)}")
    if form == "jsonl" and period is not None:
        return _export_period(view, keys, group, earlier, period)
    if form == "jsonl":
        return _export_log(view, keys) if group is None else _export_group(view, keys, group, earlier)
    if earlier is not None:
        raise InputError("a CSV export proves nothing, so it cannot link to an earlier checkpoint")
    tenant = None if group is None else find_group(view, keys, group).number
    return export_csv(partial(_received_in, view, tenant, period))


def _received_in(view: Snapshot, tenant: int | None, period: range | None) -> Iterator[Entry]:
    if period is None:
        return view.entries() if tenant is None else view.entries_of(tenant)
    entries = view.entries(_first_from(view, period.start)) if tenant is None else view.entries_of(tenant)
    begun = dropwhile(lambda entry: entry.leaf.received < period.start, entries)
    return takewhile(lambda entry: entry.leaf.received < period.stop, begun)


def _first_from(view: Snapshot, moment: int) -> int:
    """Return the index of the first entry that was received at this moment or later, or else the log's size."""
    return bisect_left(range(view.end()), moment, key=lambda index: view.entry(index).leaf.received)


def _export_log(view: Snapshot, keys: Keyring) -> Iterator[bytes]:
    """Yield the log as it is stored, unchecked, since an export of an edited log is the evidence of the edit."""
    signed, witnessed = read_signed_head(view), []
    with suppress(msgspec.ValidationError):
        witnessed = all_witnessed(view, keys, msgspec.convert(signed, Checkpoint))
    yield format_line(ExportHeader(signed, witnessed))
    yield from map(format_line, view.entries())


def _export_group(view: Snapshot, keys: Keyring, group: str, earlier: Earlier) -> Iterator[bytes]:
    """Yield a header with a signed statement of the group's entry count, and then each entry with its proof."""
    head, tenant, statement = _sign_for_group(view, keys, group)
    prover, witnessed = Prover(view, head.checkpoint), all_witnessed(view, keys, head.checkpoint)
    yield format_line(
        GroupHeader(head.signed, statement, prover.prove_consistency(open_earlier(head, earlier)), witnessed)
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


def _export_period(
    view: Snapshot, keys: Keyring, group: str | None, earlier: Earlier, period: range
) -> Iterator[bytes]:
    """Yield a header with the period's neighbours, its entries, and the later erasure entries that touch those."""

    def proven(entry: Entry, hidden: Collection[str] | None = ()) -> ProvenEntry:
        shown = entry if hidden == () else entry.blanked(hidden)
        return ProvenEntry(entry.leaf, shown.values, to_hex(prover.prove_checked(entry)))

    head, tenant, statement = (
        (open_head(view, keys), None, None) if group is None else _sign_for_group(view, keys, group)
    )
    prover, number = Prover(view, head.checkpoint), tenant.number if tenant else None
    neighbours = _neighbours(view, number, period)
    before, after = (proven(entry, None) if entry else None for entry in neighbours)
    links = prover.prove_consistency(open_earlier(head, earlier)), all_witnessed(view, keys, head.checkpoint)
    yield format_line(PeriodHeader(head.signed, period.start, period.stop, statement, before, after, *links))

    place_of = attrgetter("leaf.seq" if tenant else "leaf.index")
    due, spans = (
        place_of(before) + 1 if before else 0,
        dict[int, tuple[int, int]](),
    )  # Tenant -> its first and last seq.
    for entry in _received_in(view, number, period):
        if place_of(entry) != due or number not in (None, entry.leaf.tenant):
            break
        yield format_line(proven(entry))
        due, leaf = due + 1, entry.leaf
        spans[leaf.tenant] = spans.get(leaf.tenant, (leaf.seq,))[0], leaf.seq
    if due != (place_of(after) if after else tenant.size if tenant else head.checkpoint.size):
        raise VerificationError(f"an entry of the period is missing from the database. {SEE_REPAIR}")
    later = Filter(view.end(), [Category.ERASURE], [number] if number else None, time=(period.stop, LATEST + 1))
    for erasure in view.find(later, rising=True):
        first, last = spans.get(erasure.leaf.tenant, (0, -1))
        if any(erased.seq[0] <= last and first <= erased.seq[1] for erased in parse_erases(erasure)):
            yield format_line(proven(erasure, ("reason", "by")))


def _neighbours(view: Snapshot, tenant: int | None, period: range) -> tuple[Entry | None, Entry | None]:
    """Return the last entry of the log or the tenant before the period, and the first after it."""
    if tenant is None:
        first, end = _first_from(view, period.start), _first_from(view, period.stop)
        return view.entry(first - 1) if first else None, view.entry(end) if end < view.end() else None
    before = None
    for entry in view.entries_of(tenant):
        if entry.leaf.received >= period.stop:
            return before, entry
        if entry.leaf.received < period.start:
            before = entry
    return before, None


def _sign_for_group(view: Snapshot, keys: Keyring, group: str) -> tuple[Head, Tenant, dict[str, Any]]:
    """Return the head, the group's tenant, and the signed statement of how many entries that has."""
    head, key, _ = open_for_signing(view, keys)
    checkpoint = head.checkpoint
    check_tenants(view, keys, checkpoint.size).check_not_damaged(group)  # So the count to be signed is current.
    tenant = find_group(view, keys, group)
    tree = checkpoint.origin, checkpoint.size, checkpoint.root
    statement = GroupStatement("tallystick/group/1", *tree, group, tenant.number, tenant.size)
    return head, tenant, sign_statement(statement, key)
