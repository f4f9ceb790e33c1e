"""The operations that return checkpoints and proofs."""

from typing import Annotated

import msgspec
from msgspec import Meta

from tallystick.errors import InputError, NotFound
from tallystick.evidence import merkle
from tallystick.evidence.documents import Consistency, Proof, to_hex
from tallystick.evidence.entries import Count
from tallystick.log.proofs.prove import find_entry, prove_entries
from tallystick.log.search.planner import within_group
from tallystick.log.state.head import open_head
from tallystick.server.native.models import Model, SignedCheckpoint, Since, Text
from tallystick.server.native.operations import ANYONE, LOG, READERS, Call, operation
from tallystick.store.protocol import Snapshot


class ProofQuery(Model):
    """The query parameters of an event's proof."""

    reveal: Annotated[list[Text], Meta(description="Show only these attributes; `NAME.*` is all below it.")] | None = (
        None
    )
    since: Since | None = None


class ConsistencyQuery(Model):
    """The two tree sizes of a consistency proof."""

    old: Count = msgspec.field(name="from")
    new: Count = msgspec.field(name="to")


@operation("GET", LOG + "/checkpoint", ANYONE, {200: SignedCheckpoint}, links=True)
async def get_checkpoint(call: Call) -> SignedCheckpoint:
    """Get the latest signed checkpoint."""
    return await call.log.look_up(lambda view: open_head(view, call.log.keys).signed)


@operation("GET", LOG + "/events/{id}/proof", READERS, {200: Proof}, links=True, refusals=[404])
async def prove_event(call: Call, query: ProofQuery) -> Proof:
    """Get the proof that one event is in the log, in the form that `tallystick verify` reads."""

    def read(view: Snapshot) -> Proof:
        entry = find_entry(view, call.request.path_params["id"], within_group(view, call.log.keys, call.grant.group))
        return next(prove_entries(view, call.log.keys, [entry], query.reveal, query.since))

    proof = await call.log.look_up(read)
    await call.log.record_read(call.grant, "view", proof.leaf.id, group=call.grant.group)
    return proof


@operation("GET", LOG + "/consistency", ANYONE, {200: Consistency}, links=True, refusals=[404])
async def prove_consistency(call: Call, query: ConsistencyQuery) -> Consistency:
    """Get the RFC 6962 consistency proof that the tree of size `from` is the start of the tree of size `to`."""

    def read(view: Snapshot) -> Consistency:
        old, new, size = query.old, query.new, open_head(view, call.log.keys).checkpoint.size
        if max(old, new) > size:
            raise NotFound(f"the log has only {size} entries")
        if old > new:
            raise InputError("'from' is larger than 'to'")
        return Consistency(old, to_hex(merkle.prove_consistency(old, new, view.node) if old else []))

    return await call.log.look_up(read)
