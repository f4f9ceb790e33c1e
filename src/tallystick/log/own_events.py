"""The events in which a log records what is done to it. They belong to no group."""

from collections.abc import Mapping

from tallystick.errors import InputError
from tallystick.evidence.entries import Entry
from tallystick.evidence.events import flatten

_PREFIX = "tallystick."


def own_event(action: str, crud: str, *, by: str, target: str | None = None, **fields: str | None) -> dict[str, str]:
    return flatten({"action": _PREFIX + action, "crud": crud, "actor.id": by, "target.id": target, "fields": fields})


def may_change_settings(entry: Entry) -> bool:
    """Whether the entry records a change of credentials, holds or retention, or is too far erased to tell."""
    action = entry.texts().get("action")
    if entry.leaf.tenant or entry.leaf.kind != "event":
        return False
    return action is None or (action.startswith(_PREFIX) and action != _PREFIX + "export")


def refuse_own_action(event: Mapping[str, str]) -> None:
    """A publisher must not be able to fake, say, a revocation."""
    if event["action"].startswith(_PREFIX):
        raise InputError(f"actions that begin with '{_PREFIX}' are the log's own")
