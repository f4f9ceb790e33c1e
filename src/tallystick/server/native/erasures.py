"""The operations that erase values and forget a person, or preview that."""

from collections.abc import Callable
from typing import Annotated

from msgspec import Meta
from starlette.responses import Response

from tallystick.errors import InputError
from tallystick.evidence.documents import Certificate
from tallystick.evidence.entries import Count, Hex16
from tallystick.http.bodies import reply
from tallystick.log.erasure.erase import Eraser
from tallystick.log.erasure.forget import Forgetter
from tallystick.log.erasure.person import MAX_LISTED, Person
from tallystick.log.erasure.redact import MAX_REASON
from tallystick.log.erasure.selectors import choose_selector
from tallystick.model import results
from tallystick.model.results import ErasurePending, Why, describe_erasure
from tallystick.server.native.models import Group, Model, StoredEvent, Text
from tallystick.server.native.operations import ADMINS, LOG, Call, operation
from tallystick.store.protocol import Snapshot

# How long a request waits for the erased values to be purged from disk. After that, a background job keeps trying.
_PURGE_SECONDS = 3

Remark = Annotated[str, Meta(min_length=1, max_length=MAX_REASON)]
Texts = Annotated[tuple[Text, ...], Meta(max_length=MAX_LISTED)]
SkipHeld = Annotated[bool, Meta(description="Erase what no legal hold covers, instead of refusing.")]
By = Annotated[Remark, Meta(description="Who erases. The record adds the credential or link.")]
DryRun = Annotated[bool, Meta(description="Only preview.")]


class NewErasure(Model):
    """A request to erase.

    Give exactly one of `actor`, `target`, `containing`, `event` and `before`, as for `tallystick erase`.
    """

    reason: Remark
    actor: Text | None = None
    target: Text | None = None
    target_type: (
        Annotated[
            Text,
            Meta(description="With `target` or `containing`: only this type."),
        ]
        | None
    ) = None
    containing: Text | None = None
    event: Text | None = None
    before: Text | None = None
    group: Group | None = None
    attributes: tuple[Text, ...] = ()
    in_keys: bool = False
    skip_held: SkipHeld = False
    by: By | None = None
    dry_run: DryRun = False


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
    identifiers: list[str]
    glued: dict[str, Count]
    damaged: list[int]
    cut_short: list[str]
    complete: bool


class NewForgetting(Model):
    """A request to forget a person, with the arguments of `tallystick forget`."""

    actor: Annotated[Text, Meta(description="The person's `actor.id`.")]
    reason: Remark
    as_target: Annotated[Texts, Meta(description="A target of one of these types with that id is the person.")] = ()
    also: Annotated[Texts, Meta(description="Identifiers that the log cannot know.")] = ()
    group: Group | None = None
    skip_held: SkipHeld = False
    by: By | None = None
    dry_run: DryRun = False


class Leftover(Model):
    """A text of the person's that stays in some values, with why, where, and up to three examples."""

    text: str
    why: Why
    count: Count
    by_group: dict[str, dict[str, Count]]
    examples: list[dict[str, str]]


class Forgetting(Erasure):
    """The report of forgetting a person, or its preview, as `tallystick forget --json` prints it."""

    by_group: dict[str, dict[str, Count]]
    left: list[Leftover]
    target_types: dict[str, Count]
    resumed: bool
    certificate: Certificate | None
    streams: list[str]


@operation("POST", LOG + "/erasures", ADMINS, {200: Erasure, 202: Erasure}, links=True, refusals=[404, 409])
async def erase(call: Call, body: NewErasure) -> Response:
    """Erase values for good, or preview that. 202 means that it is recorded, and the server will complete it."""
    selector = choose_selector(
        actor=body.actor,
        target=body.target,
        containing=body.containing,
        event=body.event,
        before=body.before,
        target_type=body.target_type,
        attributes=body.attributes,
        in_keys=body.in_keys,
    )
    handle, group, by = call.log.handle, call.group(body.group), _author(call, body.by)
    eraser = Eraser(handle, selector, group=group, reason=body.reason, by=by, skip_held=body.skip_held)
    if body.dry_run:
        return await _preview(call, eraser.preview)
    return await _carry_out(call, lambda: eraser.erase(wait=_PURGE_SECONDS, conditions=call.conditions))


@operation("POST", LOG + "/forget", ADMINS, {200: Forgetting, 202: Forgetting}, links=True, refusals=[404, 409])
async def forget(call: Call, body: NewForgetting) -> Response:
    """Forget a person for good, or preview that. After 202, repeat the request to get the certificate."""
    person = Person(body.actor, body.as_target, body.also, call.group(body.group))
    if call.grant.actor == person.id:
        raise InputError("this link is the person's own, and the record of who erases would keep their id")
    by = _author(call, body.by)
    hidden = {name for name, one in call.log.settings.streams.items() if call.grant.group not in (None, one.group)}
    forgetter = Forgetter(
        call.log.handle, person, reason=body.reason, by=by, skip_held=body.skip_held, hidden_streams=hidden
    )

    def work() -> results.Erasure:
        result = forgetter.forget(wait=_PURGE_SECONDS, conditions=call.conditions)
        forgetter.finish()
        return result

    return await (_preview(call, forgetter.preview) if body.dry_run else _carry_out(call, work))


def _author(call: Call, by: str | None) -> str:
    """Return who erases. A name that the caller supplied proves nothing, so this adds the link or credential."""
    first, *vouching = filter(None, (by, call.grant.name, call.grant.via))
    return f"{first} ({', '.join(vouching)})" if vouching else first


async def _preview(call: Call, work: Callable[[Snapshot], results.Erasure]) -> Response:
    preview = await call.log.search(call.grant, work)
    await call.log.record_read(call.grant, "search", group=call.grant.group)
    return reply(describe_erasure(preview, complete=False), 200)


async def _carry_out(call: Call, work: Callable[[], results.Erasure]) -> Response:
    # A client that times out sends the request again. Each copy would search the log, and keep one of the few threads.
    request = call.conditions.request_key(call.log.keys) or object()
    try:
        async with call.host.erasure_slots.take(request):
            erasure = await call.log.change(work)
    except ErasurePending as pending:
        return reply(describe_erasure(pending.erasure, complete=False), 202)
    return reply(describe_erasure(erasure, complete=True), 200)
