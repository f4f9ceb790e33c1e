"""Retraced's GraphQL schema, and the resolvers of its three queries."""

import base64
import re
from collections import Counter
from collections.abc import Mapping
from itertools import islice
from typing import Any, NamedTuple

from graphql import build_schema

from tallystick.errors import InputError, quoted
from tallystick.evidence.entries import Entry
from tallystick.evidence.results import time_of
from tallystick.log.search.conditions import Clause, During
from tallystick.model.times import EARLIEST, LATEST
from tallystick.server.retraced.documents import graphql_node, stored_document
from tallystick.server.retraced.reading import DEFAULT_ROWS, Reader, millis, one_of

SCHEMA = build_schema("""
type Query {
  "Events that match, newest first with `last` and otherwise oldest first."
  search(query: String, first: Int, after: String, last: Int, before: String): SearchQueryResult
  "The same by offset, counted from `startCursor` itself."
  searchPaginated(
    query: String, pageOffset: Int, pageLimit: Int, startCursor: String, sortOrder: sortOrder
  ): PaginatedSearchQueryResult
  "How many events each `action` or each `group` has, most first."
  counts(type: String, startTime: String, endTime: String, crud: String, first: Int, after: String): CountsConnection
}
type SearchQueryResult { edges: [SearchEventEdge], pageInfo: PageInfo, totalCount: Int }
type PaginatedSearchQueryResult { edges: [SearchEventEdge], totalCount: Int }
type SearchEventEdge { node: Event, cursor: String }
type PageInfo { hasNextPage: Boolean, hasPreviousPage: Boolean }
type Event {
  id: ID, action: String, crud: CRUD, description: String, display: Display
  actor: Actor, group: Group, target: Target
  received: String, created: String, canonical_time: String
  is_failure: Boolean, is_anonymous: Boolean
  source_ip: String, country: String, loc_subdiv1: String, loc_subdiv2: String
  component: String, version: String, external_id: String, raw: String
  fields: [Field], metadata: [Field]
}
type Actor { id: ID, name: String, href: String, fields: [Field] }
type Target { id: ID, name: String, href: String, type: String, fields: [Field] }
type Group { id: ID, name: String }
type Field { key: String, value: String }
type Display { markdown: String }
type Action { action: String }
type CountsConnection { edges: [CountEdge], pageInfo: PageInfo, totalCount: Int }
type CountEdge { node: ActionOrGroup, count: Int, cursor: String }
union ActionOrGroup = Action | Group
enum CRUD { c r u d }
enum sortOrder { asc desc }
""")

Arguments = Mapping[str, Any]


class _Cursor(NamedTuple):
    """A decoded cursor, which names an event by its time and id."""

    time: int
    event_id: str
    total: int | None  # `searchPaginated` carries its first count along, so that the number of pages stays the same.


def rows_wanted(arguments: Arguments) -> int:
    """Return the page size that the arguments of any of the three queries ask for."""
    for name in ("first", "last", "pageLimit", "pageOffset"):
        if (arguments.get(name) or 0) < 0:
            raise InputError(f"'{name}' is negative")
    sizes = [arguments[name] for name in ("first", "last") if arguments.get(name) is not None]
    return max(sizes, default=arguments.get("pageLimit") or DEFAULT_ROWS)


def search(reader: Reader, arguments: Arguments) -> dict[str, object]:
    for one, other in (("first", "last"), ("before", "after")):
        if arguments.get(one) and arguments.get(other):
            raise InputError(f"give '{one}' or '{other}', not both")
    rising = arguments.get("last") is None or bool(arguments.get("first"))
    cursor = _parse_cursor(arguments.get("before") or arguments.get("after"))
    found = reader.search(arguments.get("query"))
    entries = found.entries(cursor and _position(reader, cursor, rising=rising, inclusive=False), rising=rising)
    page = reader.take(entries, rows_wanted(arguments))
    has_more = next(entries, None) is not None
    return {
        "edges": [_edge(reader, entry) for entry in page],
        "pageInfo": {"hasNextPage": has_more and rising, "hasPreviousPage": has_more and not rising},
        "totalCount": lambda info: found.count(),
    }


def search_paginated(reader: Reader, arguments: Arguments) -> dict[str, object]:
    rising, cursor = arguments.get("sortOrder") == "asc", _parse_cursor(arguments.get("startCursor"))
    found = reader.search(arguments.get("query"))
    total = cursor.total if cursor and cursor.total is not None else found.count()
    entries = found.entries(cursor and _position(reader, cursor, rising=rising, inclusive=True), rising=rising)
    page = reader.take(islice(entries, arguments.get("pageOffset"), None), rows_wanted(arguments))
    return {"edges": [_edge(reader, entry, total) for entry in page], "totalCount": total}


def counts(reader: Reader, arguments: Arguments) -> dict[str, object]:
    kind, letters = arguments.get("type"), set((arguments.get("crud") or "").strip().lower())
    if kind not in ("action", "group"):
        raise InputError(f"'type' must be action or group, not {quoted(kind)}")
    if not letters <= set("crud"):
        raise InputError(f"'crud' must be letters from c, r, u and d, not {quoted(arguments['crud'])}")
    start = millis("startTime", arguments.get("startTime"), EARLIEST)
    during = Clause((During("created", start, millis("endTime", arguments.get("endTime"), LATEST) + 1),))
    first = int(_decode(arguments["after"], "[0-9]{1,9}")[0]) + 1 if arguments.get("after") else 0
    end = first + rows_wanted(arguments)

    tally: Counter[str] = Counter()
    names: dict[str, str] = {}
    for entry in reader.search(None, during, *one_of("crud", sorted(letters))).entries():
        texts = entry.texts()
        if key := texts.get("action" if kind == "action" else "group.id"):
            tally[key] += 1
            if kind == "group" and (name := texts.get("group.name")):
                names.setdefault(key, name)
    ranked = sorted(tally, key=lambda key: (-tally[key], key))
    edges = [
        {
            "node": {"__typename": kind.title(), "action": key, "id": key, "name": names.get(key)},
            "count": tally[key],
            "cursor": _encode(position),
        }
        for position, key in enumerate(ranked[first:end], first)
    ]
    page_info = {"hasNextPage": end < len(ranked), "hasPreviousPage": first > 0}
    return {"edges": edges, "pageInfo": page_info, "totalCount": len(ranked)}


QUERIES = {"search": search, "searchPaginated": search_paginated, "counts": counts}


def _edge(reader: Reader, entry: Entry, *total: int) -> dict[str, object]:
    node = graphql_node(stored_document(entry)) | {"display": {"markdown": lambda info: reader.markdown(entry)}}
    return {"node": node, "cursor": _encode(time_of(entry), entry.leaf.id, *total)}


def _position(reader: Reader, cursor: _Cursor, *, rising: bool, inclusive: bool) -> tuple[int, int]:
    """Return the (time, index) beyond which a search resumes. If `inclusive`, the cursor's own event comes first."""
    index = reader.index_of(cursor.event_id)
    if index is None:
        # The id is unknown, as in a cursor that Retraced gave out. Repeating its millisecond is safer than skipping it.
        return cursor.time, -1 if rising else reader.view.end()
    return cursor.time, index - inclusive if rising else index + inclusive


def _parse_cursor(text: str | None) -> _Cursor | None:
    if not text:
        return None
    match = _decode(text, "(-?[0-9]{1,15}),([^,]+)(?:,([0-9]{1,9}))?")
    return _Cursor(int(match[1]), match[2], None if match[3] is None else int(match[3]))


def _encode(*parts: object) -> str:
    return base64.b64encode(",".join(map(str, parts)).encode()).decode()


def _decode(cursor: str, pattern: str) -> re.Match[str]:
    try:
        match = re.fullmatch(pattern, base64.b64decode(cursor, validate=True).decode())
    except ValueError:
        match = None
    if match is None:
        raise InputError(f"{quoted(cursor)} is not a cursor that this query returned")
    return match
