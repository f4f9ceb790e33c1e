"""Telling the entries that an erasure may touch from those that it must leave for a repair."""

from functools import cache, partial

from tallystick.errors import VerificationError
from tallystick.evidence.entries import Entry
from tallystick.evidence.merkle import Frontier
from tallystick.evidence.statements import Checkpoint
from tallystick.log.commit.writer import Writer
from tallystick.log.proofs.prove import Prover
from tallystick.log.state.head import open_head
from tallystick.log.state.keyring import Keyring
from tallystick.log.state.tenants import is_current
from tallystick.store.protocol import Filter, Snapshot


class Intact:
    """A test of whether an entry is as the log signed it, in a tenant that can take an erasure entry.

    Erasing any other could destroy the traces of an edit under the log's own signature. From now on, the snapshot's
    iterators pass over the entries that cannot be read.
    """

    def __init__(self, view: Snapshot, keys: Keyring) -> None:
        self.damaged = view.skip_damaged()  # Those entries, and the ones that fail the test.
        self._prover = Prover(view, open_head(view, keys).checkpoint)
        self.is_current = cache(partial(is_current, view, keys))

    def __call__(self, entry: Entry) -> bool:
        try:
            self._prover.prove_checked(entry)
            if not self.is_current(entry.leaf.tenant):
                raise VerificationError("the record of its tenant is damaged")
        except VerificationError as error:
            self.damaged[entry.leaf.index] = error.reason
            return False
        return True


def extends(writer: Writer, earlier: Checkpoint) -> bool:
    """Return whether the log still has the entries that it had then. After a restore, an index may be another's."""
    if writer.checkpoint.size <= earlier.size:
        return writer.checkpoint.root == earlier.root
    return Frontier.load(earlier.size, writer.transaction.node).root().hex() == earlier.root


def note_gaps(view: Snapshot) -> None:
    """Make the snapshot note each entry whose row is gone as damaged.

    No search finds such an entry, and a repair may bring it back. So no erasure is complete while there is one.
    """
    view.skip_damaged()
    if view.count(Filter(view.end())) < view.end():
        for _ in view.entries():
            pass
