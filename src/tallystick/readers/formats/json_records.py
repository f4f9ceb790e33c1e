"""Reads records from JSON Lines, concatenated JSON, arrays, and objects that wrap a list of records."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

from tallystick.errors import quoted
from tallystick.model.events import MAX_ATTRIBUTES, MAX_NAME_BYTES
from tallystick.readers.formats.json_cursor import MAX_DEPTH, TOO_DEEP, JsonCursor, Value
from tallystick.readers.formats.json_lines import KnownLines
from tallystick.readers.mapping.columns import NO_FIT, Columns, Fit
from tallystick.readers.mapping.names import loosely
from tallystick.readers.record import MAX_RECORD_CHARS, Note, Record, Shape, Unreadable, listed

# A bracket alone does not show JSON, since a table's title may start with one too: "[Audit report]".
_JSON_START = re.compile(r'\s*(?:\{|\[\s*(?:[{\["\]]|$))')
# JSON below a comment or a code fence is invalid, but it is better refused as JSON than misread as a table.
_JSON_BELOW_COMMENT = re.compile(r'(?:\s*+(?://|/\*|#|```).*+)++[\s\[]*+\{\s*"')
# APIs put members with these names beside a list of results.
_ABOUT_THE_LIST = re.compile(
    r"(?:next|prev|total|pag|meta|@odata|continuation).*|.*(?:count|cursor|version)"
    r"|links|hasmore|limit|offset|ok|success|kind|object|etag"
)

_FIRST_KEY = re.compile(r'\s*\{\s*"(\w+)"\s*:\s*\[')

# A function that reads the object at the cursor as any number of records. It is given the object's place in its list.
Splitter = Callable[[JsonCursor, int | None], Iterable[Record]]


def first_list(start: str) -> str | None:
    """Return the key of the first object's first member, if that is a list."""
    return found[1] if (found := _FIRST_KEY.match(start)) else None


def is_json(start: str) -> bool:
    return bool(_JSON_START.match(start) or _JSON_BELOW_COMMENT.match(start))


def find_wrapped_list(text: Iterator[str], columns: Columns) -> str | None:
    """Return the key of the list of records that the first object wraps, or None if that object is itself a record.

    A record may contain a list of objects too. The two cases are told apart by where the action and the mapped columns
    are and, failing that, by which members stand beside the list.
    """
    cursor = JsonCursor(text)
    if cursor.peek() != "{":
        return None
    line = cursor.line()
    outline: dict[str, Value] = {}
    with suppress(Unreadable):  # The pass that reads the records meets the fault again, and reports its place.
        _outline(cursor, outline)
    own = columns.fit(record_of(outline.items(), line).shape.columns)
    fits = {key: _fit_of_list(value, columns, line) for key, value in outline.items() if key != "artifacts"}
    lists = [(fit, _has_list_alone(outline, key), key) for key, fit in fits.items() if fit]
    if own.has_action or not lists:
        return None
    fit, alone, key = max(lists)
    return key if fit > own or (fit == own and alone) else None


def read_json(
    text: Iterator[str], wrapped: str | None, columns: Columns, note: Note, split: Splitter | None = None
) -> Iterator[Record]:
    """Yield each record. With `wrapped`, every top-level object has its records in a list under that key."""
    cursor, known = JsonCursor(text), KnownLines()
    while start := cursor.peek():
        if start == "[":
            yield from _list_records(cursor, split)
        elif start == "{" and wrapped is not None:
            yield from _wrapped_records(cursor, wrapped, columns, note, split)
        elif start == "{" and split:
            yield from split(cursor, None)
        else:
            yield from cursor.known_lines(known)
            if cursor.peek() == "{":
                line, start_offset = cursor.rest_of_line(), cursor.offset
                record = _next_record(cursor)
                if cursor.offset - start_offset == len(line):
                    known.learn(line, record)
                yield record
            elif start != "{":
                yield _next_record(cursor)


def _outline(cursor: JsonCursor, outline: dict[str, Value]) -> None:
    """Fill `outline` with the object at the cursor, keeping only the first item of each list.

    Stop at the size limits of one record, so that a large wrapper is not read to its end.
    """
    limit = cursor.offset + MAX_RECORD_CHARS
    for key in cursor.members():
        if cursor.peek() == "[":
            outline[key] = []
            for number in cursor.items():
                item = cursor.value()
                if number == 1:
                    outline[key] = [item]
                if cursor.offset > limit or number > MAX_ATTRIBUTES:
                    return
        else:
            outline[key] = cursor.value()
        if cursor.offset > limit or len(outline) > MAX_ATTRIBUTES:
            return


def _has_list_alone(outline: dict[str, Value], key: str) -> bool:
    """Return whether unwrapping this list would lose nothing but a count, a page token or the like."""
    return all(other == key or _ABOUT_THE_LIST.fullmatch(loosely(other)) for other in outline)


def _fit_of_list(value: Value, columns: Columns, line: int) -> Fit | None:
    """Return how well the list's first item would do as an event, or None if the value is not a list of objects."""
    if value == []:
        return NO_FIT
    if isinstance(value, list) and isinstance(value[0], tuple):
        return columns.fit(record_of(value[0], line).shape.columns)
    return None


def _wrapped_records(
    cursor: JsonCursor, wrapped: str, columns: Columns, note: Note, split: Splitter | None
) -> Iterator[Record]:
    """Yield the records of the wrapper at the cursor. Refuse it if its other members look like events too."""
    line = cursor.line()
    found = False
    others: list[str] = []
    for key in cursor.members():
        if key == wrapped and cursor.peek() == "[":
            found = True
            yield from _list_records(cursor, split)
            continue
        fit = _fit_of_list(cursor.value(), columns, cursor.line())
        if fit and fit != NO_FIT:
            raise Unreadable(
                f"both {quoted(wrapped)} and {quoted(key)} hold records; put each list in a file of its own",
                cursor.line(),
            )
        if len(others) < MAX_ATTRIBUTES:
            others.append(key)
    if not found or columns.fit(others).has_action:
        raise Unreadable(f"this object does not just wrap a list {quoted(wrapped)}, as the first does", line)
    if others:
        note("wrapper", f"read the records in {quoted(wrapped)}, and left out {listed(others)} beside it")


def _list_records(cursor: JsonCursor, split: Splitter | None) -> Iterator[Record]:
    for number in cursor.items():
        try:
            if split and cursor.peek() == "{":
                yield from split(cursor, number)
            else:
                yield _next_record(cursor, number)
        except Unreadable as error:
            error.number = number
            raise


def _next_record(cursor: JsonCursor, number: int | None = None) -> Record:
    if cursor.peek() != "{":
        raise cursor.unexpected("a JSON object")
    line = cursor.line()
    members = cursor.value()
    assert isinstance(members, tuple)
    return record_of(members, line, number)


def record_of(members: Iterable[tuple[str, Value]], line: int, number: int | None = None) -> Record:
    """Flatten the members of a JSON object into a record whose columns are dotted paths."""
    paths: list[str] = []
    values: list[str | None] = []
    hollow: list[int] = []
    try:
        _collect(members, "", 1, paths, values, hollow)
    except Unreadable as error:
        error.line = line
        raise
    size = len("".join(paths)) + len("".join(filter(None, values)))
    return Record(Shape(tuple(paths), tuple(hollow)), values, size, line, number)


def _collect(
    members: Iterable[tuple[str, Value]],
    prefix: str,
    depth: int,
    paths: list[str],
    values: list[str | None],
    hollow: list[int],
) -> None:
    """Append the path and text of every value below `members`, and note in `hollow` which are `{}` or `[]`."""
    for key, value in members:
        if isinstance(value, str) or value is None:
            values.append(value)
        elif isinstance(value, bool):
            values.append("true" if value else "false")
        elif not value:
            hollow.append(len(values))
            values.append("[]" if isinstance(value, list) else "{}")
        else:
            path = prefix + key
            _check_limits(path, depth + 1, len(values) + len(value))
            inner = zip(map(str, range(len(value))), value, strict=True) if isinstance(value, list) else value
            _collect(inner, path + ".", depth + 1, paths, values, hollow)
            continue
        paths.append(prefix + key)
    if depth == 1:
        _check_limits("", depth, len(values))


def _check_limits(path: str, depth: int, count: int) -> None:
    """Check a record's limits. This runs during flattening, as a small record can expand into very many long paths."""
    if depth > MAX_DEPTH:
        raise Unreadable(TOO_DEEP)
    if count > MAX_ATTRIBUTES:
        raise Unreadable(f"the record has more than {MAX_ATTRIBUTES:,} values")
    if len(path) > MAX_NAME_BYTES:
        raise Unreadable(f"the name {quoted(path)} is longer than {MAX_NAME_BYTES:,} bytes")
