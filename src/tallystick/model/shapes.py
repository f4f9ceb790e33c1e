"""Events come in few shapes, so what follows from the names alone is worked out once for each."""

from collections.abc import Callable
from typing import Generic, TypeVar

# Data that uses ids as keys has a new shape in every event.
_MAX_KEPT_CHARACTERS = 1 << 19

Names = tuple[str, ...]
T = TypeVar("T")


class _Cache(dict[Names, T], Generic[T]):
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
    """Like `functools.cache`, but bounded by the size of the names."""
    return _Cache(work_out).__getitem__
