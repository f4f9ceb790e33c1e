"""JMESPath, adapted to records in which every value is text and any value may be missing."""

import ipaddress
import operator
import re
from collections.abc import Callable
from typing import Any

from jmespath import Options
from jmespath.exceptions import JMESPathTypeError
from jmespath.functions import Functions, signature
from jmespath.visitor import TreeInterpreter

from tallystick.errors import InputError
from tallystick.readers.mapping.patterns import Pattern
from tallystick.readers.mapping.spellings import FLAG_WORDS

Node = Any  # One node of a parsed expression: a dict with its `type`, `value` and `children`.

_ORDERINGS: dict[str, Callable[[Any, Any], bool]] = {
    "lt": operator.lt,
    "lte": operator.le,
    "gt": operator.gt,
    "gte": operator.ge,
}
_NUMBER = re.compile(r"[-+]?[0-9]{1,100}(\.[0-9]+)?")
_OCTET = r"(?:25[0-5]|2[0-4][0-9]|1[0-9][0-9]|[1-9]?[0-9])"
_IPV4 = re.compile(rf"({_OCTET}(?:\.{_OCTET}){{3}})(?::[0-9]+|\([0-9]+\))?")
_BRACKETED = re.compile(r"\[(.*)\](?::[0-9]+)?")
_MAX_PATTERNS = 100


class OwnFunctions(Functions):
    """JMESPath's functions, and those that logs need besides."""

    def __init__(self) -> None:
        self._patterns: dict[str, Pattern] = {}

    @signature({"types": ["string"]})
    def _func_address(self, text: str) -> str | None:
        """Return the IP address without its port and brackets, or None if the text is none."""
        if ipv4 := _IPV4.fullmatch(plain := text.strip()):
            return ipv4[1]
        found = bracketed[1] if (bracketed := _BRACKETED.fullmatch(plain)) else plain
        try:
            ipaddress.ip_address(found)
        except ValueError:
            return None
        return found

    @signature({"types": ["string"]}, {"types": ["string"]})
    def _func_extract(self, text: str, pattern: str) -> str | None:
        """Return what the pattern's first group matches, or the whole pattern if it has no group."""
        found = self.pattern(pattern).search(text)
        return found and found[min(1, len(found.groups()))]

    @signature({"types": ["string"]}, {"types": ["object"]})
    def _func_lookup(self, text: str, table: dict[str, Any]) -> Any:
        return table.get(text)

    @signature({"types": ["string"]})
    def _func_lower(self, text: str) -> str:
        return text.lower()

    def pattern(self, text: str) -> Pattern:
        if text not in self._patterns:
            if len(self._patterns) == _MAX_PATTERNS:
                raise InputError(f"an expression may use up to {_MAX_PATTERNS} patterns")
            self._patterns[text] = Pattern(text)
        return self._patterns[text]


class Interpreter(TreeInterpreter):
    """Evaluates parsed expressions.

    In plain JMESPath the text "403" differs from the number 403, and the text "false" is true. Either would mark events
    wrongly without any error, so here a text is read as the kind of value that it is compared with.
    """

    def __init__(self) -> None:
        self.functions = OwnFunctions()
        super().__init__(Options(custom_functions=self.functions))

    def visit_comparator(self, node: Node, value: Any) -> bool | None:
        left, right = (self.visit(child, value) for child in node["children"])
        left, right = _as_kind_of(left, right), _as_kind_of(right, left)
        if node["value"] in ("eq", "ne"):
            return bool(left == right if node["value"] == "eq" else left != right)
        if isinstance(left, str) and isinstance(right, str):
            if _NUMBER.fullmatch(left) and _NUMBER.fullmatch(right):
                left, right = _as_kind_of(left, 0), _as_kind_of(right, 0)
        elif not (isinstance(left, int | float) and isinstance(right, int | float)):
            return None
        return bool(_ORDERINGS[node["value"]](left, right))

    def visit_not_expression(self, node: Node, value: Any) -> bool:
        return not is_true(self.visit(node["children"][0], value))

    def visit_and_expression(self, node: Node, value: Any) -> Any:
        left = self.visit(node["children"][0], value)
        if is_true(left):
            return self.visit(node["children"][1], value)
        return None if left is None else False

    def visit_function_expression(self, node: Node, value: Any) -> Any:
        """A function of a missing value is missing too, where JMESPath would raise an error."""
        arguments = [self.visit(child, value) for child in node["children"]]
        if node["value"] == "contains" and arguments[1] is None:
            return None
        try:
            return self.functions.call_function(node["value"], arguments)
        except JMESPathTypeError as error:
            if error.current_value is None:
                return None
            raise

    def _is_true(self, value: Any) -> bool:
        return is_true(value)


def is_true(value: Any) -> bool:
    """Return whether a value meets a condition: it is present, and no word for false."""
    if isinstance(value, str):
        return bool(value) and FLAG_WORDS.get(value.strip().lower()) != "false"
    return bool(value)


def _as_kind_of(value: Any, other: Any) -> Any:
    """Return a text as a boolean or number, if `other` is one and the text spells one."""
    if isinstance(value, str):
        if isinstance(other, bool):
            return {"true": True, "false": False}.get(FLAG_WORDS.get(value.strip().lower(), ""), value)
        if isinstance(other, int | float) and (number := _NUMBER.fullmatch(value.strip())):
            return float(value) if number[1] else int(value)
    return value
