"""The Retraced event digest, as its server and Node SDK compute it."""

from collections.abc import Mapping
from hashlib import sha256
from typing import Any, Literal

from tallystick.errors import InputError, quoted

__all__ = ["EventDigestError", "canonical_string", "digest_event"]

_Form = Literal["sdk", "published"]


class EventDigestError(InputError):
    """The event lacks something that the digest needs, or holds a value of the wrong type."""


def digest_event(event: Mapping[str, Any], *, event_id: str, form: _Form = "sdk") -> str:
    """Return the digest, in hex, of an event that the server has given this id.

    For an event without `fields`, `form="published"` follows the published example, which no SDK does.
    """
    text = canonical_string(event, event_id=event_id, form=form)
    try:
        data = text.encode()
    except UnicodeEncodeError:  # JavaScript writes a lone surrogate as U+FFFD.
        data = _utf16(text).decode("utf-16-be", "replace").encode()
    return sha256(data).hexdigest()


def canonical_string(event: Mapping[str, Any], *, event_id: str, form: _Form = "sdk") -> str:
    """Return the string that `digest_event` hashes."""
    if form not in ("sdk", "published"):
        raise EventDigestError(f"the form is 'sdk' or 'published', not {quoted(form)}")
    if not isinstance(event, Mapping):
        raise EventDigestError(f"an event must be an object, not {type(event).__name__}")
    slots = [
        _required("the event's id", event_id),
        _required("action", event.get("action")),
        _id_of(event, "target"),
        _id_of(event, "actor"),
        _id_of(event, "group"),
        _optional("source_ip", event.get("source_ip")),
        _flag(event, "is_failure"),
        _flag(event, "is_anonymous"),
    ]
    if (fields := _object(event, "fields")) is not None:
        slots.append(_pairs("fields", fields))
    else:
        slots.append(":" if form == "sdk" else "")
    if external_id := _optional("external_id", event.get("external_id")):
        slots.append(external_id)
    if (metadata := _object(event, "metadata")) is not None:
        slots.append(_pairs("metadata", metadata))
    return ":".join(slots)


def _optional(name: str, value: object) -> str:
    if value is None:
        return ""
    if not isinstance(value, str):
        raise EventDigestError(f"{name} must be text, not {type(value).__name__}")
    return _escape(value)


def _required(name: str, value: object) -> str:
    if not (text := _optional(name, value)):
        raise EventDigestError(f"{name} is missing or empty")
    return text


def _object(event: Mapping[str, Any], name: str) -> Mapping[Any, Any] | None:
    value = event.get(name)
    if value is not None and not isinstance(value, Mapping):
        raise EventDigestError(f"{name} must be an object, not {type(value).__name__}")
    return value


def _id_of(event: Mapping[str, Any], name: str) -> str:
    party = _object(event, name)
    return _required(f"{name}.id", party.get("id")) if party else ""


def _flag(event: Mapping[str, Any], name: str) -> str:
    value = event.get(name)
    if value is not None and not isinstance(value, int | str):
        raise EventDigestError(f"{name} must be true or false, not {type(value).__name__}")
    return "1" if value else "0"  # As in the Node SDK, even the text "false" counts as true.


def _pairs(name: str, members: Mapping[Any, Any]) -> str:
    for key, value in members.items():
        if not isinstance(key, str):
            raise EventDigestError(f"a key in {name} must be text, not {type(key).__name__}")
        if not isinstance(value, str):
            raise EventDigestError(f"{quoted(key)} in {name} must be text, not {type(value).__name__}")
    # JavaScript sorts by UTF-16 code units, which puts emoji before U+E000 to U+FFFF.
    return "".join(f"{_escape_pair(key)}={_escape_pair(members[key])};" for key in sorted(members, key=_utf16))


def _escape(text: str) -> str:
    return text.replace("%", "%25").replace(":", "%3A")


def _escape_pair(text: str) -> str:
    return _escape(text).replace("=", "%3D").replace(";", "%3B")


def _utf16(text: str) -> bytes:
    return text.encode("utf-16-be", "surrogatepass")
