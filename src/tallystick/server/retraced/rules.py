"""The conditions under which a display template applies. Retraced runs them in JavaScript, so they compare its way."""

import math
import operator
from collections.abc import Mapping
from typing import Any, Literal

import msgspec
import regex  # type: ignore[import-untyped]

Comparator = Literal[
    "is", "not", "eq", "neq", "gt", "gte", "lt", "lte", "contains", "ncontains", "matches", "exists", "nexists"
]

# The operator writes the pattern, but anybody can supply text on which it is very slow. So matching needs a timeout,
# which `regex` has and `re` lacks.
_MATCH_SECONDS = 0.1
_OPPOSITES = {"not": "is", "neq": "eq", "ncontains": "contains", "nexists": "exists"}
_ORDERINGS = {"eq": operator.eq, "gt": operator.gt, "gte": operator.ge, "lt": operator.lt, "lte": operator.le}


class Rule(msgspec.Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """One condition of a template, which compares the value at a dotted `path` in a stored document with `value`."""

    path: str
    comparator: Comparator
    value: str | bool | int | float | None = None

    def __post_init__(self) -> None:
        if self.comparator == "matches":
            try:
                regex.compile(str(self.value))
            except regex.error as error:
                raise ValueError(f"the pattern is not a regular expression: {error}") from None

    def matches(self, document: Mapping[str, Any]) -> bool:
        actual: Any = document
        for step in self.path.split("."):
            actual = actual.get(step) if isinstance(actual, Mapping) else None
        if self.comparator in _OPPOSITES:
            return not _compare(_OPPOSITES[self.comparator], actual, self.value)
        return _compare(self.comparator, actual, self.value)


def _compare(comparator: str, actual: object, wanted: object) -> bool:
    if comparator == "exists":
        return actual is not None
    if comparator == "is":
        return actual == wanted and isinstance(actual, bool) == isinstance(wanted, bool)
    if actual is None or wanted is None:
        return comparator == "eq" and actual is wanted
    if comparator == "contains":
        return isinstance(actual, str) and _text(wanted) in actual
    if comparator == "matches":
        try:
            return regex.search(str(wanted), _text(actual), timeout=_MATCH_SECONDS, concurrent=True) is not None
        except TimeoutError:
            return False
    if isinstance(actual, str) and isinstance(wanted, str):
        return bool(_ORDERINGS[comparator](actual, wanted))
    return bool(_ORDERINGS[comparator](_number(actual), _number(wanted)))


def _text(value: object) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)


def _number(value: Any) -> float:
    """Convert a value to a number much as JavaScript does: empty text is 0, and what is not a number is NaN."""
    try:
        return float(value or 0)
    except (TypeError, ValueError, OverflowError):
        return math.nan
