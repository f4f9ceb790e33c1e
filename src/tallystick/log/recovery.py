"""The two ways on for a log whose database is from a backup: catching up, or a new origin. Both are one commit."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import IO, Any

import msgspec

from tallystick.errors import InputError, StorageError, VerificationError
from tallystick.evidence.documents import DocumentReader, ExportHeader, parse_header
from tallystick.evidence.entries import Entry
from tallystick.evidence.erasures import ErasedRange
from tallystick.evidence.handovers import KeyHistory, Opened, open_checkpoints
from tallystick.evidence.inspection import inspect
from tallystick.evidence.keys import PublicKey, check_origin
from tallystick.evidence.ledger import Ledger
from tallystick.evidence.merkle import Frontier
from tallystick.evidence.verification import verify_log
from tallystick.log.blanking import Loss, blank, record_erasure
from tallystick.log.catching_up import CatchUp
from tallystick.log.head import RolledBack, check_remembered, read_signed_head
from tallystick.log.key_files import KeyPair
from tallystick.log.keyring import Keyring
from tallystick.log.memory import UNKNOWN, PastErasure, Remembered
from tallystick.log.own_events import own_event
from tallystick.log.records import drop_records
from tallystick.log.rotation import discard_retired
from tallystick.log.selectors import erasable
from tallystick.log.settings import Settings, open_settings, put_settings, verify_settings
from tallystick.log.tenants import all_tenants, seal
from tallystick.log.writer import Writer, sign_head
from tallystick.store.protocol import Store, Tenant, Transaction


@dataclass(frozen=True, kw_only=True)
class Plan:
    by: str
    restored: bool = False  # The database was just put in place, which is recorded even if nothing is missing.
    export: IO[bytes] | None = None  # A later full export.
    new_origin: str | None = None
    nothing_is_missing: bool = False  # The operator's word, which counts only where the folder remembers no head.
    key: PublicKey | None = None  # Vouches for a database that none of the folder's keys does.


@dataclass
class Recovered:
    key: str = ""
    brought_back: int = 0
    lost: int | None = 0  # None if nobody knows.
    erased_again: int = 0
    warnings: list[str] = field(default_factory=list)


def recover(store: Store, keys: Keyring, plan: Plan) -> Recovered:
    with store.writing() as transaction:
        recovery = _Recovery(transaction, keys, plan)
        signer, head = recovery.run()
    keys.memory.replace(head)
    discard_retired(store, signer)
    recovery.result.key = str(signer.signing.public)
    return recovery.result


class _Recovery:
    def __init__(self, transaction: Transaction, keys: Keyring, plan: Plan) -> None:
        self._transaction, self._source, self._memory, self._plan = transaction, keys.source, keys.memory, plan
        self._pairs, self._remembered = keys.source.read(), keys.memory.recall() or UNKNOWN
        self._size, self._catch_up = transaction.end(), CatchUp(transaction)
        self._journal = list(keys.memory.erasures())
        self.result = Recovered()

    def run(self) -> tuple[Keyring, Remembered]:
        transaction = self._transaction
        transaction.verify_layout()
        stored = self._stored_state()
        opened, ledger = self._verify_and_catch_up()
        checkpoint, tree = opened.checkpoint, Frontier.load(opened.checkpoint.size, transaction.node)
        if tree.root().hex() != checkpoint.root:
            raise VerificationError("the database's stored tree does not match its signed checkpoint")
        is_whole = self._check_whole(opened)
        if is_whole and not (
            self._plan.restored or self._plan.new_origin or self.result.brought_back or self._is_unknown
        ):
            raise InputError("the log is not behind, so there is nothing to restore")
        keys, history = self._choose_key(opened.history)

        journal = self._journal
        lost = [erasure for erasure in journal if erasure.index >= checkpoint.size]
        since_backup = [*self._catch_up.erasures, *(erasure for erasure in journal if erasure.index >= self._size)]
        self._rebuild_tenants(keys, ledger, stored, since_backup)
        self._keep_records(keys, stored, since_backup)
        digest = put_settings(transaction, keys, self._choose_settings(keys, stored, is_whole))
        sign_head(transaction, keys, history, tree, checkpoint.time, digest)

        writer = Writer(transaction, keys, recovering=True)
        self._record(writer, opened)
        # The log's new entries will take the places of the lost ones, so the journal must no longer name those.
        kept = [erasure for erasure in journal if erasure.index < self._size]
        sizes = ledger.tenant_sizes()
        lost = [_within(erasure, checkpoint.size, sizes.get(erasure.tenant, 0)) for erasure in lost]
        losses = list(_losses(transaction, lost))
        self._memory.keep_erasures([*kept, *self._catch_up.erasures, *lost])
        self._erase_again(writer, losses, lost)
        return keys, writer.finish()

    @property
    def _is_unknown(self) -> bool:
        return self._remembered == UNKNOWN

    def _stored_state(self) -> tuple[Keyring, Settings] | None:
        """The keys that sealed the database, and its settings. None if that secret is gone."""
        for pair in self._pairs:
            keys = Keyring(self._source, self._memory, pair)
            with suppress(VerificationError):
                return keys, verify_settings(self._transaction, keys)
        return None

    def _verify_and_catch_up(self) -> tuple[Opened, Ledger]:
        stored = read_signed_head(self._transaction)
        if self._plan.export is None:
            opened = self._open(stored, None)
            return opened, verify_log(map(inspect, self._transaction.entries()), opened)
        reader = DocumentReader(self._plan.export)
        header = parse_header(reader.first())
        if not isinstance(header, ExportHeader):
            raise InputError("only a full export can bring entries back, and this is a group's export or a proof")
        opened = self._open(header.checkpoint, stored)
        if opened.checkpoint.size < self._size:
            raise InputError(f"the export has {opened.checkpoint.size} entries, and the database already {self._size}")
        ledger = verify_log(map(inspect, self._catch_up.storing(reader.rest(Entry, indexed=True))), opened)
        self.result.brought_back = opened.checkpoint.size - self._size
        self.result.erased_again = self._catch_up.erased_again
        return opened, ledger

    def _open(self, signed: Any, earlier: Any) -> Opened:
        if self._plan.key:
            return open_checkpoints(signed, earlier, key=self._plan.key)
        for pair in self._pairs[:0:-1]:
            with suppress(VerificationError):
                return open_checkpoints(signed, earlier, key=pair.signing.public)
        try:
            return open_checkpoints(signed, earlier, key=self._pairs[0].signing.public)
        except VerificationError as error:
            hint = "If the key was rotated or lost since, give the public key of that time with --key"
            raise VerificationError(f"{error}. {hint}") from None

    def _check_whole(self, opened: Opened) -> bool:
        if self._is_unknown and self._plan.nothing_is_missing:
            return True
        try:
            check_remembered(self._transaction, opened.checkpoint, self._remembered)
        except RolledBack as error:
            if self._plan.new_origin is None:
                if self._plan.export is None:
                    raise
                raise RolledBack(f"with the export, {error.finding}", error.size) from None
            if opened.checkpoint.size >= self._remembered.size:  # A fork, of which the memory says nothing.
                self._remembered, self._journal = UNKNOWN, []
            self.result.lost = None if self._is_unknown else self._remembered.size - error.size
            return False
        return True

    def _choose_key(self, history: KeyHistory) -> tuple[Keyring, KeyHistory]:
        origin, new_origin = history.keys[0].origin, self._plan.new_origin
        if not any(pair.signing.public.origin in (origin, new_origin) for pair in self._pairs):
            raise StorageError(
                f"the database is of the origin {origin}, and this folder's log is not; use a new folder"
            )
        if new_origin is None:
            pair = next((pair for pair in self._pairs if pair.signing.public == history.keys[-1]), None)
            if pair is None:
                raise StorageError(f"the log signs with {history.keys[-1]}; install that key, or use --new-origin")
            return Keyring(self._source, self._memory, pair), history
        check_origin(new_origin)
        if new_origin == origin:
            raise InputError(f"the new origin must differ from the old one, {origin}")
        pair = next((pair for pair in self._pairs if pair.signing.public.origin == new_origin), None)
        if pair is None:
            if self._source.given is not None:
                raise InputError("a new origin takes a new key: put the present one in the data folder for this")
            pair = KeyPair.generate(new_origin, self._pairs[0].secret)
            self._source.write([*self._pairs, pair])
        return Keyring(self._source, self._memory, pair), KeyHistory((pair.signing.public,))

    def _rebuild_tenants(
        self, keys: Keyring, ledger: Ledger, stored: tuple[Keyring, Settings] | None, erasures: Sequence[PastErasure]
    ) -> None:
        """A group's id is what its events show, or else, as when all are dropped, what the backup had sealed."""
        sealed = all_tenants(self._transaction, stored[0], self._size) if stored else []
        forgotten = {erasure.tenant for erasure in erasures if erasure.forgot_group}
        known = {tenant.number: tenant.group for tenant in sealed if tenant.number not in forgotten}
        groups = {number: group for number, group in known.items() if group not in ledger.groups.values()}
        for tenant in list(self._transaction.tenants()):  # A forgotten group's id may since be another tenant's.
            self._transaction.put_tenant(tenant._replace(group=None))
        for number, size in ({0: 0} | ledger.tenant_sizes()).items():
            self._transaction.put_tenant(
                seal(Tenant(number, ledger.groups.get(number, groups.get(number)), size), keys)
            )

    def _keep_records(
        self, keys: Keyring, stored: tuple[Keyring, Settings] | None, erasures: Sequence[PastErasure]
    ) -> None:
        if stored is None or stored[0].pair.secret != keys.pair.secret:
            dropped = drop_records(self._transaction, of_the_log=True)
        else:  # Which text was erased is not known, so none of the groups' can stay.
            by_text = any(not erasure.ranges or any(r.attributes for r in erasure.ranges) for erasure in erasures)
            dropped = drop_records(self._transaction, of_the_log=False) if by_text else 0
        if dropped:
            self.result.warnings.append(f"{dropped} saved searches, exports or templates had to be deleted.")
        if dropped or self._catch_up.erasures:
            self._transaction.finish_erasing()

    def _choose_settings(self, keys: Keyring, stored: tuple[Keyring, Settings] | None, is_whole: bool) -> Settings:
        changed_at, remembered = self._catch_up.settings_changed_at, self._remembered
        copy = open_settings(self._memory.settings(), remembered.settings_digest, keys)
        if copy is not None and changed_at < remembered.size:
            return copy
        if stored and stored[0].pair.secret == keys.pair.secret and is_whole and changed_at < 0:
            return stored[1]
        self.result.warnings.append(
            "Credentials, holds or retention may have changed since the backup. So all credentials are revoked and "
            "all retention periods cleared; check `tallystick hold list` before you set them again."
        )
        return Settings(holds=stored[1].holds if stored else {})

    def _record(self, writer: Writer, opened: Opened) -> None:
        facts = {"from_backup": str(self._size), "from_export": str(self.result.brought_back)}
        if self._plan.new_origin is not None:
            facts |= {"old_key": str(opened.history.keys[-1]), "old_root": opened.checkpoint.root}
            facts["lost"] = "unknown" if self.result.lost is None else str(self.result.lost)
            if self.result.lost:
                facts |= {"lost_size": str(self._remembered.size), "lost_root": self._remembered.root}
        action = "restore" if self._plan.new_origin is None else "break"
        writer.change_settings(writer.settings, own_event(action, "u", by=self._plan.by, **facts))

    def _erase_again(self, writer: Writer, losses: Sequence[Loss], lost: Sequence[PastErasure]) -> None:
        ranges, view = blank(writer, losses), writer.transaction
        self.result.erased_again += len(losses)
        forgotten = {
            erasure.tenant
            for erasure in lost
            if erasure.forgot_group and (tenant := view.tenant(erasure.tenant)) and tenant.group
        }
        record = {"reason": "erased before, in an entry that a restore lost", "by": self._plan.by}
        record_erasure(writer, ranges, forgotten, record)
        if self.result.lost is None:
            self.result.warnings.append("Later erasures are not known in this folder. Repeat them from your records.")


def _within(erasure: PastErasure, index: int, size: int) -> PastErasure:
    """As far as it is about a tenant's first `size` entries."""
    ranges = [ErasedRange(r.attributes, (r.seq[0], min(r.seq[1], size - 1))) for r in erasure.ranges if r.seq[0] < size]
    return msgspec.structs.replace(erasure, index=index, ranges=ranges, forgot_group=erasure.forgot_group and size > 0)


def _losses(transaction: Transaction, erasures: Sequence[PastErasure]) -> Iterator[Loss]:
    for tenant in sorted({erasure.tenant for erasure in erasures}):
        doomed: dict[int, set[str] | None] = {}
        for erased in (r for erasure in erasures if erasure.tenant == tenant for r in erasure.ranges):
            for seq in range(erased.seq[0], erased.seq[1] + 1):
                names = doomed.get(seq, set())
                doomed[seq] = None if erased.attributes is None or names is None else names.union(erased.attributes)
        for entry in transaction.entries_of(tenant) if doomed else ():
            names = doomed.get(entry.leaf.seq, set())
            if names is None and entry.values is not None and entry.leaf.kind == "event":
                yield entry, None
            elif names and (left := tuple(sorted(names.intersection(erasable(entry))))):
                yield entry, left
