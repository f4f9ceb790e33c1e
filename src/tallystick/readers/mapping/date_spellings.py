"""Parses the usual spellings of a date and time. An ambiguous date keeps all its meanings, and `dates` chooses."""

import re
from contextlib import suppress
from datetime import date
from time import gmtime, strftime
from typing import Literal, NamedTuple

from tallystick.errors import InputError, quoted

DateOrder = Literal["dmy", "mdy", "ymd"]
ORDERS: tuple[DateOrder, ...] = ("dmy", "mdy", "ymd")

_LONGEST = 100
# The `calendar` module's names would follow the locale, and these must be English.
MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:size]: n for n, name in enumerate(MONTH_NAMES.split(), 1) for size in (3, 4, len(name))}
_FILLER = re.compile(
    r"\b(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?|at|of)\b"
    r"|(?<=\d)(?:st|nd|rd|th|t)\b|[\u5e74\u6708\u65e5]"  # The CJK signs for year, month and day.
)
# Unix time is in seconds, milli-, micro- or nanoseconds. A number of any other length may not be a time at all.
_UNIX = re.compile(r"(\d{9,10})(?:[.,](\d{1,18}))?|(\d{10})(\d{3}|\d{6}|\d{9})(?:\.0+)?")
_YEARLESS = re.compile(r"([A-Za-z]{3,9}) {1,2}(\d\d?) (\d\d?:\d\d:\d\d(?:[.,]\d{1,18})?(?: [A-Z]{3,4})?)")
_BASIC = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[t _-]?(\d\d):?(\d\d)(?::?(\d\d))?(?!\d)(.*))?")
_DOTTED_CLOCK = re.compile(r"(?<=\d\d[ t-])(\d\d?)\.(\d\d)(?:\.(\d\d))?(?=$|[ z+.])")
_CLOCK = re.compile(
    r"(?<!\d)(?P<hour>\d\d?)(?::(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,18}))?)?"
    r"|(?= ?[ap]\.?m\b))(?!\d)"
    r"(?: ?(?P<half>[ap])\.?m\b\.?)?"
    r"(?: ?(?:utc|gmt|(?:[a-z]{3,5}|[+-]\d{2,4}) (?=[+-]\d\d:\d\d))?"  # Rails names the zone before its offset.
    r"(?P<sign>[+-])(?P<zone_hour>\d\d?)(?::?(?P<zone_minute>\d\d))?(?!\d)"
    r"(?: ?(?:[a-z]{3,5}$|\(.*\)|\[.*\]))?"  # Beside an offset, the zone's name is only a comment.
    r"| ?(?P<zone>z|ut|utc|(?!sat|oct|sept)[a-z]{2,3}t|msk)\b)?"
)


class Spelling(NamedTuple):
    """The parts of a written date and time."""

    # Order -> the day that the text means in that order. If the spelling itself fixes the order, the only key is None.
    days: dict[DateOrder | None, date]
    clock: str = ""  # HH:MM:SS and any fraction.
    zone: str = ""  # Z, an offset such as +01:00, or an abbreviation such as CET.


def take_apart(text: str, order: DateOrder | None = None) -> Spelling:
    """Parse a date and optional time, or raise InputError. `order` matters only for spellings like `24-Feb-01`."""
    plain = " ".join(text.lower().split())
    if plain.startswith("[") and plain.endswith("]"):
        plain = plain[1:-1]
    spelling = _take_apart(plain, order) if len(plain) <= _LONGEST else None
    if spelling is None:
        if re.fullmatch(r"\d{5}([.,]\d+)?", plain):
            raise InputError(f"{quoted(text)} looks like a spreadsheet's day number; format it as a date")
        raise InputError(f"{quoted(text)} is not a whole date, such as 2026-01-31 or 31 Jan 2026 09:30")
    if not spelling.days:
        raise InputError(f"{quoted(text)} is not a day in the calendar")
    return spelling


def unix_to_iso(text: str) -> str | None:
    """Return a Unix time in ISO 8601, or None if the text is none."""
    if not (unix := _UNIX.fullmatch(text)):
        return None
    fraction = unix[2] or unix[4]
    return strftime("%Y-%m-%dT%H:%M:%S", gmtime(int(unix[1] or unix[3]))) + (f".{fraction}Z" if fraction else "Z")


def month_without_year(text: str) -> int | None:
    """Return the month of a time that has no year, as in `Mar 14 09:30:00`, or None for any other text."""
    found = _YEARLESS.fullmatch(text)
    return found and _MONTHS.get(found[1].lower())


def begins_new_year(month: int, before: int) -> bool:
    """Return whether a time without a year is in the year after the one before it. A smaller step back is disorder."""
    return month <= before - 6


def with_year(text: str, year: int) -> str:
    """Return a text for which `month_without_year` gives a month, as a whole date."""
    found = _YEARLESS.fullmatch(text)
    assert found
    month, day, clock = found.groups()
    if len(clock) == len("09:30:00"):
        return f"{year}-{_MONTHS[month.lower()]:02}-{day:0>2}T{clock}"
    return f"{month} {day} {year} {clock}"


def _take_apart(text: str, order: DateOrder | None) -> Spelling | None:
    if moment := unix_to_iso(text):
        return Spelling({None: date.fromisoformat(moment[:10])}, moment[11:-1], "Z")
    if basic := _BASIC.fullmatch(text):
        year, month, day, hour, minute, second, rest = basic.groups("")
        text = f"{year}-{month}-{day}" + (f" {hour}:{minute}:{second or '00'}{rest}" if hour else "")
    elif ":" not in text:
        text = _DOTTED_CLOCK.sub(lambda dotted: ":".join(filter(None, dotted.groups())), text)
    match = _CLOCK.search(text)
    if match is None:
        days = _days(text, order)
        return None if days is None else Spelling(days)
    days, time = _days(f"{text[: match.start()]} {text[match.end() :]}", order), _clock(match)
    return None if days is None or time is None else Spelling(days, time, _zone(match))


def _clock(match: re.Match[str]) -> str | None:
    """Return the matched time as HH:MM:SS with any fraction, or None if it is out of range."""
    hour, minute, second = (int(match[part] or 0) for part in ("hour", "minute", "second"))
    if match["half"]:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + (12 if match["half"] == "p" else 0)
    if hour > 23 or minute > 59 or second > 60:
        return None
    return f"{hour:02}:{minute:02}:{second:02}" + (f".{match['fraction']}" if match["fraction"] else "")


def _zone(match: re.Match[str]) -> str:
    if match["sign"]:
        return f"{match['sign']}{match['zone_hour']:0>2}:{match['zone_minute'] or '00'}"
    name = (match["zone"] or "").upper()
    return "Z" if name in ("UT", "UTC", "GMT") else name


def _days(text: str, order: DateOrder | None) -> dict[DateOrder | None, date] | None:
    """Return each calendar day that the text could mean, by order, or None if it lacks the three parts of a date."""
    parts = re.findall(r"[0-9]+|[^0-9 ,./:-]+", _FILLER.sub(" ", text))
    numbers = [part for part in parts if part.isascii() and part.isdigit()]
    months = [str(_MONTHS[part]) for part in parts if part in _MONTHS]
    if len(parts) != 3 or len(numbers) + len(months) != 3 or len(months) > 1:
        return None
    readings: dict[DateOrder | None, tuple[str, str, str]]
    if months:
        first, last = numbers
        year_first = len(first) == 4 or (order == "ymd" and len(last) <= 2 and parts[0] == first)
        readings = {None: (first, months[0], last) if year_first else (last, months[0], first)}
    else:
        first, middle, last = numbers
        if len(first) == 4:
            readings = {None: (first, middle, last)}
        else:
            readings = {
                "dmy": (last, middle, first),
                "mdy": (last, first, middle),
                "ymd": (first, middle, last),
            }
    days: dict[DateOrder | None, date] = {}
    for key, (year, month, day) in readings.items():
        if len(year) in (2, 4) and len(month) <= 2 and len(day) <= 2:
            with suppress(ValueError):
                days[key] = date(_full_year(year), int(month), int(day))
    return days


def _full_year(digits: str) -> int:
    """Return the year. Two digits stand for 1969 to 2068, as in POSIX."""
    year = int(digits)
    return year if len(digits) == 4 else year + (1900 if year >= 69 else 2000)
