"""The outbox and the triggers on SQLite. They use only built-in functions, so any program can still write."""

import json
from collections.abc import Sequence

from tallystick.capture.source import Source, identifier
from tallystick.capture.tracked import Column, Parent, Tracked

FOLLOWS_COLUMNS = False

OUTBOX = """CREATE TABLE tallystick_outbox (
    id INTEGER PRIMARY KEY,
    uid TEXT NOT NULL DEFAULT (lower(hex(randomblob(16)))),
    created TEXT NOT NULL DEFAULT (strftime('%Y-%m-%dT%H:%M:%fZ', 'now')),
    kind TEXT NOT NULL, actor TEXT, data TEXT NOT NULL, problem TEXT
)"""

# A temporary trigger belongs to one connection, so only that one needs the function.
ACTOR_FUNCTION = "tallystick_actor"
ACTOR_TRIGGER = f"""CREATE TEMP TRIGGER IF NOT EXISTS tallystick_actor AFTER INSERT ON main.tallystick_outbox
    WHEN NEW.actor IS NULL AND {ACTOR_FUNCTION}() <> ''
    BEGIN UPDATE tallystick_outbox SET actor = {ACTOR_FUNCTION}() WHERE id = NEW.id; END"""

# A value as JSON. A blob is written as PostgreSQL would, and a real with all its digits, which json_quote would round.
_VALUE = """CASE WHEN typeof({0}) = 'blob' THEN '"\\\\x' || lower(hex({0})) || '"'
    WHEN typeof({0}) = 'real' AND abs({0}) < 9e999 THEN quote({0}) ELSE json_quote({0} || '') END"""
_BOOLEAN = """CASE {0} WHEN 1 THEN '"true"' WHEN 0 THEN '"false"' ELSE {1} END"""
# With its hyphens, as PostgreSQL and Python write it, so that one id has one spelling in the log.
_UUID = """CASE WHEN typeof({0}) = 'text' AND length({0}) = 32 THEN json_quote(substr({0}, 1, 8) || '-'
    || substr({0}, 9, 4) || '-' || substr({0}, 13, 4) || '-' || substr({0}, 17, 4) || '-' || substr({0}, 21))
    ELSE {1} END"""

_OPERATIONS = {"insert": (None, "NEW"), "update": ("OLD", "NEW"), "delete": ("OLD", None)}


def find_table(source: Source, name: str) -> str | None:
    found = source.run(
        f"SELECT name FROM sqlite_master WHERE type = 'table' AND name = {source.literal(name)} COLLATE NOCASE"
    )
    return str(found[0][0]) if found else None


def short_name(source: Source, table: str) -> str:
    return table


def columns(source: Source, table: str) -> list[Column]:
    """Return the table's columns, or none if there is no such table."""
    found = source.run(f"SELECT name, pk, type FROM pragma_table_xinfo({source.literal(table)})")
    return [Column(name, position, kind.upper().startswith("BOOL")) for name, position, kind in found]


def create_triggers(source: Source, tracked: Tracked, found: list[Column]) -> None:
    forms = {column.name: _BOOLEAN for column in found if column.is_boolean} | dict.fromkeys(tracked.uuids, _UUID)

    def value(row: str | None, name: str) -> str:
        return _as_json(f"{row}.{identifier(name)}", forms.get(name)) if row else "'null'"

    for operation, (before, after) in _OPERATIONS.items():
        row, conditions, changes = after or "OLD", [], []
        for name in (column.name for column in found if column.name not in tracked.exclude):
            old, new = (f"{side}.{identifier(name)}" if side else "NULL" for side in (before, after))
            conditions.append(f"({old} IS NOT {new} COLLATE BINARY)")
            pair = f"'[' || {value(before, name)} || ',' || {value(after, name)} || ']'"
            change = f"{source.literal(f',{json.dumps(name)}:')} || "
            change += "'null'" if tracked.is_secret(name) else pair
            changes.append(f"CASE WHEN {conditions[-1]} THEN {change} ELSE '' END")
        key = " || ',' || ".join(value(row, name) for name in tracked.shown_key) or "''"
        group = "'null'"
        if tracked.group:
            group = _parents_group(tracked.parent, tracked.group, row) if tracked.parent else value(row, tracked.group)
        start = source.literal(f'{{"name":{json.dumps(tracked.name)},"key":[')
        data = f"""{start} || {key} || '],"group":' || {group}
            || ',"changes":{{' || substr({_joined(changes, "||") or "''"}, 2) || '}}}}'"""
        when = f"WHEN {_joined(conditions, 'OR') or 0}" if before and after else ""
        source.run(
            f"""CREATE TRIGGER {tracked.label}_{operation} AFTER {operation} ON {identifier(tracked.table)} {when}
            BEGIN INSERT INTO tallystick_outbox (kind, data) VALUES ('{operation}', {data}); END"""
        )


def drop_triggers(source: Source, tracked: Tracked) -> None:
    for operation in _OPERATIONS:
        source.run(f"DROP TRIGGER IF EXISTS {tracked.label}_{operation}")


def definition(source: Source, tracked: Tracked) -> list[str]:
    """Return the text of each trigger that is there."""
    found = source.run(f"SELECT sql FROM sqlite_master WHERE type = 'trigger' AND name GLOB '{tracked.label}_*'")
    return sorted(text for (text,) in found)


def lock(source: Source) -> None:
    """Do nothing, since a transaction that writes has the whole file to itself."""


def _as_json(value: str, form: str | None) -> str:
    return form.format(value, _VALUE.format(value)) if form else _VALUE.format(value)


def _parents_group(parent: Parent, column: str, row: str) -> str:
    found = f"FROM {identifier(parent.table)} AS parent WHERE parent.{identifier(parent.key)}"
    group = _as_json(f"parent.{identifier(column)}", _UUID if parent.has_uuid else None)
    return f"coalesce((SELECT {group} {found} = {row}.{identifier(parent.column)}), 'null')"


def _joined(parts: Sequence[str], operator: str) -> str:
    """Join the parts as a balanced tree, since SQLite limits an expression's depth and a table may be wide."""
    if len(parts) <= 16:
        return f" {operator} ".join(parts)
    half = len(parts) // 2
    return f"({_joined(parts[:half], operator)}) {operator} ({_joined(parts[half:], operator)})"
