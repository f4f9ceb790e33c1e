"""Parses logfmt: lines of `key=value` and `key="a value"`."""

import json
import re

from tallystick.readers.record import Pairs

# A key without a value is refused, since the words of a sentence would become names. So is auditd's nested `msg`.
_PAIR = re.compile(
    r"""[ \t]*([A-Za-z_@][\w./#-]{0,99})=(?:("[^"\\]*(?:\\.[^"\\]*)*")|(?!["']|audit\()(\S*))(?:[ \t]+|$)""", re.ASCII
)
_DECODER = json.JSONDecoder(strict=False)


def parse(line: str) -> Pairs | None:
    names: list[str] = []
    values: list[str | None] = []
    at = 0
    while at < len(line):
        pair = _PAIR.match(line, at)
        if pair is None:
            return None
        names.append(pair[1])
        values.append(_unquoted(pair[2]) if pair[2] else pair[3] or None)
        at = pair.end()
    return tuple(names), values


def is_typical(line: str) -> bool:
    """Return whether the line has several pairs. A single one may as well be a table's `sep=;`."""
    pairs = parse(line)
    return pairs is not None and len(pairs[0]) > 1


def _unquoted(text: str) -> str:
    if "\\" not in text:
        return text[1:-1]
    try:
        return str(_DECODER.decode(text))
    except ValueError:  # Its backslashes are not all escapes, as in a Windows path.
        return text[1:-1].replace('\\"', '"')
