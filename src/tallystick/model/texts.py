"""The one text that stands for a number, a truth value, a UUID or a time. Retries compare it, so it never changes."""

from datetime import date, time
from decimal import Decimal
from uuid import UUID

MAX_DIGITS = 600  # Whatever `sys.set_int_max_str_digits` is given, Python converts this many.
_TOO_LARGE = 10**MAX_DIGITS


def text_of(value: object) -> str | None:
    """Return the text of `value`, or None if its type has none. Raise OverflowError for a number that is too long.

    A subclass, such as an enum, gives the text of its real value, however it prints.
    """
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, int):
        if abs(value) >= _TOO_LARGE:
            raise OverflowError
        return int.__repr__(value)
    if isinstance(value, float):
        return float.__repr__(value)
    if isinstance(value, Decimal):
        # `str` would depend on the decimal context. Without its exponent, 1E+999999999 would take a gigabyte.
        if abs(value.adjusted()) >= MAX_DIGITS:
            raise OverflowError
        return Decimal.__format__(value, "f")
    if isinstance(value, UUID):
        return UUID.__str__(value)
    if isinstance(value, date | time):
        return value.isoformat()
    return None
