"""The Retraced event digest, as Retraced's server and Node SDK compute it.

The server returns this digest for each event, and the SDKs compare it with their own. It is a receipt and not evidence:
it omits times, names and the description, and two different events can have the same digest.
"""

from collections.abc import Mapping
from hashlib import sha256
from typing import Any, Literal

from tallystick.errors import InputError, quoted

__all__ = ["EventDigestError", "canonical_string", "digest_event"]

_Form = Literal["sdk", "published"]


class EventDigestError(InputError):
    """An event that lacks something the digest needs or has a value of the wrong type, or an unknown `form`."""


def digest_event(event: Mapping[str, Any], *, event_id: str, form: _Form = "sdk") -> str:
    """Return the event's digest: the SHA-256 of its `canonical_string`, in lower-case hex.

    `event` is nested, as an SDK sends it, and `event_id` is the id that the server gave it. `form` matters only for an
    event without `fields`: "sdk" agrees with the server and the SDKs, and "published" reproduces the example in
    Retraced's documentation, which has one colon fewer.

    Raise `EventDigestError` if the id or `action` is missing or empty, if an actor, group or target has members but no
    `id`, or if a hashed value has the wrong type.
    """
    text = canonical_string(event, event_id=event_id, form=form)
    try:
        data = text.encode()
    except UnicodeEncodeError:  # JavaScript writes a lone surrogate as U+FFFD.
        data = _utf16(text).decode("utf-16-be", "replace").encode()
    return sha256(data).hexdigest()


def canonical_string(event: Mapping[str, Any], *, event_id: str, form: _Form = "sdk") -> str:
    """Return the string that `digest_event` hashes. The arguments and errors are the same as there.

    The string joins these parts with colons, after percent-escaping the separators in each text:

    1. The id, `action`, `target.id`, `actor.id`, `group.id` and `source_ip`. An absent one is empty.
    2. `is_failure` and `is_anonymous`, as 1 or 0. Any text that is not empty counts as true, even "false".
    3. `fields`, as `KEY=VALUE;` pairs sorted by key. Keys and values must be text. Without `fields`, this part is a
       colon in the "sdk" form and empty in the "published" form.
    4. `external_id`, only if it is not empty.
    5. `metadata`, written like `fields`, only if it is present.

    All other members of the event are ignored.
    """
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
    """Return the escaped text of a value, or "" for None."""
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
    """Return the escaped id of the event's actor, group or target, or "" if that object is absent or empty."""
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
