"""The operations that stream an export, and that make a presigned URL for one."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from typing import Annotated, Literal
from urllib.parse import quote, urlencode

from msgspec import Meta, field
from starlette.responses import Response

from tallystick.errors import InputError
from tallystick.log.admin.credentials import signing_secret
from tallystick.log.proofs.export import export_lines
from tallystick.log.proofs.spreadsheet import export_csv
from tallystick.log.search.planner import plan
from tallystick.log.state.tenants import find_group
from tallystick.model.times import format_datetime, parse_period
from tallystick.schemes.escher import Credentials, presign
from tallystick.server.native.endpoint import ESCHER, MAX_URL_SECONDS
from tallystick.server.native.events import Query
from tallystick.server.native.models import ExpiringUrl, Group, Model, Since
from tallystick.server.native.operations import LOG, READERS, Call, operation
from tallystick.server.streaming import MEDIA_TYPES
from tallystick.store.protocol import Snapshot

_Moment = Annotated[
    str, Meta(max_length=40, description="An ISO 8601 date or time of receipt. `until` is not included.")
]


class ExportQuery(Model):
    """The query parameters of an export."""

    format: Literal["jsonl", "csv"] = "jsonl"
    group: Group | None = None
    since: Since | None = None
    q: Annotated[Query, Meta(description="For CSV: only what matches, newest first.")] | None = None
    start: _Moment | None = field(default=None, name="from")
    until: _Moment | None = None


class NewExportLink(ExportQuery):
    """A request for a presigned URL of an export."""

    expires_in: Annotated[int, Meta(ge=1, le=MAX_URL_SECONDS, description="Seconds.")] = 3600


@operation("GET", LOG + "/export", READERS, {200: list(MEDIA_TYPES.values())}, links=True, refusals=[404])
async def export(call: Call, query: ExportQuery) -> Response:
    """Stream the log, or one group's part of it, from one snapshot. The export is recorded in the log."""
    group, keys = await _check_export(call, query), call.log.keys

    def lines(view: Snapshot) -> Iterator[bytes]:
        if query.q is not None:
            return export_csv(plan(view, keys, query.q, group).entries)
        return export_lines(view, keys, query.format, group, query.since, parse_period(query.start, query.until))

    return call.log.export(call.grant, lines, form=query.format, group=group, name=f"{call.log.name}-audit-log")


@operation("POST", LOG + "/export-links", READERS, {201: ExpiringUrl}, refusals=[404])
async def create_export_link(call: Call, body: NewExportLink) -> ExpiringUrl:
    """Make a presigned URL for an export. It works for anyone, until it expires or this credential is revoked."""
    group, credential = await _check_export(call, body), str(call.grant.credential)
    asked = {
        "format": body.format,
        "group": group,
        "since": body.since,
        "q": body.q,
        "from": body.start,
        "until": body.until,
    }
    query = urlencode({name: value for name, value in asked.items() if value is not None}, quote_via=quote)
    now = datetime.now(UTC).replace(microsecond=0)
    signed = presign(
        f"{call.base_url}/v1/logs/{call.log.name}/export?{query}",
        Credentials(credential, signing_secret(call.log.keys, credential)),
        ESCHER,
        expires=body.expires_in,
        now=now,
    )
    until = format_datetime(now + timedelta(seconds=body.expires_in))
    await call.log.record_read(call.grant, "link", to="export", group=group, expires=until)
    return ExpiringUrl(url=signed.url, expires=until)


async def _check_export(call: Call, query: ExportQuery) -> str | None:
    """Check the request, and return the group to export. A bad request must fail before the export is recorded."""
    group, keys = call.group(query.group), call.log.keys
    if query.format == "csv" and query.since is not None:
        raise InputError("a CSV export proves nothing, so it cannot link to an earlier checkpoint")
    if query.format != "csv" and query.q is not None:
        raise InputError("evidence has to be whole, so only a CSV export takes a query")
    if parse_period(query.start, query.until) and query.q is not None:
        raise InputError("with a query, put the period in it, as a `received:` term")
    if query.q is not None:
        await call.log.look_up(lambda view: plan(view, keys, query.q or "", group))
    elif group is not None:
        await call.log.look_up(lambda view: find_group(view, keys, group))
    return group
