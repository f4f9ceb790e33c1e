"""Reading the Retry-After header of another server's answer."""

from collections.abc import Mapping
from email.utils import mktime_tz, parsedate_tz

from tallystick.model.times import now

LONGEST_RETRY_AFTER = 86_400  # Quotas are by the day, and a mistaken header must not end the calls for good.


def retry_after(headers: Mapping[str, str]) -> int:
    """Return the seconds that a Retry-After header asks for, as a number or a date. Without a valid one, return 0."""
    text = headers.get("retry-after", "")
    try:
        date = parsedate_tz(text)
        seconds = mktime_tz(date) - now() // 1000 if date else int(text)
    except (ValueError, OverflowError):
        return 0
    return min(max(seconds, 0), LONGEST_RETRY_AFTER)
