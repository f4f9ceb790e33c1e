"""Reads Retraced's own CSV export, which has whole objects as JSON in some of its cells."""

import re

from tallystick.errors import quoted
from tallystick.model.times import UNSET_TIME
from tallystick.readers.formats.json_cursor import JsonCursor, Members, Value
from tallystick.readers.formats.json_records import record_of
from tallystick.readers.mapping.columns import Columns
from tallystick.readers.mapping.names import attribute_named, loosely
from tallystick.readers.record import Record, Shape, Unreadable

# Every export has these columns. The others depend on what its first event happens to have.
_ALWAYS = frozenset({"action", "id", "received", "canonical_time"})
_OBJECTS = {name: name for name in ("group", "target", "fields", "metadata")} | {"actor_fields": "actor.fields"}
_RENAMED = {"actor_url": "actor.href", "target.url": "target.href"}
# Retraced adds these to an event. They go under `metadata`, since in `fields` they would mix with the publisher's own.
_ADDED = re.compile(r"id|received|country|loc_subdiv[12]|actor_.*|group\..*|target\..*", re.DOTALL)
_UTC = re.compile(r"(\d{4}-\d\d-\d\d) (\d\d:\d\d:\d\d)")
_TIMES = ("created", "received", "canonical_time")
_SPELLINGS = {loosely(name): name for name in (*_ALWAYS, *_OBJECTS, *_RENAMED, *_TIMES, "actor_id")}


def retraced_header(header: Shape) -> Shape | None:
    """Return the header in Retraced's spelling, or None if the table is not a Retraced export."""
    columns = tuple(_SPELLINGS.get(loosely(name), name) for name in header.columns)
    return Shape(columns) if _ALWAYS.issubset(columns) else None


def unpack(row: Record, columns: Columns) -> Record:
    """Return the row with its JSON cells flattened, and its columns renamed to their attributes.

    A column that --map names keeps its name.
    """
    cells = dict(zip(row.shape.columns, row.values, strict=True))
    members: list[tuple[str, Value]] = []
    for name, text in zip(row.shape.columns, row.values, strict=True):
        if name in _TIMES and text and UNSET_TIME.fullmatch(text):
            text = cells["received"]  # Retraced's Go SDK sends its zero time, and Retraced takes that for a date.
        if name in _TIMES and text and (time := _UTC.fullmatch(text)):
            text = f"{time[1]}T{time[2]}Z"
        if columns.is_mapped(name):
            members.append((name, text))
        elif name == "canonical_time":
            members += [] if cells.get("created") else [("created", text)]
        elif text and name in _OBJECTS:
            members += [(_OBJECTS[name], pairs)] if (pairs := _object(name, text, row.line)) else []
        elif text:
            members.append((name, text))
    record = record_of(members, row.line)
    record.shape = record.shape._replace(columns=tuple(_home(name, columns) for name in record.shape.columns))
    return record


def _object(column: str, text: str, line: int) -> Members:
    """Parse a cell that must contain one JSON object."""
    cursor = JsonCursor(iter([text]))
    try:
        value = cursor.value() if cursor.peek() == "{" else None
    except Unreadable:
        value = None
    if not isinstance(value, tuple) or cursor.peek():
        keep = quoted(f"fields.{column}={column}")
        raise Unreadable(f"{column}: {quoted(text)} is not a JSON object. To keep it as text, use --map {keep}", line)
    return value


def _home(name: str, columns: Columns) -> str:
    """Return the name under which a column of the export is passed on to the mapping."""
    if columns.is_mapped(name) or attribute_named(name):
        return name
    return _RENAMED.get(name) or (f"metadata.retraced_{name}" if _ADDED.fullmatch(name) else name)
