"""How a search's matches spread over time."""

from tallystick.log.search.index import time_of
from tallystick.log.search.planner import Search
from tallystick.model.times import EARLIEST, LATEST

MAX_SPANS = 60

_MINUTE, _HOUR, _DAY = 60_000, 3_600_000, 86_400_000
_STEPS = (
    *(1000 * seconds for seconds in (1, 2, 5, 10, 30)),
    *(_MINUTE * minutes for minutes in (1, 2, 5, 10, 15, 30)),
    *(_HOUR * hours for hours in (1, 2, 3, 6, 12)),
    *(_DAY * days for days in (1, 2, 4)),
    *(_DAY * 7 << doublings for doublings in range(15)),
)


def histogram(search: Search) -> list[tuple[int, int, int]]:
    """(start, end, count) for equal spans of a round length, from the first match to the last."""
    newest = next(search.entries(), None)
    if newest is None:
        return []
    first, last = time_of(next(search.entries(rising=True))), time_of(newest)
    step = next(step for step in _STEPS if last // step - first // step < MAX_SPANS)
    starts = range(first // step * step, (last // step + 1) * step, step)
    counts = search.count_by_time(starts)
    return [
        (max(start, EARLIEST), min(start + step, LATEST), count) for start, count in zip(starts, counts, strict=True)
    ]
