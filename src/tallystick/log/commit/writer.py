"""Extending the log inside one transaction: check the head, add entries, sign the new head."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import count

import msgspec

from tallystick.errors import VerificationError
from tallystick.evidence.entries import Kind, Leaf
from tallystick.evidence.handovers import KeyHistory
from tallystick.evidence.merkle import Frontier
from tallystick.evidence.statements import Checkpoint, sign_statement
from tallystick.log.commit.prepare import Prepared, prepare_events
from tallystick.log.search.index import CATEGORIES
from tallystick.log.state.handle import Handle
from tallystick.log.state.head import Signable, open_for_signing
from tallystick.log.state.keyring import Keyring
from tallystick.log.state.rollback_guard import HighWaterMark
from tallystick.log.state.settings import Settings, head_mac, put_settings, read_settings, verify_head_mac
from tallystick.log.state.tenants import all_tenants, find_tenant, with_mac
from tallystick.model.times import now
from tallystick.schemes import canonical_json
from tallystick.store.protocol import PACKED_TEXTS, Packed, Snapshot, Tenant, Transaction

# Entries wait in memory until they come to this many, or to about this many bytes.
BUFFER_ENTRIES = 2000
BUFFER_BYTES = 2 << 20


def open_for_writing(view: Snapshot, keys: Keyring, *, recovering: bool = False) -> tuple[Signable, Frontier, bytes]:
    """All that the next head builds on, checked: the checkpoint, the tree's right edge and the settings' digest."""
    signable = open_for_signing(view, keys, recovering=recovering)
    checkpoint = signable.head.checkpoint
    # The new root is built on these nodes alone, so nothing unsigned can get under the new signature.
    tree = Frontier.load(checkpoint.size, view.node)
    if tree.root().hex() != checkpoint.root or view.end() != checkpoint.size:
        raise VerificationError(
            "the stored tree does not match its signed checkpoint, so the log will not extend it; "
            "`tallystick verify` says where they differ"
        )
    return signable, tree, verify_head_mac(view, keys)


def start_log(transaction: Transaction, keys: Keyring) -> None:
    keys.guard.clear()
    transaction.put_tenants([with_mac(Tenant(0, None, 0), keys)])
    history = KeyHistory((keys.signing.public,))
    sign_head(transaction, keys, history, Frontier(), now(), put_settings(transaction, keys, Settings()))


@contextmanager
def extending(handle: Handle) -> Iterator["Writer"]:
    """Entries, tree and signed checkpoint commit together, or none of them does."""
    with handle.keys.guard.opened() as mark_file:
        with handle.store.writing() as transaction:
            writer = Writer(transaction, handle.keys)
            yield writer
            head = writer.finish()
        handle.keys.guard.advance(mark_file, head)


class Writer:
    def __init__(self, transaction: Transaction, keys: Keyring, *, recovering: bool = False) -> None:
        self._transaction, self.keys = transaction, keys
        signable, self._tree, self._settings_digest = open_for_writing(transaction, keys, recovering=recovering)
        self.checkpoint, _, self._history = signable.head
        self._signing, self._mark = signable.key, signable.mark
        self._settings: Settings | None = None
        self._received = max(now(), self.checkpoint.time)
        self._tenants: dict[int, Tenant] = {}
        self._sizes: dict[int, int] = {}  # Of the tenants that have grown.
        self._tenant_numbers: dict[str | None, int] = {}
        self._next_tenant: int | None = None  # Known once every record has been checked.
        self._buffer = Buffer(transaction, self._tree)

    @property
    def size(self) -> int:
        return self._tree.size

    @property
    def transaction(self) -> Transaction:
        """The transaction, with every entry added so far in it."""
        self._buffer.flush()
        return self._transaction

    @property
    def settings(self) -> Settings:
        if self._settings is None:
            self._settings = read_settings(self._transaction, self.keys)
        return self._settings

    def change_settings(self, settings: Settings, event: Mapping[str, str]) -> None:
        """The event records the change, and moves the head on, so that the old settings no longer fit it."""
        self._settings, self._settings_digest = settings, put_settings(self._transaction, self.keys, settings)
        self.add_event(event)

    def add_event(self, texts: Mapping[str, str]) -> Leaf:
        return self.add_prepared(prepare_events([texts]))[0]

    def add_prepared(self, events: Sequence[Prepared]) -> list[Leaf]:
        known = self._tenant_numbers.get
        return self._place("event", [known(new.group) or self._tenant_number(new.group) for new in events], events)

    def add(self, kind: Kind, tenant_number: int, texts: Mapping[str, str]) -> Leaf:
        return self._place(kind, [tenant_number], prepare_events([texts]))[0]

    def _place(self, kind: Kind, tenants: Sequence[int], prepared: Sequence[Prepared]) -> list[Leaf]:
        received, sizes, category = self._received, self._sizes, CATEGORIES[kind]
        leaves: list[Leaf] = []
        entries: list[Packed] = []
        for index, tenant, new in zip(count(self.size), tenants, prepared, strict=False):
            seq = sizes.get(tenant) or self._tenant(tenant).size
            sizes[tenant] = seq + 1
            time = received if new.created is None else new.created
            leaves.append(Leaf(1, index, new.id.hex(), kind, received, tenant, seq, new.item.hex()))
            entries.append(
                (index, new.id, kind, received, tenant, seq, new.item, category, time, new.salts, new.texts, new.terms)
            )
        self._buffer.add(entries, map(Leaf.hash, leaves))
        return leaves

    def forget_group(self, tenant_number: int) -> None:
        self._tenants[tenant_number] = self._tenant(tenant_number)._replace(group=None)

    def hand_over(self, successor: Keyring) -> None:
        """Add the `key` entry. The successor signs this commit's head."""
        new = successor.signing
        self._history = self._history.handed_over(self._signing, new, self.size, self._tree.root().hex())
        self.keys = successor
        self.add("key", 0, {"key": str(new.public), "handover": self._history.texts[-1]})

    def finish(self) -> HighWaterMark:
        if self.size > self.checkpoint.size:
            self._buffer.flush()
            self._transaction.put_tenants(
                with_mac(Tenant(number, tenant.group, self._sizes.get(number, tenant.size)), self.keys)
                for number, tenant in self._tenants.items()
            )
            sign_head(self._transaction, self.keys, self._history, self._tree, self._received, self._settings_digest)
        if self._mark is None or self._mark.settings_digest != self._settings_digest:
            self.keys.guard.keep_settings(msgspec.json.encode(self.settings))
        return HighWaterMark(self.size, self._tree.root().hex(), self._settings_digest)

    def _tenant(self, number: int) -> Tenant:
        tenant = self._tenants.get(number) or find_tenant(self._transaction, self.keys, number)
        if tenant is None:
            raise VerificationError(f"the record of tenant {number} is missing")
        self._tenants[number] = tenant
        return tenant

    def _tenant_number(self, group: str | None) -> int:
        if group is None:
            return 0
        if self._next_tenant is None:
            if tenant := find_tenant(self._transaction, self.keys, group):
                self._tenants.setdefault(tenant.number, tenant)
                self._tenant_numbers[group] = tenant.number
            else:
                # A deleted record must not make a group look new: its history would be split for good.
                tenants = all_tenants(self._transaction, self.keys, self.checkpoint.size)
                self._tenant_numbers |= {tenant.group: tenant.number for tenant in tenants if tenant.group}
                self._next_tenant = 1 + max((tenant.number for tenant in tenants), default=0)
        if group not in self._tenant_numbers and self._next_tenant is not None:
            self._tenants[self._next_tenant] = Tenant(self._next_tenant, group, 0)
            self._tenant_numbers[group] = self._next_tenant
            self._next_tenant += 1
        return self._tenant_numbers[group]


class Buffer:
    def __init__(self, transaction: Transaction, tree: Frontier) -> None:
        self._transaction, self._tree = transaction, tree
        self._entries: list[Packed] = []
        self._nodes: list[bytes] = []
        self._bytes = 0

    def add(self, entries: Sequence[Packed], leaf_hashes: Iterable[bytes]) -> None:
        self._entries += entries
        self._nodes += map(self._tree.append, leaf_hashes)
        self._bytes += sum([len(entry[PACKED_TEXTS] or "") for entry in entries])
        if self._bytes >= BUFFER_BYTES or len(self._entries) >= BUFFER_ENTRIES:
            self.flush()

    def flush(self) -> None:
        if self._entries:
            self._transaction.add(self._entries, self._nodes)
            self._entries, self._nodes, self._bytes = [], [], 0


def sign_head(
    transaction: Transaction, keys: Keyring, history: KeyHistory, tree: Frontier, time: int, settings_digest: bytes
) -> None:
    checkpoint = Checkpoint("tallystick/checkpoint/1", keys.signing.public.origin, tree.size, tree.root().hex(), time)
    head = canonical_json.encode(history.attach(sign_statement(checkpoint, keys.signing)))
    transaction.set_head(head, head_mac(keys, head, settings_digest))
