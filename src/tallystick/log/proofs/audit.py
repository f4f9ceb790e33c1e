"""Verifying the live log: all that an export would show, and that search and proofs tell the same story."""

import os
from array import array
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from operator import itemgetter
from typing import Any

from tallystick.errors import WAYS_ON, RolledBack, VerificationError, quoted
from tallystick.evidence import fastpath
from tallystick.evidence.cosignatures import WitnessKey
from tallystick.evidence.handovers import open_checkpoints
from tallystick.evidence.keys import PublicKey
from tallystick.evidence.merkle import Frontier
from tallystick.evidence.rules import CrossEntryRules, EntryFacts
from tallystick.evidence.verify import (
    Report,
    TrustedCheckpoint,
    check_entries,
    open_with_trusted,
    summarise,
    verify_log,
)
from tallystick.evidence.witnessed import verify_witnessed
from tallystick.log.proofs.prove import Prover, all_witnessed
from tallystick.log.search.index import index_records
from tallystick.log.state.head import check_mark, read_signed_head, suspecting_a_backup
from tallystick.log.state.keyring import Keyring
from tallystick.log.state.records import verify_records
from tallystick.log.state.rollback_guard import UNKNOWN, HighWaterMark
from tallystick.log.state.settings import verify_settings
from tallystick.log.state.tenants import with_mac
from tallystick.model.batches import chunks, in_batches
from tallystick.store.protocol import Snapshot, split_terms

_MODULUS = 1 << 63


def verify_live(
    view: Snapshot,
    keys: Keyring,
    key: PublicKey | None,
    kept: TrustedCheckpoint | None,
    witnesses: Sequence[WitnessKey],
) -> Report:
    """Audit the log. Its stored tree can then be trusted to link it to a note, and to the witnesses' checkpoints."""
    report = audit(view, keys, key, None if isinstance(kept, str) else kept)
    opened, earlier = open_with_trusted(read_signed_head(view), kept, key=key or keys.signing.public)
    checkpoint = opened.checkpoint
    Prover(view, checkpoint).prove_consistency(earlier)
    coverage = verify_witnessed(all_witnessed(view, keys, checkpoint), witnesses, opened, range(checkpoint.size))
    return replace(report, since=earlier, witnesses=coverage)


def audit(view: Snapshot, keys: Keyring, key: PublicKey | None, since: Mapping[str, Any] | None) -> Report:
    """Without `key`, this trusts the data folder's."""
    mark = keys.guard.read_mark()
    mark = None if mark == UNKNOWN else mark  # A backup is checked for what it is.
    view.verify_layout()
    try:
        return _audit(view, keys, key, since, mark)
    except RolledBack as error:
        raise VerificationError(f"{error.finding}: it was rolled back. {WAYS_ON}", error.size or None) from None


def _audit(
    view: Snapshot, keys: Keyring, key: PublicKey | None, since: Mapping[str, Any] | None, guard: HighWaterMark | None
) -> Report:
    keys.follow(view)
    signed = read_signed_head(view)
    with suspecting_a_backup(view, guard):
        opened = open_checkpoints(signed, since, key=key or keys.signing.public, name="the stored checkpoint")
    derived = _DerivedData(view)
    try:
        rules = verify_log(derived.entries(opened.checkpoint.size), opened)
    except VerificationError as error:
        # A root that does not match names no entry, but the stored tree remembers each leaf.
        if derived.changed_leaf is not None and (error.index is None or error.index > derived.changed_leaf):
            raise VerificationError(
                "its leaf was changed: the tree holds another hash for it", derived.changed_leaf
            ) from None
        raise
    derived.verify()
    _verify_tenants(view, keys, rules)
    verify_settings(view, keys)
    verify_records(view, keys)
    view.verify_indexes()
    check_mark(view, opened.checkpoint, guard)
    return summarise("log", rules, opened.checkpoint, opened.earlier)


class _DerivedData:
    """Compares nodes and filings with the entries as they pass.

    Findings wait until the entries have verified, since only then is it known which side is wrong.
    """

    def __init__(self, view: Snapshot) -> None:
        self.changed_leaf: int | None = None
        self._view = view
        self._fault: VerificationError | None = None
        # The index comes by term and the entries by position, so each entry's terms wait as a sum of
        # hashes. The prefix keeps these unpredictable, should Python's own hash seed be fixed.
        self._sums = array("q")
        self._prefix = os.urandom(16)

    def entries(self, size: int) -> Iterator[EntryFacts]:
        tree = Frontier()
        for rows in in_batches(self._view.indexed_entries(), lambda row: row[0].weight()):
            entries = [entry for entry, _, _ in rows]
            checked = fastpath.check_entries(entries, size, tree.size) or check_entries(entries, size, tree.size)
            for (_, *filed), facts, record in zip(rows, checked, index_records(entries), strict=True):
                yield facts
                self._check_nodes(facts.index, tree.append(facts.leaf_hash))
                if filed != [record.category, record.time]:
                    self._note("it is filed under the wrong time or kind, so searches would miss it", facts.index)
                self._sums.append(sum(map(hash, map(self._prefix.__add__, split_terms(record.terms)))) % _MODULUS)

    def _check_nodes(self, index: int, nodes: bytes) -> None:
        if self._view.nodes_of(index) == nodes:
            return
        for level, node in enumerate(chunks(nodes, 32)):
            if node != self._view.node(level, index >> level):
                self._note("a stored node of the tree over it was changed, so its proofs would fail", index)
                if level == 0 and self.changed_leaf is None:
                    self.changed_leaf = index

    def verify(self) -> None:
        if self._fault:
            raise self._fault
        if (stray := self._view.stray_nodes(len(self._sums))) is not None:
            raise VerificationError("the stored tree has nodes for it, but the log has no such entry", stray)
        sums = self._sums
        for term, postings in groupby(self._view.postings(), key=itemgetter(0)):
            hashed = hash(self._prefix + term.encode())
            for _, index in postings:
                if not 0 <= index < len(sums):
                    raise VerificationError("the search index lists it, but the log has no such entry", index)
                sums[index] = (sums[index] - hashed) % _MODULUS
        for index, remainder in enumerate(sums):
            if remainder:
                raise VerificationError(
                    "the search index does not hold exactly its words, so it is hidden or misfiled", index
                )

    def _note(self, reason: str, index: int) -> None:
        self._fault = self._fault or VerificationError(reason, index)


def _verify_tenants(view: Snapshot, keys: Keyring, rules: CrossEntryRules) -> None:
    sizes = {0: 0} | rules.tenant_sizes()

    def fault(number: int, what: str) -> VerificationError:
        first = next(view.entries_of(number), None)
        return VerificationError(f"the record of tenant {number} {what}", first.leaf.index if first else None)

    for tenant in view.tenants():
        group = rules.groups.get(tenant.number, tenant.group)
        if tenant != with_mac(tenant._replace(group=group, size=sizes.pop(tenant.number, -1)), keys):
            named = "" if group is None else f", so searches and exports of the group {quoted(group)} would be wrong"
            raise fault(tenant.number, "was altered" + named)
    if sizes:
        raise fault(min(sizes), "is missing, which hides its entries from their group")
