"""Turns a `logging` record into an event."""

import json
import logging
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

from tallystick.errors import InputError, quoted
from tallystick.model.events import MAPS, attribute_path, own_attribute_for

# Every record has these attributes, or gets them from a formatter. Any others came through `extra`.
_STANDARD = frozenset({*vars(logging.makeLogRecord({})), "message", "asctime"})
_PARTIES = ("actor", "group", "target")
_FORMATTER = logging.Formatter()


def event_from(record: logging.LogRecord, formatter: logging.Formatter | None) -> dict[str, str]:
    """Return the record as a flat event, not yet validated.

    Values from `extra`, or from a mapping logged as the message, override those derived from the record itself.
    """
    given: dict[str, str] = {}
    extras = {name: value for name, value in vars(record).items() if name not in _STANDARD}
    is_event = isinstance(record.msg, Mapping)
    for name, value in (extras | dict(record.msg) if isinstance(record.msg, Mapping) else extras).items():
        if not str(name).startswith("_"):
            _place(str(name), value, given)
    event = {
        "created": datetime.fromtimestamp(record.created, UTC).isoformat(),
        "component": record.name,
        "metadata.level": record.levelname,
    }
    if not is_event:
        # The message template makes a good action: it names what happened, and contains none of the arguments.
        event["action"] = _text(record.msg)
        message = formatter.format(record) if formatter else record.getMessage()
        if message != given.get("action", event["action"]):
            event["description"] = message
    if record.exc_info and record.exc_info[0]:
        event["metadata.exception"] = _FORMATTER.formatException(record.exc_info)
    if record.stack_info:
        event["metadata.stack"] = record.stack_info
    if record.levelno >= logging.ERROR:
        event["is_failure"] = "true"
    return event | given


def remains_of(record: logging.LogRecord) -> dict[str, str]:
    """Return a rough description of a record that `event_from` failed on, for the failure report."""
    parts = {"action": record.msg, "description": record.args or None, "component": record.name}
    parts |= {f"fields.{name}": value for name, value in vars(record).items() if name not in _STANDARD}
    return {name: _shown(value) for name, value in parts.items() if value is not None}


def _place(name: str, value: object, event: dict[str, str]) -> None:
    """Add one named value to the event, flattening it if it is one of an event's own objects or lists."""
    if value is None:
        return
    if isinstance(value, Mapping) and (name in _PARTIES or name in MAPS or _is_of_artifact(name)):
        for key, member in value.items():
            _place(f"{name}.{key}", member, event)
    elif name == "artifacts" and isinstance(value, list | tuple):
        for number, artifact in enumerate(value):
            _place(f"{name}.{number}", artifact, event)
    else:
        attribute = _attribute(name)
        if attribute in event:
            raise InputError(f"{quoted(attribute)} is given twice")
        event[attribute] = _text(value)


def _is_of_artifact(name: str) -> bool:
    """Return whether the name is of an object within `artifacts`, such as `artifacts.0` or `artifacts.0.digest`."""
    return name.startswith("artifacts.") and attribute_path(name) is None


def _attribute(name: str) -> str:
    """Return the attribute under which to store a name from `extra`."""
    if attribute_path(name) and not name.startswith("changes."):
        return name
    if name in _PARTIES:
        return f"{name}.id"
    return own_attribute_for(name)


def _text(value: Any) -> str:
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, bool | dict | list | tuple):
        return json.dumps(value, ensure_ascii=False, default=_text)
    return str(value)


def _shown(value: object) -> str:
    """Return the value as text, even if its `repr` raises."""
    try:
        return value if isinstance(value, str) else repr(value)
    except Exception:
        return f"<{type(value).__name__}>"
