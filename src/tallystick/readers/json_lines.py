"""A short cut through JSON Lines: a line that differs from an earlier one only in its texts needs no parsing.

Without a backslash, each quote begins or ends a string. So splitting at the quotes leaves the strings at the odd
places, and at the even ones all that decides what they mean.
"""

from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

from tallystick.readers.records import Record, Shape

_MAX_KEPT_CHARACTERS = 1 << 20
# Numbers are part of a line's frame, so lines full of them never repeat. Learning then costs more than it saves.
_FREE_LESSONS, _LINES_PER_LESSON = 200, 100
_PLACEHOLDER = "@"

Pick = Callable[[list[Any]], Sequence[Any]]


class _Pattern(NamedTuple):
    shape: Shape
    constants: list[str | None]  # The values that are not strings.
    values: Pick


class KnownLines:
    def __init__(self, parse: Callable[[str], Record]) -> None:
        self._parse = parse
        self._frames: dict[str, tuple[Pick, dict[Sequence[str], _Pattern]]] = {}
        self._characters = self._lessons = 0

    def recognise(self, line: str, number: int) -> Record | None:
        if "\\" in line or not line.isprintable():
            return None
        parts: list[Any] = line.split('"')
        keys, patterns = self._frames.get('"'.join(parts[::2]), _UNKNOWN)
        pattern = patterns.get(keys(parts))
        if pattern is None or not len(parts) & 1:
            return None
        return Record(pattern.shape, pattern.values(parts + pattern.constants), number)

    def learn(self, line: str, number: int) -> None:
        """From a line that holds exactly one good record."""
        if "\\" in line or self._lessons > _FREE_LESSONS + number // _LINES_PER_LESSON:
            return
        if self._characters > _MAX_KEPT_CHARACTERS:
            self._frames, self._characters = {}, 0
        self._lessons, self._characters = self._lessons + 1, self._characters + len(line)
        parts = line.split('"')
        key_places = {place for place in range(1, len(parts), 2) if parts[place + 1].lstrip().startswith(":")}
        numbered = [
            f"{_PLACEHOLDER}{place}" if place & 1 and place not in key_places else part
            for place, part in enumerate(parts)
        ]
        record = self._parse('"'.join(numbered))
        constants: list[str | None] = []
        places = []
        for value in record.values:
            if value is not None and value.startswith(_PLACEHOLDER):
                places.append(int(value[1:]))
            else:
                places.append(len(parts) + len(constants))
                constants.append(value)
        keys, patterns = self._frames.setdefault('"'.join(parts[::2]), (_picker(sorted(key_places)), {}))
        patterns[keys(parts)] = _Pattern(record.shape, constants, _picker(places))


def _picker(places: Sequence[int]) -> Pick:
    return itemgetter(*places) if len(places) > 1 else lambda parts: tuple(parts[place] for place in places)


_UNKNOWN: tuple[Pick, dict[Sequence[str], _Pattern]] = (_picker(()), {})
