"""Reading and writing times in the compact form (20240305T102030Z) and in HTTP's form, independent of the locale.

A `moment` is a time in whole Unix seconds.
"""

import re
import time
from datetime import UTC, datetime
from functools import lru_cache

from tallystick.schemes.escher._errors import EscherError

_DAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(\d\d)Z", re.ASCII)
# The weekday is ignored: half of the conformance suite has a wrong one. botocore writes the zone as -0000.
_HTTP = re.compile(r"\w{3}, (\d\d) (\w{3}) (\d{4}) (\d\d):(\d\d):(\d\d) (?:GMT|[+-]0000)", re.ASCII)


def seconds(now: datetime | None) -> int:
    """Return a caller's `now` argument in Unix seconds, or the current time if it is None."""
    if now is None:
        return int(time.time())
    if not isinstance(now, datetime) or now.utcoffset() is None or not 1970 <= now.year < 9000:
        raise EscherError("now must be a datetime with a time zone, from 1970 to 8999")
    return int(now.timestamp())


@lru_cache(maxsize=1)
def compact(moment: int) -> str:
    return time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(moment))


@lru_cache(maxsize=16)
def as_datetime(moment: int) -> datetime:
    return datetime.fromtimestamp(moment, UTC)


def http_date(moment: int) -> str:
    utc = as_datetime(moment)
    return f"{_DAYS[utc.weekday()]}, {utc:%d} {_MONTHS[utc.month - 1]} {utc:%Y %H:%M:%S} GMT"


# Requests that are signed in the same second have the same date text.
@lru_cache(maxsize=16)
def parse(text: str) -> int | None:
    """Return the Unix seconds of a time in either form, or None if it is malformed or before 1970."""
    if match := _COMPACT.fullmatch(text):
        year, month, day, hour, minute, second = map(int, match.groups())
    elif (match := _HTTP.fullmatch(text)) and match[2] in _MONTHS:
        month = _MONTHS.index(match[2]) + 1
        day, year, hour, minute, second = map(int, match.group(1, 3, 4, 5, 6))
    else:
        return None
    try:
        return int(datetime(year, month, day, hour, minute, second, tzinfo=UTC).timestamp()) if year >= 1970 else None
    except ValueError:
        return None
