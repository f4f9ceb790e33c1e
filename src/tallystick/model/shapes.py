"""A cache for results that depend only on an event's shape, which is the tuple of its attribute names.

Most logs have few shapes, so such a result is computed once and serves many events.
"""

from collections.abc import Callable
from typing import Generic, TypeVar

# The cache needs a bound, because data that uses ids as keys has a new shape in every event.
_MAX_KEPT_CHARACTERS = 1 << 19

Names = tuple[str, ...]
T = TypeVar("T")


class _Cache(dict[Names, T], Generic[T]):
    """A dict that computes a missing value, and empties itself when its keys have grown too large in total."""

    def __init__(self, work_out: Callable[[Names], T]) -> None:
        self._work_out, self._characters = work_out, 0

    def __missing__(self, names: Names) -> T:
        if self._characters > _MAX_KEPT_CHARACTERS:
            self.clear()
            self._characters = 0
        result = self[names] = self._work_out(names)
        self._characters += sum(map(len, names)) + 16 * len(names)
        return result


def per_shape(work_out: Callable[[Names], T]) -> Callable[[Names], T]:
    """Cache a function of attribute names, like `functools.cache` but bounded by the total size of the names."""
    return _Cache(work_out).__getitem__
