"""The events in which a log records what is done to it. They belong to no group."""

from tallystick.evidence.entries import Entry
from tallystick.model.events import OWN_PREFIX, flatten


def own_event(action: str, crud: str, *, by: str, target: str | None = None, **fields: str | None) -> dict[str, str]:
    event = flatten({"action": action, "crud": crud, "actor.id": by, "target.id": target, "fields": fields})
    return event | {"action": OWN_PREFIX + action}


def may_change_settings(entry: Entry) -> bool:
    """Whether the entry records a change of credentials, holds or retention, or is too far erased to tell."""
    action = entry.texts().get("action")
    if entry.leaf.tenant or entry.leaf.kind != "event":
        return False
    return action is None or (action.startswith(OWN_PREFIX) and action != OWN_PREFIX + "export")
