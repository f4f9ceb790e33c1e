"""The enterprise API's searches: saved, active and ad hoc.

A saved search is a stored filter. Activating it stores a copy, which a client then polls for the matching events that
it has not yet seen. An ad hoc search stores nothing. In both cases the client keeps its own position, as an opaque
token.
"""

import base64
from typing import Annotated, TypeVar

import msgspec
from msgspec import Meta
from starlette.responses import Response

from tallystick.errors import NotFound, require_text
from tallystick.evidence.entries import Count, Entry
from tallystick.evidence.results import time_of
from tallystick.http.bodies import reply
from tallystick.log.search.conditions import Clause, During
from tallystick.log.state.grants import check_short
from tallystick.model.times import EARLIEST, LATEST, now
from tallystick.server.retraced.calls import ENTERPRISE, Call, Operation, Who
from tallystick.server.retraced.documents import stored_document
from tallystick.server.retraced.reading import DEFAULT_ROWS, Moment, Reader, millis, one_of
from tallystick.server.retraced.saved import Saved, SavedRecords

MAX_PAGE_SIZE = 200

T = TypeVar("T")

_Texts = Annotated[list[str], Meta(max_length=500)]
_Past = tuple[Annotated[int, Meta(ge=EARLIEST, le=LATEST)], Count]  # The time and index of the last event sent.


class _NewSearch(msgspec.Struct):
    """The body that saves a search."""

    name: str
    actions: _Texts | None = None
    actor_ids: _Texts | None = None
    start: Moment = None


class _Search(Saved, frozen=True, kw_only=True):
    """A saved or active search, as it is stored."""

    actions: list[str] | None
    actor_ids: list[str] | None
    start: int


class _Activation(msgspec.Struct):
    """The body that activates a saved search."""

    saved_search_id: str


class _Next(msgspec.Struct, array_like=True):
    """A client's position in an active search, which it sends as `next`.

    The search sends the entries with indexes from `first` up to `end` in order of time, resuming after `past`. It then
    moves on to the entries that were appended since. A position by time alone would miss every event that arrives late
    with an earlier `created`.
    """

    search: str
    first: Count = 0
    end: Count = 0
    past: _Past | None = None


class _Scroll(msgspec.Struct, array_like=True):
    """A client's position in an ad hoc search, which is sent as the ETag.

    It contains the whole search, because a client need send only the ETag to get the next page.
    """

    actor: str | None
    action: str | None
    size: Annotated[int, Meta(ge=1, le=MAX_PAGE_SIZE)]
    past: _Past | None = None


async def _save(call: Call) -> Response:
    body = await call.body(_NewSearch)
    name, start = require_text("the name", body.name), millis("start", body.start, EARLIEST)
    search = _Search(name=name, actions=body.actions, actor_ids=body.actor_ids, start=start)
    return reply({"id": await _saved(call).add(search)}, 201)


async def _activate(call: Call) -> Response:
    search = await _saved(call).get((await call.body(_Activation)).saved_search_id)
    return reply({"id": await _active(call).add(msgspec.structs.replace(search, saved=now()))}, 201)


async def _deactivate(call: Call) -> Response:
    await _active(call).delete(call.request.path_params["id"])
    return Response(status_code=204)


async def _pump(call: Call) -> Response:
    """Answer a poll of an active search with its next page of events."""
    search_id, token, size = call.request.path_params["id"], call.parameter("next"), _page_size(call)
    search = await _active(call).get(search_id)
    start = _unpack(token, _Next, "'next'") if token else _Next(search_id)

    def read(reader: Reader) -> tuple[Response, bool]:
        if start.search != search_id or not start.first <= start.end <= reader.view.end():
            raise NotFound("that 'next' is not from this search")
        events: list[Entry] = []
        body: dict[str, object] = {}
        for place in (start, _Next(search_id, start.end, reader.view.end())):
            if page := _page_from(reader, search, place, size - len(events)):
                events += page
                body["next"] = _pack(msgspec.structs.replace(place, past=_past(page[-1])))
        is_echo = bool(events) and all(entry.texts().get("actor.id") == call.actor for entry in events)
        return reply({"events": list(map(stored_document, events)), **body}), is_echo

    response, is_echo = await call.search(read)
    # A page of nothing but the caller's own events records no view. Otherwise each poll would find the view event of
    # the poll before, and the search would never run dry.
    if not is_echo:
        await call.record_view()
    return response


def _page_from(reader: Reader, search: _Search, place: _Next, limit: int) -> list[Entry]:
    """Return up to `limit` matching entries from the place's range of indexes, in order of time."""
    indexes = range(place.first, place.end)
    if not indexes:
        return []
    # A search cannot select by index. But `received` never decreases along the log, so it narrows the range instead.
    earliest, latest = (reader.view.entry(index).leaf.received for index in (indexes[0], indexes[-1]))
    found = reader.search(
        None,
        Clause((During("leaf", earliest, latest + 1),)),
        Clause((During("created", search.start, LATEST + 1),)),
        *one_of("action", search.actions),
        *one_of("actor.id", search.actor_ids),
    )
    return reader.take(
        (entry for entry in found.entries(place.past, rising=True) if entry.leaf.index in indexes), limit
    )


async def _ad_hoc(call: Call) -> Response:
    if tag := call.request.headers.get("etag"):
        scroll = _unpack(tag.removeprefix("W/").strip('"'), _Scroll, "ETag")
    else:
        scroll = _Scroll(call.parameter("actor_id"), call.parameter("action"), _page_size(call))
    check_short("'actor_id'", scroll.actor)
    check_short("'action'", scroll.action)

    def read(reader: Reader) -> Response:
        found = reader.search(None, *one_of("actor.id", [scroll.actor]), *one_of("action", [scroll.action]))
        page = reader.take(found.entries(scroll.past), scroll.size)
        headers = {"etag": _pack(msgspec.structs.replace(scroll, past=_past(page[-1])))} if page else {}
        return reply(list(map(stored_document, page)), headers=headers)

    response = await call.search(read)
    await call.record_view()
    return response


def _saved(call: Call) -> SavedRecords[_Search]:
    return SavedRecords(call, "saved-search", _Search)


def _active(call: Call) -> SavedRecords[_Search]:
    return SavedRecords(call, "active-search", _Search)


def _page_size(call: Call) -> int:
    return min(call.number("page_size") or DEFAULT_ROWS, MAX_PAGE_SIZE)


def _past(entry: Entry) -> tuple[int, int]:
    return time_of(entry), entry.leaf.index


def _pack(place: object) -> str:
    """Encode a position as a token. It needs no MAC, because only the caller's grant decides what can be read."""
    return base64.urlsafe_b64encode(msgspec.json.encode(place)).rstrip(b"=").decode()


def _unpack(token: str, model: type[T], name: str) -> T:
    try:
        return msgspec.json.decode(base64.urlsafe_b64decode(token + "=="), type=model)
    except (ValueError, RecursionError, msgspec.DecodeError):
        raise NotFound(f"that {name} is not from this search") from None


OPERATIONS = [
    Operation("POST", ENTERPRISE + "/search/saved", Who.GROUP_READER, _save),
    Operation("POST", ENTERPRISE + "/search/active", Who.GROUP_READER, _activate),
    Operation("GET", ENTERPRISE + "/search/active/{id}", Who.GROUP_READER, _pump),
    Operation("DELETE", ENTERPRISE + "/search/active/{id}", Who.GROUP_READER, _deactivate),
    Operation("GET", ENTERPRISE + "/search/adhoc", Who.GROUP_READER, _ad_hoc),
]
