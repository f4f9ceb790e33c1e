"""Turns one file's dates into ISO 8601, settling the order of day and month and the time zone."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from tallystick.errors import InputError, quoted
from tallystick.model.times import parse_time
from tallystick.readers.mapping.date_spellings import (
    MONTH_NAMES,
    ORDERS,
    DateOrder,
    Spelling,
    begins_new_year,
    month_without_year,
    take_apart,
    unix_to_iso,
    with_year,
)
from tallystick.readers.record import Note

_ORDER_NAMES = {"dmy": "day/month/year", "mdy": "month/day/year", "ymd": "year/month/day"}
# The values are hours from UTC. CST, IST, BST and others mean several things, and need --timezone.
_ABBREVIATIONS = {
    "EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7,
    "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3,
    "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13,
}  # fmt: skip
_OFFSET = re.compile(r"(?:UTC|GMT)?([+-])([01]?\d|2[0-3])(?::?([0-5]\d))?", re.IGNORECASE)
COMMONEST_FORM = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d+)?(?:Z|[+-]\d\d:\d\d)")
_HAS_OFFSET = re.compile(r"[Zz+-]")
_DATE_LENGTH = len("2026-01-31")


class AmbiguousDate(InputError):
    """The dates seen so far do not say which number is the day."""


class Dates:
    """The converter for one file's dates, which tracks the orders of day, month and year that are still possible.

    A file writes all its dates in one order, so each date rules out the orders in which it would be invalid.
    """

    def __init__(self, order: DateOrder | None, zone: str | None, note: Note, year: int | None = None) -> None:
        if order is not None and order not in ORDERS:
            raise InputError(f"--date-order must be dmy, mdy or ymd, not {quoted(order)}")
        if year is not None and not (type(year) is int and 1970 <= year <= 9998):
            raise InputError(f"--year must be a year of four digits, from 1970 on, not {quoted(year)}")
        self.year, self._month = year, 0
        self._stated_order = order
        self._orders = [order] if order else list(ORDERS)
        self._evidence = f"--date-order {order}"
        self._zone = None if zone is None else _zone_named(zone)
        self._note = note

    def to_iso(self, text: str) -> str:
        """Return the date in ISO 8601. One that already is stays as written, apart from the offset of --timezone."""
        if COMMONEST_FORM.fullmatch(text):
            return text  # `check_columns` validates it later, and parsing it twice would slow a whole import.
        text, abbreviation = text.strip(), ""
        if moment := unix_to_iso(text):
            return moment
        try:
            parse_time(text)
        except InputError:
            if month_without_year(text):
                if self.year is None:
                    raise InputError(f"{quoted(text)} is not a whole date; give its year with --year") from None
                return self.to_iso(with_year(text, self.year))
            spelling = take_apart(text, self._stated_order)
            day = self._day(text, spelling).isoformat()
            abbreviation = spelling.zone if len(spelling.zone) > 1 and spelling.zone.isalpha() else ""
            text = f"{day}T{spelling.clock}{'' if abbreviation else spelling.zone}" if spelling.clock else day
        if abbreviation:
            return text + self._offset_of_abbreviation(text, abbreviation)
        if _HAS_OFFSET.search(text, _DATE_LENGTH):
            return text
        if self._zone is None:
            self._note("zone", "times without an offset count as UTC; if they are local, use --timezone")
            return text
        if len(text) == _DATE_LENGTH:
            text += "T00:00:00"
        return text + self._local_offset(text, self._zone)

    @contextmanager
    def on_trial(self) -> Iterator[None]:
        """Undo what the block concluded about the date order, if it raises InputError."""
        before = self._orders, self._evidence, self._month
        try:
            yield
        except InputError:
            self._orders, self._evidence, self._month = before
            raise

    def start_pass(self) -> None:
        self._month = 0

    def check_same_year(self, text: str) -> None:
        """Refuse a time without a year that is in the next one. Call this for each of the file's dates, in order."""
        if month := month_without_year(text := text.strip()):
            if begins_new_year(month, self._month):
                before = MONTH_NAMES.split()[self._month - 1].title()
                raise InputError(f"{quoted(text)} follows {before}, and --year is one year; split the file there")
            self._month = month

    def settle_order(self, texts: Iterable[str]) -> None:
        """Look through the file's dates until only one order is left."""
        for text in texts:
            with suppress(InputError):  # A bad date is reported when its row is reached.
                self._rule_out(text, take_apart(text))
            if len(self._orders) == 1:
                return

    def _rule_out(self, text: str, spelling: Spelling) -> None:
        """Keep only the orders in which this date is valid, and raise InputError if none is left."""
        if None in spelling.days:
            return
        orders = [order for order in self._orders if order in spelling.days]
        if not orders:
            expected = " or ".join(_ORDER_NAMES[order] for order in self._orders)
            raise InputError(f"{quoted(text)} is not {expected}, unlike {self._evidence}")
        if orders != self._orders:
            self._orders, self._evidence = orders, quoted(text)
            if len(orders) == 1:
                self._note("order", f"read dates as {_ORDER_NAMES[orders[0]]}, as {quoted(text)} must be")

    def _day(self, text: str, spelling: Spelling) -> date:
        """Return the day that the date means, or raise AmbiguousDate if the remaining orders disagree."""
        if None in spelling.days:
            return spelling.days[None]
        self._rule_out(text, spelling)
        if len({spelling.days[order] for order in self._orders}) > 1:
            choices = " or ".join(f"--date-order {order} ({spelling.days[order]})" for order in self._orders)
            raise AmbiguousDate(f"{quoted(text)} is ambiguous; choose {choices}")
        return spelling.days[self._orders[0]]

    def _local_offset(self, text: str, zone: tzinfo) -> str:
        before, after = _on_both_sides(text, zone)
        if before.utcoffset() != after.utcoffset():
            self._note(
                "clocks",
                f"the clocks changed around {quoted(text)}; such times got the offset from before the change",
            )
        return _written(before.utcoffset())

    def _offset_of_abbreviation(self, text: str, name: str) -> str:
        """Return the offset for a name such as CET. The --timezone decides, if it uses that name at that time."""
        if self._zone is not None:
            for moment in _on_both_sides(text, self._zone):
                if moment.tzname() == name:
                    return _written(moment.utcoffset())
        if name not in _ABBREVIATIONS:
            raise InputError(
                f"the time zone {quoted(name)} is unknown or ambiguous; "
                "name a place that uses it with --timezone, such as America/Chicago"
            )
        return _written(timedelta(hours=_ABBREVIATIONS[name]))


def _on_both_sides(text: str, zone: tzinfo) -> tuple[datetime, datetime]:
    """Return a local time as read before and after a clock change. They differ only if it is repeated or skipped."""
    moment = datetime.fromisoformat(text[: len("2026-01-31T09:30")]).replace(tzinfo=zone)
    return moment, moment.replace(fold=1)


def _written(offset: timedelta | None) -> str:
    """Format a UTC offset as +HH:MM or -HH:MM."""
    minutes = round((offset or timedelta()).total_seconds() / 60)
    return f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"


def _zone_named(name: str) -> tzinfo:
    if name.upper() in ("UTC", "Z"):
        return UTC
    if match := _OFFSET.fullmatch(name):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] == "-" else offset)
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(f"--timezone {quoted(name)} is not known; try Europe/Paris or +01:00") from None
