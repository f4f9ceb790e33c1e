"""Parses syslog: RFC 5424, and RFC 3164 as daemons write it to files, with its own time or that of ISO 8601."""

import re

from tallystick.errors import InputError, quoted
from tallystick.readers.mapping.date_spellings import begins_new_year, month_without_year, with_year
from tallystick.readers.record import Note, Pairs

_ISO_TIME = r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(?:\.\d{1,9})?(?:Z|[+-]\d\d:?\d\d)"
_MONTH = "(?:Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)"
_BSD_TIME = rf"{_MONTH} {{1,2}}\d\d? (?:\d{{4}} )?\d\d:\d\d:\d\d(?:\.\d{{1,9}})?(?: (?:19|20)\d\d(?= ))?"
_RFC_3164 = re.compile(
    rf"(?:<(\d{{1,3}})> ?)?({_BSD_TIME}|{_ISO_TIME})(?: ([\w.:%-]{{1,255}})(?<!:)(?= |$))?"
    r"(?: (?!CEF:)([^\s:\[\]]{1,100})(?:\[([^\s\]]{1,50})\]:?|:)(?= |$))?(?: (.*))?",
    re.ASCII,
)
_RFC_5424 = re.compile(rf"<(\d{{1,3}})>1 ({_ISO_TIME}|-) (\S{{1,255}}) (\S{{1,255}}) (\S{{1,128}}) (\S{{1,255}}) ")
_SD_NAME = r'[^\s="\]]{1,100}'
_ELEMENT = re.compile(rf"\[({_SD_NAME})")
_PARAMETER = re.compile(rf' ({_SD_NAME})="([^"\\]*(?:\\.[^"\\]*)*)"')
_ESCAPE = re.compile(r'\\(["\\\]])')
# An application's own log often has its level where syslog has the host.
_LEVEL = re.compile("trace|debug|info|notice|warn|warning|error|critical|fatal", re.IGNORECASE)
_OLD_NAMES = ("priority", "time", "host", "app", "pid", "message")
_NEW_NAMES = ("priority", "time", "host", "app", "pid", "msgid")


class Years:
    """Gives a year to the times of one pass over a file, which must be taken in the file's order."""

    def __init__(self, first: int | None, note: Note) -> None:
        self._year, self._month, self._note = first, 0, note

    def completed(self, time: str) -> str:
        month = month_without_year(time)
        if month is None:
            return time
        if self._year is None:
            raise InputError(f"{quoted(time)} has no year; give that of the first line with --year")
        if begins_new_year(month, self._month):
            self._year += 1
            self._note("year", f"a new year begins at {quoted(time)}, so that is in {self._year}")
        elif (self._month, month) == (1, 12):  # A line that came late, or a file with its newest line first.
            self._year -= 1
            self._note("old year", f"{quoted(time)} follows January, so that is in {self._year}")
        self._month = month
        return with_year(time, self._year)


def parse(line: str) -> Pairs | None:
    """Return the line's names and values. Its `time` may lack the year."""
    if found := _RFC_5424.match(line):
        return _with_structured_data(found, line)
    found = _RFC_3164.fullmatch(line)
    return found and (_OLD_NAMES, [value or None for value in found.groups()])


def is_typical(line: str) -> bool:
    """Return whether the line has more to show that it is syslog than a time at its start."""
    found = _RFC_3164.fullmatch(line)
    if found is None:
        return parse(line) is not None
    priority, time, host, app, pid, _ = found.groups()
    return bool(priority or (app and (host or pid or not time[0].isdigit()) and not _LEVEL.fullmatch(host or app)))


def _with_structured_data(header: re.Match[str], line: str) -> Pairs | None:
    names: list[str] = [*_NEW_NAMES]
    values = [None if value == "-" else value for value in header.groups()]
    at = header.end() + line.startswith("-", header.end())
    while element := _ELEMENT.match(line, at):
        at = element.end()
        while parameter := _PARAMETER.match(line, at):
            names.append(f"sd.{element[1]}.{parameter[1]}")
            values.append(_ESCAPE.sub(r"\1", parameter[2]))
            at = parameter.end()
        if not line.startswith("]", at):
            return None
        if at == element.end():
            names.append(f"sd.{element[1]}")
            values.append("")
        at += 1
    if at == header.end() or line[at : at + 1] not in ("", " "):
        return None
    return (*names, "message"), [*values, line[at + 1 :].removeprefix("\ufeff") or None]
