"""The table `blocks_#`, which has the latest time in each full block of consecutive entries.

The full-text index gives matches in order of index, but a search lists them by time. A block's latest time is an upper
bound for its entries, so a search can find the newest matches without reading every match.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import msgspec

from tallystick.model.batches import chunks
from tallystick.model.times import LATEST
from tallystick.store.selection import Query

SIZE = 64  # Entries in a block. Stored rows depend on this, so changing it takes a migration.
ROWS_AT_ONCE = 64  # Enough for the usual page.

_LATEST_IN = f"(SELECT max(time) FROM entries_# NOT INDEXED WHERE idx >= {{0}} * {SIZE} AND idx < ({{0}} + 1) * {SIZE})"


def update(query: Query, indexes: Iterable[int], end: int) -> None:
    """Recompute the rows of the full blocks that contain these entries, in a log of `end` entries."""
    if numbers := sorted({index // SIZE for index in indexes if index < end - end % SIZE}):
        sql = f"INSERT OR REPLACE INTO blocks_# SELECT value, {_LATEST_IN.format('value')} FROM json_each(?)"
        query(sql, (_as_json(numbers),))


def first_wrong(query: Query, end: int) -> int | None:
    """Return the first index of the first block whose row is wrong, or None.

    A missing row is not wrong: searches merely read that block first.
    """
    wrong = f"number >= ? OR latest IS NOT {_LATEST_IN.format('number')}"
    first: int | None = query(f"SELECT min(number) * {SIZE} FROM blocks_# WHERE {wrong}", (end // SIZE,))[0][0]
    return first


def newest_first(query: Query, candidates: Sequence[int], read: Callable[[list[int]], list[Any]]) -> Iterator[int]:
    """Yield the candidates that match, by descending (time, index), reading no more of them than is needed.

    `read` takes some candidates and returns the (time, index) of those that match.
    """
    bounds = query(
        f"""SELECT coalesce(CAST(latest AS INTEGER), {LATEST}), value FROM json_each(?)
        LEFT JOIN blocks_# ON number = value / {SIZE} ORDER BY 1 DESC, 2 DESC""",
        (_as_json(candidates),),
    )
    waiting: list[tuple[int, int]] = []
    for run in chunks(bounds, ROWS_AT_ONCE):
        while waiting and waiting[-1] > run[0]:  # No unread candidate can be newer than this match.
            yield waiting.pop()[1]
        waiting += read([index for _, index in run])
        waiting.sort()
    yield from (index for _, index in reversed(waiting))


def _as_json(numbers: Sequence[int]) -> str:
    return msgspec.json.encode(numbers).decode()
