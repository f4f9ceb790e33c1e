"""The operation that erases values, or previews an erasure."""

from typing import Annotated

from msgspec import Meta
from starlette.responses import Response

from tallystick.evidence.entries import Count, Hex16
from tallystick.log.erasure.erase import Eraser
from tallystick.log.erasure.redact import MAX_REASON
from tallystick.log.erasure.selectors import choose_selector
from tallystick.model.results import ErasurePending, describe_erasure
from tallystick.server.native.endpoint import json_response
from tallystick.server.native.models import Group, Model, StoredEvent, Text
from tallystick.server.native.operations import ADMINS, LOG, Call, operation

# How long a request waits for the erased values to be purged from disk. After that, a background job keeps trying.
_PURGE_SECONDS = 3

Remark = Annotated[str, Meta(min_length=1, max_length=MAX_REASON)]


class NewErasure(Model):
    """A request to erase.

    Give exactly one of `actor`, `target`, `containing`, `event` and `before`, as for `tallystick erase`.
    """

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
    """The report of an erasure or a preview, as `tallystick erase --json` prints it.

    `complete` says that no copy of the erased values is left in the database's files.
    """

    events: Count
    dropped: Count
    values: dict[str, Count]
    groups_forgotten: Count
    saved: Count
    entry_ids: list[Hex16]
    examples: list[StoredEvent]
    mentions: dict[str, dict[str, Count]]
    stranded: dict[str, Count]
    in_keys: list[str]
    held: dict[str, Count]
    complete: bool


@operation("POST", LOG + "/erasures", ADMINS, {200: Erasure, 202: Erasure}, links=True, refusals=[404, 409])
async def erase(call: Call, body: NewErasure) -> Response:
    """Erase values for good, or preview that. 202 means that it is recorded, but a reader keeps copies on disk."""
    selector = choose_selector(
        actor=body.actor,
        target=body.target,
        containing=body.containing,
        event=body.event,
        before=body.before,
        attributes=body.attributes,
        in_keys=body.in_keys,
    )
    # A name that the caller supplied proves nothing, so the record adds the link or credential behind it.
    first, *vouching = filter(None, (body.by, call.grant.name, call.grant.via))
    by = f"{first} ({', '.join(vouching)})" if vouching else first
    handle, group = call.log.handle, call.group(body.group)
    eraser = Eraser(handle, selector, group=group, reason=body.reason, by=by, skip_held=body.skip_held)
    if body.dry_run:
        preview = await call.log.search(call.grant, eraser.preview)
        return json_response(describe_erasure(preview, complete=False), 200)
    try:
        erasure = await call.log.change(lambda: eraser.erase(wait=_PURGE_SECONDS, conditions=call.conditions))
    except ErasurePending as pending:
        return json_response(describe_erasure(pending.erasure, complete=False), 202)
    return json_response(describe_erasure(erasure, complete=True), 200)
