"""A Filter as SQL. Users' text reaches SQLite only as bound values."""

from bisect import bisect_left
from collections.abc import Callable, Collection, Sequence
from typing import Any

from tallystick.store.protocol import Filter

# Up to this many candidates are fetched and sorted. For more, walking an index in order is cheaper.
_FEW = 2000
_MATCHING = "SELECT rowid FROM terms_# WHERE terms_# MATCH ?"

Execute = Callable[[str, Sequence[Any]], Any]


def select(
    execute: Execute, wanted: Filter, past: tuple[int, int] | None = None, *, rising: bool = False
) -> tuple[str, list[Any]]:
    """Return `entries ... WHERE ...` and its bindings."""
    conditions: list[str] = []
    bindings: list[Any] = []

    def where(condition: str, *values: object) -> None:
        conditions.append(condition)
        bindings.extend(values)

    def among(column: str, values: Collection[Any]) -> None:
        where(f"{column} IN ({', '.join('?' * len(values))})", *values)

    start, stop = _index_range(execute, wanted)
    expression = " AND ".join(map(_any_of, wanted.required))
    candidates: Sequence[int] = range(start, stop)
    if expression:
        probe = f"{_MATCHING} AND rowid >= ? AND rowid < ? LIMIT {_FEW + 1}"
        candidates = [index for (index,) in execute(probe, (expression, start, stop))]

    if len(candidates) <= _FEW and wanted.ids is None:
        access = "NOT INDEXED"
        among("idx", candidates) if expression else where("idx >= ? AND idx < ?", start, stop)
    else:
        index = "by_id" if wanted.ids is not None else "by_time" if wanted.tenants is None else "by_tenant"
        access = f"INDEXED BY {index}_#"
        where("+idx >= ? AND +idx < ?", start, stop)
        if expression:
            where(f"+idx IN ({_MATCHING})", expression)
    if wanted.excluded:
        where(f"idx NOT IN ({_MATCHING})", _any_of(wanted.excluded))
    if wanted.ids is not None:
        among("id", [bytes.fromhex(entry_id) for entry_id in wanted.ids])
    if wanted.tenants is not None:
        among("tenant", wanted.tenants)
    among("shelf", [int(shelf) for shelf in wanted.shelves])
    earliest, end = wanted.time
    if past is not None and rising:
        earliest = max(earliest, past[0])
        where("(time > ? OR +idx > ?)", *past)
    elif past is not None:
        end = min(end, past[0] + 1)
        where("(time < ? OR +idx < ?)", *past)
    where("time >= ? AND time < ?", earliest, end)
    return f"entries_# {access} WHERE {' AND '.join(conditions)}", bindings


def _index_range(execute: Execute, wanted: Filter) -> tuple[int, int]:
    """`received` never falls, so a range of it is a range of indexes and needs no index of its own."""
    if wanted.received is None:
        return 0, wanted.size

    def received(index: int) -> int:
        return int(execute("SELECT received FROM entries_# WHERE idx = ?", (index,)).get or 0)

    start, stop = (bisect_left(range(wanted.size), bound, key=received) for bound in wanted.received)
    return start, stop


def _any_of(options: Sequence[Sequence[str]]) -> str:
    return "(" + " OR ".join("(" + " AND ".join(map(_phrase, terms)) + ")" for terms in options) + ")"


def _phrase(term: str) -> str:
    return '"' + term.removesuffix("*").replace('"', '""') + ('" *' if term.endswith("*") else '"')
