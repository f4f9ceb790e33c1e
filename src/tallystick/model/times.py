"""Conversions between ISO 8601 text, Unix milliseconds and `datetime`."""

import re
import time
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache, partial

from tallystick.errors import InputError, quoted, require_text

# This pattern defines what a time is. `datetime.fromisoformat` cannot, because what it accepts changes with the Python
# version, and a stored time must mean the same to every later version.
_ISO_8601 = re.compile(
    r"(\d{4})-(\d\d)-(\d\d)"
    r"(?:[Tt ]([01]\d|2[0-3]):([0-5]\d)(?::([0-5]\d|60)(?:[.,](\d{1,18}))?)?"
    r" ?(?:[Zz]|([+-])([01]\d|2[0-3])(?::?([0-5]\d))?)?)?",
    re.ASCII,
)
# Every Python version reads this one form alike, so it can be left to the faster `fromisoformat`.
_PLAINEST = re.compile(r"\d\d\d\d-\d\d-\d\dT(?:[01]\d|2[0-3]):\d\d:\d\d(?:\.\d\d\d)?(?:Z|\+00:00)", re.ASCII)
_EPOCH_TIME, _MILLISECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(milliseconds=1)
_EPOCH = date(1970, 1, 1)
DAY = 86_400_000
EARLIEST = (date.min - _EPOCH).days * DAY
LATEST = ((date.max - _EPOCH).days + 1) * DAY - 1
# A `created` before this, on the first day of the year 1, is how Go writes a time that was never set.
UNSET_BEFORE = EARLIEST + DAY
# That time as text: in any zone, which west of Greenwich puts it in the year 0, or as Unix milliseconds.
UNSET_TIME = re.compile(rf"(?:0001-01-01|0000-12-31)(?:[T ][0-9:.Z+-]+)?|{EARLIEST}")

# Two clocks that differ by more than this do not merely drift: one is wrong. Stored indexes derive from this and from
# the mark, so neither may change.
CLOCK_TOLERANCE = 300_000
# In an id, these 4 bytes after the 6 of the time say that the clock was behind the entry's `received`.
CLOCK_MARK = "c10c0ff5"
# The index term of each entry whose id is marked as earlier than its `received`. No word or hash is spelt like it.
MARKED_TERM = "§marked"


def parse_times(texts: Sequence[str]) -> list[int]:
    """Return `parse_time` of each text. This is faster when all of them have the plainest form."""
    if all(map(_PLAINEST.fullmatch, texts)):
        with suppress(ValueError):
            # A float is precise enough to give the exact millisecond.
            return [round(moment.timestamp() * 1000) for moment in map(datetime.fromisoformat, texts)]
    return list(map(parse_time, texts))


def check_times(texts: Sequence[str]) -> None:
    """Raise what `parse_times` would, in less time."""
    try:
        if all(map(_PLAINEST.fullmatch, texts)) and all(map(datetime.fromisoformat, texts)):
            return
    except ValueError:
        pass
    parse_times(texts)


def parse_time(text: str) -> int:
    """Return the Unix milliseconds of an ISO 8601 date or time. Without an offset it is UTC."""
    if _PLAINEST.fullmatch(text):
        try:
            return round(datetime.fromisoformat(text).timestamp() * 1000)
        except ValueError:
            pass
    match = _ISO_8601.fullmatch(text)
    if match is None:
        raise InputError(f"{quoted(text)} is not an ISO 8601 time, such as 2026-01-31 or 2026-01-31T09:30:00Z")
    year, month, day, hour, minute, second, fraction, sign, offset_hour, offset_minute = match.groups("0")
    try:
        days = (date(int(year), int(month), int(day)) - _EPOCH).days
    except ValueError:
        raise InputError(f"{quoted(text)} is not a day in the calendar") from None
    offset = int(offset_hour) * 60 + int(offset_minute)
    minutes = int(hour) * 60 + int(minute) + (offset if sign == "-" else -offset)
    millis = days * DAY + minutes * 60_000 + int(second) * 1000 + int(fraction[:3].ljust(3, "0"))
    if not EARLIEST <= millis <= LATEST:
        raise InputError(f"{quoted(text)} is outside the years 1 to 9999")
    return millis


def arrival_time(entry_id: str, received: int) -> int:
    """Return what the clock said when the log took an entry: `received`, unless its id is marked as earlier.

    `received` never falls, so after one write with a clock that was ahead, it stays at that time.
    """
    if entry_id[12:20] == CLOCK_MARK and (time := int(entry_id[:12], 16)) < received - CLOCK_TOLERANCE:
        return time
    return received


def now() -> int:
    return time.time_ns() // 1_000_000


def to_datetime(millis: int) -> datetime:
    return _EPOCH_TIME + _MILLISECOND * millis


def format_datetime(moment: datetime) -> str:
    """Write a time as UTC, like 2026-01-31T09:30:00.000Z."""
    return moment.astimezone(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


@lru_cache(maxsize=16)  # The entries of one commit share their time of receipt.
def format_time(millis: int) -> str:
    return format_datetime(to_datetime(millis))


def parse_moment(name: str, text_name: str, given: str | date) -> int:
    """Return the time of an argument. Errors call it `name` if it is a datetime, and otherwise `text_name`."""
    if isinstance(given, datetime) and given.utcoffset() is None:
        raise InputError(f"{name} is a datetime without a time zone")
    return parse_time(given.isoformat() if isinstance(given, date) else require_text(text_name, given))


def parse_period(start: str | date | None, until: str | date | None) -> range | None:
    """Return the times from `start` up to, but not including, `until`. Either may be None, and both give None."""
    moment = partial(parse_moment, "an end of the period", "a date")
    if start is None and until is None:
        return None
    period = range(0 if start is None else max(moment(start), 0), LATEST if until is None else moment(until))
    if not period:
        raise InputError("the period is empty: it must end after it begins, and its end is not part of it")
    return period
