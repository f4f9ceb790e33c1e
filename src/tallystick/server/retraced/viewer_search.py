"""The viewer API's plain search, which returns stored documents and does not use GraphQL."""

from itertools import islice
from typing import Annotated

import msgspec
from msgspec import Meta
from starlette.responses import Response

from tallystick.evidence.entries import Count
from tallystick.http.bodies import reply
from tallystick.log.search.conditions import Clause, During
from tallystick.model.times import EARLIEST, LATEST
from tallystick.server.retraced.calls import VIEWER, Call, Operation, Who
from tallystick.server.retraced.documents import stored_document
from tallystick.server.retraced.reading import DEFAULT_ROWS, MAX_ROWS, Moment, Reader, millis, of_kinds


class _Query(msgspec.Struct, frozen=True):
    """The filters and the page that a search asks for."""

    search_text: str | None = None
    offset: Count | None = None
    length: Annotated[int, Meta(ge=0, le=MAX_ROWS)] | None = None
    start_time: Moment = None
    end_time: Moment = None
    create: bool | None = None
    read: bool | None = None
    update: bool | None = None
    delete: bool | None = None


class _Request(msgspec.Struct):
    """The body of a search."""

    query: _Query = _Query()


async def _search(call: Call) -> Response:
    query = (await call.body(_Request)).query
    start, end = millis("start_time", query.start_time, EARLIEST), millis("end_time", query.end_time, LATEST)
    kinds = of_kinds(query.create, query.read, query.update, query.delete)

    def read(reader: Reader) -> Response:
        found = reader.search(query.search_text, Clause((During("created", start, end + 1),)), *kinds)
        limit = DEFAULT_ROWS if query.length is None else query.length
        page = reader.take(islice(found.entries(), query.offset, None), limit)
        events = [stored_document(entry) | {"display": {"markdown": reader.markdown(entry)}} for entry in page]
        return reply({"total_hits": found.count(), "events": events})

    response = await call.search(read)
    await call.record_view()
    return response


OPERATIONS = [Operation("POST", VIEWER + "/events/search", Who.VIEWER, _search)]
