"""A query string or a JSON body as a model. What is unknown or repeated is refused, not passed over."""

import re
from contextlib import suppress
from functools import cache
from typing import Any
from urllib.parse import parse_qsl

import msgspec
from msgspec import inspect

from tallystick.errors import InputError, quoted
from tallystick.schemes import canonical_json

_OF_A_SIGNATURE = ("X-Escher-", "X-Amz-")


def parse_query(raw: bytes, model: Any) -> Any:
    try:
        pairs = parse_qsl(raw.decode(), keep_blank_values=True, errors="strict") if raw else []
    except UnicodeError:
        raise InputError("the query string is not UTF-8") from None
    kinds, given = _kinds(model), dict[str, Any]()
    for name, text in pairs:
        if name.startswith(_OF_A_SIGNATURE):
            continue
        if name not in kinds:
            raise InputError(f"{quoted(name)} is not a parameter here; there are: {', '.join(kinds) or 'none'}")
        if kinds[name] is inspect.ListType:
            given.setdefault(name, []).append(text)
        elif name in given:
            raise InputError(f"the parameter '{name}' is given twice")
        elif kinds[name] is inspect.IntType and re.fullmatch(r"-?[0-9]{1,18}", text):
            given[name] = int(text)
        elif kinds[name] is inspect.BoolType and text.lower() in ("true", "false"):
            given[name] = text.lower() == "true"
        else:
            given[name] = text
    return model and convert(given, model, "the query")


def parse_events(body: bytes) -> Any:
    """As `parse_json`, but quicker, since the checks of an event leave no room for numbers or deep nesting anyway."""
    with suppress(msgspec.DecodeError, ValueError, RecursionError):
        value = msgspec.json.decode(body)
        if msgspec.json.encode(value) == msgspec.json.format(body, indent=-1):  # So no key was there twice.
            return value
    return parse_json(body)


def parse_json(body: bytes) -> Any:
    try:
        return canonical_json.decode(body.removeprefix(b"\xef\xbb\xbf"))
    except canonical_json.CanonicalJSONError as error:
        raise InputError(f"the body: {error}") from None


def convert(value: object, model: Any, name: str) -> Any:
    try:
        return msgspec.convert(value, model)
    except msgspec.ValidationError as error:
        raise InputError(f"{name}: {str(error)[:300]}") from None


@cache
def _kinds(model: Any) -> dict[str, type]:
    kinds: dict[str, type] = {}
    info = model and inspect.type_info(model)
    for field in info.fields if isinstance(info, inspect.StructType) else ():
        kind = field.type
        while isinstance(kind, inspect.UnionType | inspect.Metadata):
            kind = kind.types[0] if isinstance(kind, inspect.UnionType) else kind.type
        kinds[field.encode_name] = type(kind)
    return kinds
