"""Batches of events arranged in columns, and helpers for cutting sequences into batches.

Python handles one column of a thousand texts much faster than a thousand events one by one. So a `Batch` groups its
events by their attribute names, and keeps each group as columns.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from itertools import repeat
from typing import Any, TypeVar

import msgspec

from tallystick.errors import TallystickError
from tallystick.model.shapes import Names

MAX_ITEMS, MAX_WEIGHT = 1000, 1 << 20  # The limits at which `in_batches` ends a batch.
_SMALL_GROUP, _MAX_SCALE = 25, 4

T = TypeVar("T")
Run = TypeVar("Run", bound=Sequence[Any])  # A sequence whose slices have its own type.
Key = TypeVar("Key", bound=Hashable)


class ColumnGroup(msgspec.Struct, array_like=True):
    """The events of a batch that have the same attribute names in the same order, as one column per name.

    With `variants`, the events share only their `events.outline`, and `names` are the first event's. Use `by_event`
    wherever the names that a sender chose matter.
    """

    names: Names
    columns: Sequence[Sequence[str]]  # `columns[n][e]` is the text of attribute `names[n]` in event `e`.
    places: Sequence[int]  # Each event's position in the whole batch.
    variants: Sequence[Names] = ()  # The names of each shape among the events.
    variant_numbers: Sequence[int] = ()  # Which of those each event has.

    def by_event(self, work: Callable[[Names], T]) -> Iterator[T]:
        """Yield `work` of each event's names, calling it once for each variant."""
        if not self.variants:
            return repeat(work(self.names), len(self.places))
        return map(list(map(work, self.variants)).__getitem__, self.variant_numbers)


Batch = list[ColumnGroup]


def in_batches(
    items: Iterable[T], weigh: Callable[[T], int], scale: Callable[[], int] = lambda: 1
) -> Iterator[list[T]]:
    """Yield the items in lists, ending each list when it has MAX_ITEMS or weighs more than MAX_WEIGHT.

    `scale` is called before each list, and multiplies both limits for it.

    If `items` raises a TallystickError, the items before it are yielded first, so that the caller finds a fault in one
    of them before it sees the later error.
    """
    batch: list[T] = []
    total, times = 0, scale()
    try:
        for item in items:
            batch.append(item)
            if (total := total + weigh(item)) > MAX_WEIGHT * times or len(batch) == MAX_ITEMS * times:
                yield batch
                batch, total, times = [], 0, scale()
    except TallystickError:
        if batch:
            yield batch
        raise
    if batch:
        yield batch


class BatchScale:
    """The `scale` for batches of events, which grows while they fall into many small groups.

    Each group has a fixed cost of a few events' worth. But a larger batch takes more memory, and fits no cache.
    """

    def __init__(self) -> None:
        self._scale = 1

    def __call__(self) -> int:
        return self._scale

    def learn(self, batch: Batch) -> None:
        usual = batch_size(batch) // max(len(batch), 1)
        if usual < _SMALL_GROUP:
            self._scale = min(self._scale + 1, _MAX_SCALE)
        elif usual > 2 * _SMALL_GROUP:
            self._scale = max(self._scale - 1, 1)


def chunks(items: Run, size: int) -> Iterator[Run]:
    return (items[start : start + size] for start in range(0, len(items), size))  # type: ignore[misc]


def weight(texts: Mapping[str, str]) -> int:
    """Estimate how many bytes of memory an event with these values takes."""
    return 100 * len(texts) + len("".join(texts.values()))


def places_by(keys: Iterable[Key]) -> dict[Key, list[int]]:
    """Return, for each distinct key, the positions at which it occurs."""
    places: defaultdict[Key, list[int]] = defaultdict(list)
    for place, key in enumerate(keys):
        places[key].append(place)
    return places


def transposed(rows: Iterable[Iterable[T]]) -> list[tuple[T, ...]]:
    return list(zip(*rows, strict=True))


def as_batch(events: Sequence[Mapping[str, str]]) -> Batch:
    """Arrange flat events in columns."""
    return [
        ColumnGroup(names, transposed([events[place].values() for place in places]), places)
        for names, places in places_by(map(tuple, events)).items()
    ]


def for_each_event(work: Callable[[ColumnGroup], Iterable[T]], batch: Batch) -> list[T]:
    """Call `work`, which gives one result per event, on each group. Return the results in the batch's order."""
    if len(batch) == 1:
        return list(work(batch[0]))
    results: list[Any] = [None] * batch_size(batch)
    for table in batch:
        for place, result in zip(table.places, work(table), strict=True):
            results[place] = result
    return results


def batch_size(batch: Batch) -> int:
    return sum(len(table.places) for table in batch)


def as_events(table: ColumnGroup) -> list[dict[str, str]]:
    return list(map(dict, map(zip, table.by_event(tuple), zip(*table.columns, strict=True))))


def without_variants(batch: Batch) -> Batch:
    """Return the batch in groups whose `names` are those of every event."""
    return as_batch(for_each_event(as_events, batch)) if any(table.variants for table in batch) else batch


def map_unique(work: Callable[[Key], T], texts: Sequence[Key]) -> list[T]:
    """Return `work` of each text, calling it only once for each distinct text."""
    done = {text: work(text) for text in dict.fromkeys(texts)}
    return list(map(done.__getitem__, texts))
