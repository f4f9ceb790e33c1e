"""A page of the feed together with its evidence."""

from tallystick.evidence.entries import Entry
from tallystick.evidence.feeds import FeedEvidence
from tallystick.evidence.statements import GroupStatement, sign_statement
from tallystick.log.proofs.prove import Prover
from tallystick.log.search.feed import read_stretch
from tallystick.log.state.head import open_for_signing
from tallystick.log.state.keyring import Keyring
from tallystick.log.state.tenants import check_tenants, find_tenant
from tallystick.model.results import Feed
from tallystick.store.protocol import Snapshot


def prove_feed(
    view: Snapshot, keys: Keyring, after: int, *, group: str | None, limit: int, since: int | None
) -> tuple[Feed, FeedEvidence]:
    """Return what `read_feed` does, and its evidence. This signs, so it must be the snapshot's first read.

    The entries are not verified here, so that the reader can see an edit.
    """
    head, key, _ = open_for_signing(view, keys)
    checkpoint = head.checkpoint
    prover, statement, previous = Prover(view, checkpoint), None, None
    entries, feed = read_stretch(view, keys, after, group=group, limit=limit)
    if group is not None:
        check_tenants(view, keys, checkpoint.size).check_not_damaged(group)  # So the count to be signed is current.
        if tenant := find_tenant(view, keys, group):
            tree = checkpoint.origin, checkpoint.size, checkpoint.root
            statement = sign_statement(
                GroupStatement("tallystick/group/1", *tree, group, tenant.number, tenant.size), key
            )
            if first := entries[0].leaf.seq if entries else tenant.size:
                for place in view.places_of(tenant.number, first - 1, 1):
                    previous = prover.prove_unchecked(Entry(view.entry(place.index).leaf, None))
    proven = list(map(prover.prove_unchecked, entries))
    return feed, FeedEvidence(head.signed, prover.prove_consistency(since), proven, group, statement, previous)
