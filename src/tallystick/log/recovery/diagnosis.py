"""The first step of a repair: choosing the signed tree to go back to, and finding out what can be had of it."""

from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from tallystick.errors import DatabaseDamaged, InputError, RolledBack, StorageError, VerificationError
from tallystick.evidence.handovers import KeyHistory, chain_of, open_checkpoints
from tallystick.log.folder import Location, open_log
from tallystick.log.proofs.audit import audit_listing_damage, real_mark
from tallystick.log.recovery.copies import decoded_head, reading_copy
from tallystick.log.recovery.salvage import Salvage, Spool
from tallystick.log.state.keyring import Keyring
from tallystick.log.state.rollback_guard import UNKNOWN
from tallystick.store.remains import Remains


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What the operator asks of a repair."""

    by: str
    copies: Sequence[Path] = ()
    drop_unrecoverable: bool = False
    new_origin: str | None = None
    # The operator asserts that no entry is missing. This counts only if the high-water mark cannot tell.
    nothing_is_missing: bool = False


@dataclass
class Outlook:
    """What a repair does to the entries, which are given by index. It rebuilds all that derives from them too."""

    size: int
    put_back: list[int]  # These become again what the log signed, less what was erased since.
    lost_values: list[int]  # No source has all of their values.
    lost_entries: list[int]  # No source has even their leaves.
    missing: int | None  # How many later entries the log has signed, or None if nobody knows.
    unsigned_rows: int  # How many rows no signature covers.
    warnings: list[str] = field(default_factory=list)
    key: str = ""  # The public key that signs afterwards, once the repair is done.

    @property
    def drops(self) -> bool:
        return bool(self.lost_values or self.lost_entries or self.unsigned_rows)

    @property
    def breaks(self) -> bool:
        """Whether the signed tree cannot be made again, so that its origin cannot go on."""
        return bool(self.lost_entries) or self.missing != 0


class SignedTree(NamedTuple):
    """A tree that the log has signed. The high-water mark gives neither a time nor a key history."""

    size: int
    root: str
    time: int = 0
    history: KeyHistory | None = None


def find_damage(location: Location, name: str) -> VerificationError | None:
    """Verify the log, and return the failure, or None if it is sound."""
    try:
        handle = open_log(location, name, create=False)
        with closing(handle.store), handle.store.reading() as view:
            audit_listing_damage(view, handle.keys, None, None, real_mark(handle.keys.guard))
            if handle.keys.guard.read_mark() == UNKNOWN:
                raise InputError("the database is a sound backup, which `tallystick restore` makes safe to write to")
    except VerificationError as error:
        return error
    except (DatabaseDamaged, RolledBack) as error:
        return VerificationError(str(error))
    return None


class Diagnosis:
    """The largest signed tree of which anything can be traced, with the best version of each of its entries."""

    def __init__(self, remains: Remains, keys: Keyring, plan: Plan, spool: Spool, folder: Path, name: str) -> None:
        self._pairs, self.mark = keys.source.read(), keys.guard.read_mark()
        self.own = self._open(decoded_head(remains.signed))  # None if the database's own checkpoint is damaged.
        marked = SignedTree(*self.mark[:2]) if self.mark and self.mark != UNKNOWN else None
        known = [self.own]
        for path in plan.copies:
            with reading_copy(path, name, folder) as copy:
                known.append(self._open(copy.signed))
        distinct = {tree[:2]: tree for tree in (marked, *known) if tree}  # A checkpoint says more than the mark.
        trees = sorted(distinct.values(), key=lambda tree: tree.size, reverse=True)
        for tree in trees:
            self.tree, self.salvage = tree, Salvage(remains, tree.size, bytes.fromhex(tree.root), spool)
            for path in plan.copies:
                with reading_copy(path, name, folder) as copy:
                    self.salvage.take_copy(copy.entries)
            if self.salvage.has_any:
                break
        else:
            raise StorageError(
                "nothing in the database can be traced to a checkpoint that the log signed. Give a backup or an "
                "export with --from"
            )
        missing = self._missing([tree for tree in (self.own, marked, trees[0]) if tree], plan)
        salvage = self.salvage
        salvage.settle(is_whole=missing == 0)
        self.outlook = Outlook(
            salvage.size, salvage.put_back, salvage.lost_values, salvage.lost_leaves, missing, salvage.foreign
        )

    def history(self) -> KeyHistory:
        """Return the log's keys up to the tree: as its checkpoint carries them, or else as its entries record them."""
        if self.tree.history:
            return self.tree.history
        key = self._pairs[0].signing.public
        handovers = [texts for texts in self.salvage.key_entries() if texts["key"].partition("+")[0] == key.origin]
        return chain_of(tuple(texts["handover"] for texts in handovers)) if handovers else KeyHistory((key,))

    def _open(self, signed: Any) -> SignedTree | None:
        for pair in reversed(self._pairs):
            with suppress(VerificationError, InputError):
                checkpoint, _, history = open_checkpoints(signed, key=pair.signing.public)
                return SignedTree(checkpoint.size, checkpoint.root, checkpoint.time, history)
        return None

    def _missing(self, others: list[SignedTree], plan: Plan) -> int | None:
        """Return how many entries the log has signed beyond the tree, or None if that is not known."""
        if (beyond := max(tree.size for tree in others) - self.tree.size) > 0:
            return None if self.mark == UNKNOWN else beyond
        if any(self.salvage.contradicts(tree.size, bytes.fromhex(tree.root)) for tree in others):
            return None
        # The mark may lag. So without the database's own checkpoint, rows beyond the tree may be signed entries.
        is_sure = self.mark != UNKNOWN and (self.own or (self.mark and not self.salvage.foreign))
        return 0 if is_sure or plan.nothing_is_missing else None
