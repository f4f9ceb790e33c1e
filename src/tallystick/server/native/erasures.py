"""Erasing."""

from typing import Annotated

from msgspec import Meta
from starlette.responses import Response

from tallystick.errors import NotFound
from tallystick.evidence.entries import Count, Hex16
from tallystick.log.erasing import MAX_REASON, Eraser
from tallystick.log.erasure_report import ErasurePending, Tally
from tallystick.log.selectors import choose_selector
from tallystick.log.tenants import find_tenant
from tallystick.server.native.endpoint import json_response
from tallystick.server.native.models import Group, Model, StoredEvent, Text
from tallystick.server.native.operations import ADMINS, LOG, Call, operation

# After that the server goes on trying in the background.
_PURGE_SECONDS = 3

Remark = Annotated[str, Meta(min_length=1, max_length=MAX_REASON)]


class NewErasure(Model):
    """Exactly one of `actor`, `target`, `containing`, `event` and `before`, as for `tallystick erase`."""

    reason: Remark
    actor: Text | None = None
    target: Text | None = None
    containing: Text | None = None
    event: Text | None = None
    before: Text | None = None
    group: Group | None = None
    attributes: tuple[Text, ...] = ()
    in_keys: bool = False
    skip_held: Annotated[bool, Meta(description="Erase what no legal hold covers, instead of refusing.")] = False
    by: Annotated[Remark, Meta(description="Who erases. The record adds the credential or link.")] | None = None
    dry_run: Annotated[bool, Meta(description="Only preview.")] = False


class Erasure(Model):
    """As `tallystick erase --json` prints it. `complete` says that no copy is left in the database's files."""

    events: Count
    dropped: Count
    values: dict[str, Count]
    groups_forgotten: Count
    saved: Count
    entries: list[Hex16]
    examples: list[StoredEvent]
    mentions: dict[str, dict[str, Count]]
    stranded: dict[str, Count]
    keys: list[str]
    held: dict[str, Count]
    complete: bool


@operation("POST", LOG + "/erasures", ADMINS, {200: Erasure, 202: Erasure}, links=True, refusals=[404, 409])
async def erase(call: Call, body: NewErasure) -> Response:
    """Erase values for good, or preview that. 202: it is recorded, but a reader still keeps copies on disk."""
    selector = choose_selector(
        actor=body.actor,
        target=body.target,
        containing=body.containing,
        event=body.event,
        before=body.before,
        attributes=body.attributes,
        in_keys=body.in_keys,
    )
    first, *vouching = filter(None, (body.by, call.grant.name, call.grant.via))
    by = f"{first} ({', '.join(vouching)})" if vouching else first
    store, keys, group = call.log.store, call.log.keys, call.group(body.group)
    eraser = Eraser(store, keys, selector, group=group, reason=body.reason, by=by, skip_held=body.skip_held)
    if body.dry_run:
        preview = await call.log.search(call.grant, eraser.preview)
        return json_response(preview._to_dict(complete=False), 200)
    try:
        erasure = await call.log.change(lambda: eraser.erase(wait=_PURGE_SECONDS, ticket=call.ticket))
    except ErasurePending as pending:
        return _answer(pending.erasure._to_dict(complete=False))
    except NotFound:
        if (recalled := await call.log.change(lambda: _recall_forgetting(call))) is None:
            raise
        return _answer(recalled)
    return _answer(erasure._to_dict(complete=True))


def _answer(erasure: dict[str, object]) -> Response:
    return json_response(erasure, 200 if erasure["complete"] else 202)


def _recall_forgetting(call: Call) -> dict[str, object] | None:
    """A retry finds no group if its first attempt made the log forget that group."""
    store, keys, tally = call.log.store, call.log.keys, Tally()
    if (key := call.ticket.request_key(keys)) is None:
        return None
    with store.reading() as view:
        first, size = view.requests([key]).get(key, (0, 0))
        leaves = [view.entry(index).leaf for index in range(first, first + size)]
        tenants = [find_tenant(view, keys, leaf.tenant) for leaf in leaves if leaf.kind == "erasure" and leaf.tenant]
    if not any(tenant and tenant.group is None for tenant in tenants):
        return None
    tally.entries += [leaf.id for leaf in leaves]
    return tally.result()._to_dict(complete=store.purge(_PURGE_SECONDS))
