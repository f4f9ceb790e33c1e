"""The latest time in each full block of entries, so that a search need not read every match to find the newest."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import msgspec

from tallystick.model.batches import chunks
from tallystick.model.times import LATEST
from tallystick.store.selection import Query

SIZE = 64  # This is stored: changing it takes a migration.
ROWS_AT_ONCE = 64  # Enough for the usual page.

_LATEST_IN = f"(SELECT max(time) FROM entries_# NOT INDEXED WHERE idx >= {{0}} * {SIZE} AND idx < ({{0}} + 1) * {SIZE})"


def update(query: Query, indexes: Iterable[int], end: int) -> None:
    """Work out anew the blocks that hold these entries, in a log of `end` entries."""
    if numbers := sorted({index // SIZE for index in indexes if index < end - end % SIZE}):
        sql = f"INSERT OR REPLACE INTO blocks_# SELECT value, {_LATEST_IN.format('value')} FROM json_each(?)"
        query(sql, (_as_json(numbers),))


def first_wrong(query: Query, end: int) -> int | None:
    """The first entry of the first block whose row is wrong. A block without a row is merely read first."""
    wrong = f"number >= ? OR latest IS NOT {_LATEST_IN.format('number')}"
    first: int | None = query(f"SELECT min(number) * {SIZE} FROM blocks_# WHERE {wrong}", (end // SIZE,))[0][0]
    return first


def newest_first(query: Query, candidates: Sequence[int], read: Callable[[list[int]], list[Any]]) -> Iterator[int]:
    """`read` gives the (time, index) of those among some candidates that are wanted."""
    bounds = query(
        f"""SELECT coalesce(CAST(latest AS INTEGER), {LATEST}), value FROM json_each(?)
        LEFT JOIN blocks_# ON number = value / {SIZE} ORDER BY 1 DESC, 2 DESC""",
        (_as_json(candidates),),
    )
    waiting: list[tuple[int, int]] = []
    for run in chunks(bounds, ROWS_AT_ONCE):
        while waiting and waiting[-1] > run[0]:  # No candidate that is still unread can come before it.
            yield waiting.pop()[1]
        waiting += read([index for _, index in run])
        waiting.sort()
    yield from (index for _, index in reversed(waiting))


def _as_json(numbers: Sequence[int]) -> str:
    return msgspec.json.encode(numbers).decode()
