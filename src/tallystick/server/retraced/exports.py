"""The viewer API's routes that save, list and change exports, and download them as CSV."""

import re
import unicodedata
from collections.abc import Iterator
from typing import Literal

import msgspec
from starlette.responses import Response

from tallystick.errors import InputError, quoted, require_text
from tallystick.http.bodies import reply
from tallystick.log.search.conditions import Clause, During
from tallystick.log.search.planner import Search
from tallystick.model.times import EARLIEST, LATEST, format_time
from tallystick.server.retraced.calls import VIEWER, Call, Operation, Who
from tallystick.server.retraced.documents import csv_lines
from tallystick.server.retraced.reading import Moment, Reader, millis, of_kinds, one_of
from tallystick.server.retraced.saved import Saved, SavedRecords
from tallystick.store.protocol import Snapshot


class _Selection(msgspec.Struct, frozen=True, rename="camel", omit_defaults=True):
    """The filters that choose an export's events, which Retraced calls its `exportBody`."""

    version: Literal[1] | None = None
    search_query: str | None = None
    show_create: bool | None = None
    show_read: bool | None = None
    show_update: bool | None = None
    show_delete: bool | None = None
    start_time: Moment = None
    end_time: Moment = None

    def search(self, reader: Reader, *also: Clause) -> Search:
        start, end = millis("startTime", self.start_time, EARLIEST), millis("endTime", self.end_time, LATEST + 1)
        if (start, end) != (EARLIEST, LATEST + 1):
            also += (Clause((During("received", start, end),)),)
        kinds = of_kinds(self.show_create, self.show_read, self.show_update, self.show_delete)
        return reader.search(self.search_query, *kinds, *also)


class _Export(Saved, frozen=True, kw_only=True):
    """A saved export. Only its filters are stored, and each download runs the search again."""

    selection: _Selection


class _Change(msgspec.Struct, rename="camel"):
    """The body that changes a saved export."""

    export_body: _Selection


class _NewExport(_Change):
    """The body that saves a new export."""

    name: str


async def _save(call: Call) -> Response:
    body = await call.body(_NewExport)
    await call.read(body.export_body.search)  # Refuse a bad query when it is saved, and not at each download.
    export = _Export(name=require_text("the name", body.name), target=call.grant.target, selection=body.export_body)
    return reply(_shown(call, await _saved_exports(call).add(export), export), 201)


async def _list(call: Call) -> Response:
    exports = (await _saved_exports(call).newest_first())[: call.number("limit")]
    return reply([_shown(call, key, export) | {"saved_at": format_time(export.saved)} for key, export in exports])


async def _update(call: Call) -> Response:
    selection = (await call.body(_Change)).export_body
    await call.read(selection.search)
    await _saved_exports(call).update(call.request.path_params["id"], selection=selection)
    return Response(status_code=204)


async def _render(call: Call) -> Response:
    if (form := call.parameter("format")) not in (None, "csv"):
        raise InputError(f"the only format is csv, not {quoted(form)}")
    export = await _saved_exports(call).get(call.request.path_params["id"])

    def lines(view: Snapshot) -> Iterator[bytes]:
        reader = Reader(view, call.log.keys, call.grant)
        return csv_lines(export.selection.search(reader, *one_of("target.id", [export.target])).entries())

    return call.log.export(call.grant, lines, form="csv", group=call.group, name=_file_name(export.name))


def _saved_exports(call: Call) -> SavedRecords[_Export]:
    return SavedRecords(call, "export", _Export)


def _shown(call: Call, export_id: str, export: _Export) -> dict[str, str]:
    return {"id": export_id, "name": export.name, "body": msgspec.json.encode(export.selection).decode(), **call.owner}


def _file_name(name: str) -> str:
    """Return an ASCII file name for an export.

    The widget takes all that follows `filename=` as the name, so the header must not need a `filename*` after it.
    """
    unaccented = unicodedata.normalize("NFKD", re.sub(r"\s", "_", name)).encode("ascii", "ignore").decode()
    return re.sub(r"[^A-Za-z0-9._-]", "_", unaccented)[:100].strip("._") or "export"


OPERATIONS = [
    Operation("POST", VIEWER + "/export", Who.VIEWER, _save),
    Operation("GET", VIEWER + "/exports", Who.VIEWER, _list),
    Operation("PUT", VIEWER + "/export/{id}", Who.VIEWER, _update),
    Operation("GET", VIEWER + "/export/{id}/rendered", Who.VIEWER, _render, token_parameter="jwt"),
]
