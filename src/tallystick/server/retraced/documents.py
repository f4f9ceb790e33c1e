"""Entries in the shapes that Retraced's clients expect. An erased value is null, or `[erased]` in CSV."""

import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from tallystick.evidence.entries import Entry
from tallystick.evidence.results import arrival_of, time_of
from tallystick.log.proofs.spreadsheet import csv_row
from tallystick.model.events import FLAGS, nest
from tallystick.model.times import format_time

ERASED = "[erased]"

_TIMES = ("created", "received", "canonical_time")
# These are the columns of Retraced's CSV export, without those from geo-IP and with `actor_id` added.
_COLUMNS = (
    *("action", "component", "created", "crud", "description", "is_anonymous", "is_failure", "source_ip", "version"),
    *("id", "received", "canonical_time", "fields", "group", "target", "external_id", "metadata"),
    *("actor_name", "actor_url", "actor_fields", "actor_id"),
)


def stored_document(entry: Entry) -> dict[str, Any]:
    """Return the entry as Retraced stores an event, with times in milliseconds and `url` for `href`.

    Retraced has no `changes`, so they are shown among `fields`, where its clients and its CSV find them.
    """
    texts = entry.texts_or_none()
    document = {"id": entry.leaf.id, **nest(texts)}
    document.pop("artifacts", None)
    if document.pop("changes", None):
        changes = {name: text for name, text in texts.items() if name.startswith("changes.")}
        document["fields"] = document.get("fields", {}) | changes
    document["received"], document["canonical_time"] = arrival_of(entry.leaf), time_of(entry)
    if document.get("created"):
        document["created"] = document["canonical_time"]
    for party in (document.get("actor", {}), document.get("target", {})):
        if "href" in party:
            party["url"] = party.pop("href")
    return document


def graphql_node(document: Mapping[str, Any]) -> dict[str, Any]:
    """Return a stored document as a GraphQL `Event`.

    A missing actor, group or target becomes an object of nulls, which the widget's columns rely on.
    """
    node = {**dict.fromkeys(FLAGS, False), "group": {}, **_with_pairs(document)}
    node |= {name: _to_the_second(document[name]) + "Z" for name in _TIMES if document.get(name) is not None}
    for name in ("actor", "target"):
        party = document.get(name, {})
        node[name] = _with_pairs(party) | {"href": party.get("url")}
    return node


def csv_lines(entries: Iterable[Entry]) -> Iterator[bytes]:
    yield csv_row(_COLUMNS)
    for entry in entries:
        cells = stored_document(entry)
        cells |= {f"actor_{name}": value for name, value in cells.get("actor", {}).items()}
        cells |= {name: _to_the_second(cells[name]).replace("T", " ") for name in _TIMES if cells.get(name) is not None}
        yield csv_row([_cell(cells.get(name, "")) for name in _COLUMNS])


def _with_pairs(members: Mapping[str, Any]) -> dict[str, Any]:
    """Return the members with `fields` and `metadata` as lists of key-value pairs, since GraphQL has no maps."""
    maps = {name: members[name] for name in ("fields", "metadata") if name in members}
    return {**members, **{name: [{"key": key, "value": value} for key, value in maps[name].items()] for name in maps}}


def _to_the_second(millis: int) -> str:
    return format_time(millis)[:19]


def _cell(value: object) -> str:
    if isinstance(value, dict):
        return json.dumps(value, ensure_ascii=False, separators=(",", ":"))
    if isinstance(value, bool):
        return "1" if value else ""
    return ERASED if value is None else str(value)
