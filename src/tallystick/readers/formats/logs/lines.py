"""Recognises a log of lines, and reads a record from each."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from tallystick.errors import InputError, quoted
from tallystick.model.events import MAX_ATTRIBUTES, MAX_EVENT_BYTES
from tallystick.readers.formats.logs import access_log, cef, logfmt, syslog
from tallystick.readers.formats.text_lines import numbered_lines
from tallystick.readers.mapping.patterns import Pattern
from tallystick.readers.presets import LineFormat
from tallystick.readers.record import Note, Pairs, Record, Shape, Unreadable


class _Format(NamedTuple):
    called: str
    parse: Callable[[str], Pairs | None]
    is_typical: Callable[[str], object]
    times: tuple[str, ...] = ()  # The names of the times that may lack a year. Only the first that a line has gets one.


# CEF comes before syslog, in which it often travels.
_FORMATS: dict[LineFormat, _Format] = {
    "cef": _Format("CEF", cef.parse, cef.parse, ("rt", "end", "start", "syslog.time")),
    "access-log": _Format("in the common or combined log format", access_log.parse, access_log.parse),
    "syslog": _Format("syslog", syslog.parse, syslog.is_typical, ("time",)),
    "logfmt": _Format("logfmt", logfmt.parse, logfmt.is_typical),
}
_JOURNAL_REMARK = re.compile(r"-- (?:Logs begin at|Journal begins at|Boot|Reboot|No entries)\b.{0,200}--")


def recognise(lines: Sequence[str]) -> LineFormat | None:
    """Return the format of a file's first line, if half of its first lines are typical of that format."""
    lines = [line for line in lines if not (line.startswith((" ", "\t")) or _JOURNAL_REMARK.fullmatch(line))]
    for name, form in _FORMATS.items():
        if lines and form.parse(lines[0]) and 2 * sum(bool(form.is_typical(line)) for line in lines) >= len(lines):
            return name
    return None


def read_log(text: Iterator[str], name: LineFormat, year: int | None, note: Note) -> Iterator[Record]:
    form, years = _FORMATS[name], syslog.Years(year, note)
    lines = _messages(numbered_lines(text), note) if name == "syslog" else numbered_lines(text)
    for number, line in lines:
        first, _, more = line.partition("\n")
        pairs = form.parse(first) if len(line) <= MAX_EVENT_BYTES else None
        if pairs is None:
            if len(line) > MAX_EVENT_BYTES:
                raise Unreadable(f"the line is longer than {MAX_EVENT_BYTES:,} characters", number)
            raise Unreadable(
                f"{quoted(line)} is not {form.called}; remove the line, or describe the lines with --pattern", number
            )
        names, values = pairs
        if len(names) > MAX_ATTRIBUTES:
            raise Unreadable(f"the line has more than {MAX_ATTRIBUTES:,} values", number)
        if more:
            values[-1] = f"{values[-1] or ''}\n{more}"
        for time in form.times:
            if time in names and (written := values[position := names.index(time)]):
                try:
                    values[position] = years.completed(written)
                except InputError as error:
                    raise Unreadable(str(error), number) from None
                break
        yield Record(Shape(names), values, 2 * len(line), number)


def line_pattern(text: str) -> Pattern:
    """Compile the value of --pattern."""
    try:
        pattern = Pattern(text)
    except InputError as error:
        raise InputError(f"--pattern: {error}") from None
    if not pattern.names:
        raise InputError(r"--pattern needs named groups, such as (?P<action>\S+)")
    return pattern


def read_by_pattern(text: Iterator[str], pattern: Pattern, note: Note) -> Iterator[Record]:
    """Yield a record for each line, with a column for each named group."""
    shape = Shape(pattern.names)
    for number, line in numbered_lines(text):
        try:
            found = pattern.search(line)
        except InputError as error:
            raise Unreadable(f"--pattern: {error}", number) from None
        if found is None:
            raise Unreadable(f"{quoted(line)} does not match --pattern", number)
        if line[: found.start()].strip() or line[found.end() :].strip():
            note("unmatched", f"left out the text before or after what --pattern matches, first on line {number}")
        yield Record(shape, [found[name] or None for name in pattern.names], 2 * len(line), number)


def _messages(lines: Iterator[tuple[int, str]], note: Note) -> Iterator[tuple[int, str]]:
    """Join each indented line to the one before it, and skip the remarks of journalctl."""
    start, size, held = 0, 0, list[str]()
    for number, line in lines:
        if held and line[0] in " \t" and size <= MAX_EVENT_BYTES:
            held.append(line)
            size += len(line) + 1
        elif line[0] == "-" and _JOURNAL_REMARK.fullmatch(line):
            note("journal", f"skipped the remarks of journalctl, first on line {number}")
        else:
            if held:
                yield start, "\n".join(held)
            start, size, held = number, len(line), [line]
    if held:
        yield start, "\n".join(held)
