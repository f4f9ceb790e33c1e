"""What an event may contain, and its two forms: nested, as people send it, and flat, as it is hashed."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date, datetime
from functools import lru_cache, partial
from typing import Any

from tallystick.errors import InputError, quoted, require_text
from tallystick.model.batches import ColumnGroup, as_events
from tallystick.model.shapes import Names, per_shape
from tallystick.model.texts import MAX_DIGITS, text_of
from tallystick.model.times import check_times

MAX_ATTRIBUTES = 10_000
MAX_NAME_BYTES = 1024
MAX_VALUE_BYTES = 1 << 20
MAX_EVENT_BYTES = 4 << 20

OWN_PREFIX = "tallystick."  # Actions with this prefix are reserved for the log's records of what is done to it.
FLAGS = ("is_failure", "is_anonymous")
FIXED_ATTRIBUTES = (
    "action",
    "crud",
    "created",
    "description",
    "source_ip",
    "component",
    "version",
    "external_id",
    *FLAGS,
    "actor.id",
    "actor.name",
    "actor.href",
    "group.id",
    "group.name",
    "target.id",
    "target.name",
    "target.href",
    "target.type",
)
# Each of these is followed by a dot and a key of the sender's choice, which may contain more dots.
MAPS = ("fields", "metadata", "actor.fields", "target.fields")
CHANGE_PARTS = ("old", "new", "hidden")  # What follows `changes.FIELD.`. FIELD is any text, and may contain dots.

# A character takes at most 4 bytes. So names, or values, with fewer characters than this in total need no exact count
# of their bytes.
_SURELY_SMALL = MAX_VALUE_BYTES // 4
_ARTIFACT = r"artifacts\.(0|[1-9][0-9]{0,3})"
_ARTIFACT_VALUE = re.compile(_ARTIFACT + r"\.(?:name|digest\.(.+))", re.DOTALL)
_CHANGE = re.compile(rf"changes\.(.*)\.({'|'.join(CHANGE_PARTS)})", re.DOTALL)
_PLAIN_OBJECTS = frozenset({"actor", "group", "target", *MAPS})
# The prefix of a level of a nested event -> each key of that level that is a fixed attribute -> its name.
_FIXED_BELOW = {
    prefix: {name.removeprefix(prefix): name for name in FIXED_ATTRIBUTES if name.startswith(prefix)}
    for prefix in ("", "actor.", "group.", "target.")
}
_OUTERMOST_OBJECTS = _PLAIN_OBJECTS | {"artifacts", "changes"}
_OBJECT = re.compile("|".join([*map(re.escape, _PLAIN_OBJECTS), _ARTIFACT + r"(\.digest)?", "changes"]))


@lru_cache(maxsize=4096)
def attribute_path(name: str) -> tuple[str, ...] | None:
    """Return the keys that lead to the attribute `name` in a nested event, or None if there is no such attribute."""
    if name in FIXED_ATTRIBUTES:
        return tuple(name.split("."))
    for parent in MAPS:
        if name.startswith(parent + "."):
            return (*parent.split("."), name[len(parent) + 1 :])
    if match := _CHANGE.fullmatch(name):
        return ("changes", *match.groups())
    if match := _ARTIFACT_VALUE.fullmatch(name):
        number, algorithm = match.groups()
        return ("artifacts", number, "name") if algorithm is None else ("artifacts", number, "digest", algorithm)
    return None


@lru_cache(maxsize=4096)
def key_in(name: str) -> str | None:
    """Return the part of an attribute's name that the sender chose, as in `fields.KEY`, or None if it has none."""
    *parents, key = attribute_path(name) or (name,)
    if parents[:1] == ["changes"]:
        return parents[1]
    return key if ".".join(parents) in MAPS else None


def is_flag(name: str) -> bool:
    """Return whether the attribute is a truth value, which a nested event holds as a bool."""
    return name in FLAGS or (name.endswith(".hidden") and name.startswith("changes."))


def outline(names: Names) -> Names:
    """Return the names, with "" for each that the sender chose and that takes any text.

    Events with the same outline are checked and indexed alike.
    """
    return tuple(name if key_in(name) is None or is_flag(name) else "" for name in names)


def own_attribute_for(name: str) -> str:
    """Return the attribute to use for a name that is none. That for `actor.email` is one that an erasure finds."""
    party, _, key = name.partition(".")
    return f"{party}.fields.{key}" if party in ("actor", "target") and key else f"fields.{name}"


class AttributePatterns:
    """A set of attribute names, in which a name that ends in `.*` matches every attribute below it."""

    def __init__(self, patterns: Iterable[str]) -> None:
        if isinstance(patterns, str):
            raise InputError("attributes are given as a list of names")
        self.patterns = tuple(require_text("an attribute's name", pattern) for pattern in patterns)
        self._prefixes = tuple(pattern[:-1] for pattern in self.patterns if pattern.endswith(".*"))

    def __contains__(self, name: str) -> bool:
        return name in self.patterns or name.startswith(self._prefixes)


def flatten(event: Mapping[str, object], *, from_json: bool = False) -> dict[str, str]:
    """Check an event and return it as attribute -> text.

    It may be nested, flat (`{"actor.id": ...}`) or a mix. None means absent, and a value that is not text is given
    its text by `text_of`. With `from_json` it is refused instead, unless it is a flag: parsing has lost how a number
    was written, so 94.00 would be recorded as 94.0.
    """
    flat: dict[str, str] = {}
    if not isinstance(event, (dict, Mapping)):
        raise InputError(f"an event is a mapping of attributes, not {type(event).__name__}")
    _collect(event, "", flat, from_json)
    names, texts = tuple(flat), "".join(flat.values())
    if not (len(texts) < _SURELY_SMALL and _are_small(names) and _is_unicode(texts)):
        _check_sizes(flat)
    for name, check in _value_checks(names):
        check((flat[name],))
    return flat


def check_columns(table: ColumnGroup) -> None:
    """Apply the checks of `flatten` to a group of events whose names are already known to be attributes."""
    texts = "".join(map("".join, table.columns))
    has_small_names = all(map(_are_small, table.variants or [table.names]))
    if not (len(texts) < _SURELY_SMALL and has_small_names and _is_unicode(texts)):
        for event in as_events(table):
            _check_sizes(event)
    for name, check in _value_checks(table.names):
        check(table.columns[table.names.index(name)])


def refuse_own_action(action: str) -> None:
    """Reject a reserved action, so that a sender cannot fake the log's own events, such as the lifting of a hold."""
    if action.startswith(OWN_PREFIX):
        raise InputError(f"actions that begin with '{OWN_PREFIX}' are the log's own")


def nest(flat: Mapping[str, str | None]) -> dict[str, Any]:
    """Return the nested form of a flat event, undoing `flatten`. None, for an erased value, stays None."""
    event: dict[str, Any] = {}
    for name, text in flat.items():
        # Only an edited row has a value named `actor` or the like. With a dot, it cannot displace that object.
        *parents, last = attribute_path(name) or (f"{name}." if name in _OUTERMOST_OBJECTS else name,)
        place = event
        for parent in parents:
            place = place.setdefault(parent, {})
        place[last] = text == "true" if text is not None and is_flag(name) else text
    if artifacts := event.get("artifacts"):
        event["artifacts"] = [artifacts.get(str(number), {}) for number in range(max(map(int, artifacts)) + 1)]
    return event


@per_shape
def _are_small(names: Names) -> bool:
    """Return True if the names are certainly within the limits. False means only that `_check_sizes` must decide."""
    is_few = len(names) <= MAX_ATTRIBUTES and sum(map(len, names)) < _SURELY_SMALL
    return is_few and all(name.isascii() and len(name) <= MAX_NAME_BYTES for name in names)


def _is_unicode(text: str) -> bool:
    try:
        return text.isascii() or bool(text.encode())
    except UnicodeEncodeError:
        return False


def _collect(members: Mapping[Any, object], prefix: str, flat: dict[str, str], from_json: bool) -> None:
    """Add the members of one level of a nested event to `flat`, with `prefix` before their names."""
    fixed = _FIXED_BELOW.get(prefix, {})
    for key, value in members.items():
        if type(value) is str and (name := fixed.get(key)) and name not in flat:  # Most members are such.
            flat[name] = value
            continue
        if not isinstance(key, str):
            raise InputError(f"the name {prefix}{quoted(key)} must be text")
        name = prefix + key
        if type(value) is dict and name in _PLAIN_OBJECTS:
            _collect(value, name + ".", flat, from_json)
        elif prefix == "changes." and isinstance(value, Mapping):
            _collect_change(value, name, flat, from_json)
        elif attribute_path(name):
            if value is None:
                continue
            if name in flat:
                raise InputError(f"{quoted(name)} is given twice")
            flat[name] = value if type(value) is str else _as_text(name, value, from_json)
        elif name == "artifacts":
            if not isinstance(value, list | tuple | None):
                raise InputError(f"'artifacts' must be a list, not {type(value).__name__}")
            _collect({str(number): item for number, item in enumerate(value or ())}, "artifacts.", flat, from_json)
        elif _OBJECT.fullmatch(name):
            if not isinstance(value, Mapping | None):
                raise InputError(f"{quoted(name)} must be a mapping, not {type(value).__name__}")
            _collect(value or {}, name + ".", flat, from_json)
        elif name.startswith("changes."):
            _collect_change(value, name, flat, from_json)
        else:
            raise InputError(
                f"{quoted(name)} is not an attribute; put your own under 'fields', as {quoted(own_attribute_for(name))}"
            )


def _collect_change(change: object, name: str, flat: dict[str, str], from_json: bool) -> None:
    """Add the parts of `changes.FIELD`. They are never nested further, or a mapping could pass for another field."""
    if not isinstance(change, Mapping | None):
        raise InputError(f"{quoted(name)} must be a mapping with 'old', 'new' or 'hidden', not {type(change).__name__}")
    for part, value in (change or {}).items():
        if part not in CHANGE_PARTS:
            raise InputError(f"{quoted(name)} has {quoted(part)}; a change has only 'old', 'new' and 'hidden'")
        if value is not None:
            attribute = f"{name}.{part}"
            if attribute in flat:
                raise InputError(f"{quoted(attribute)} is given twice")
            flat[attribute] = value if type(value) is str else _as_text(attribute, value, from_json)


def _as_text(name: str, value: object, from_json: bool) -> str:
    kind = type(value).__name__
    if from_json and not (isinstance(value, bool) and is_flag(name)):
        raise InputError(f"{quoted(name)} must be text, not {kind}")
    if name == "created" and not isinstance(value, str | date):
        raise InputError(f"'created' must be text, a date or a datetime, not {kind}")
    if name == "created" and isinstance(value, datetime) and value.utcoffset() is None:
        raise InputError("'created' is a datetime without a time zone")
    try:
        text = text_of(value)
    except OverflowError:
        raise InputError(f"{quoted(name)} is a number of more than {MAX_DIGITS} digits; give it as text") from None
    if text is None:
        raise InputError(f"{quoted(name)} must be text, a number, a bool, a UUID, a date or a time, not {kind}")
    return text


def _check_sizes(flat: Mapping[str, str]) -> None:
    if len(flat) > MAX_ATTRIBUTES:
        raise InputError(f"the event has {len(flat):,} attributes; the limit is {MAX_ATTRIBUTES:,}")
    total = 0
    for name, text in flat.items():
        try:
            name_size, size = len(name.encode()), len(text.encode())
        except UnicodeEncodeError:
            raise InputError(f"{quoted(name)} is not valid Unicode: it holds a lone surrogate") from None
        if name_size > MAX_NAME_BYTES:
            raise InputError(f"the name {quoted(name)} has {name_size:,} bytes; the limit is {MAX_NAME_BYTES:,}")
        if size > MAX_VALUE_BYTES:
            raise InputError(f"{quoted(name)} has {size:,} bytes; the limit is {MAX_VALUE_BYTES:,}")
        total += name_size + size
    if total > MAX_EVENT_BYTES:
        raise InputError(f"the event has {total:,} bytes; the limit is {MAX_EVENT_BYTES:,}")


@per_shape
def _value_checks(names: Names) -> list[tuple[str, Callable[[Sequence[str]], None]]]:
    """Return the attributes among `names` whose text is restricted, each with a function that checks a column of it."""
    if "action" not in names:
        raise InputError("the event has no 'action'")
    checks: dict[str, Callable[[Sequence[str]], None]] = {
        "action": _check_actions,
        "group.id": _check_groups,
        "crud": partial(_check_choices, "crud", {"c", "r", "u", "d"}, "c, r, u or d"),
        **{name: partial(_check_choices, name, {"true"}, "true, or absent") for name in filter(is_flag, names)},
        **{flag: partial(_check_choices, flag, {"true", "false"}, "true or false") for flag in FLAGS},
        "created": _check_times,
    }
    return [(name, check) for name, check in checks.items() if name in names]


def _check_actions(texts: Sequence[str]) -> None:
    for action in set(texts):
        if not action:
            raise InputError("the event has no 'action'")
        refuse_own_action(action)


def _check_groups(texts: Sequence[str]) -> None:
    if "" in texts:
        raise InputError("'group.id' is empty; leave it out for an event of no group")


def _check_choices(name: str, choices: set[str], described: str, texts: Sequence[str]) -> None:
    if not choices.issuperset(texts):
        raise InputError(f"{quoted(name)} must be {described}, not {quoted(min(set(texts) - choices))}")


def _check_times(texts: Sequence[str]) -> None:
    try:
        check_times(texts)
    except InputError as error:
        raise InputError(f"'created': {error}") from None
