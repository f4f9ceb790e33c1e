"""The events in which a log records what is done to it. They belong to no group."""

from tallystick.evidence.entries import Entry
from tallystick.model.events import OWN_PREFIX, flatten

_READS = [OWN_PREFIX + read for read in ("export", "access_report", "link", "search", "view", "feed")]


def own_event(action: str, crud: str, *, by: str, target: str | None = None, **fields: str | None) -> dict[str, str]:
    """Return the flattened event `tallystick.ACTION`. Fields that are None are left out."""
    event = flatten({"action": action, "crud": crud, "actor.id": by, "target.id": target, "fields": fields})
    # The prefix is added afterwards, because `flatten` refuses it as reserved.
    return event | {"action": OWN_PREFIX + action}


def may_change_settings(entry: Entry) -> bool:
    """Return whether the entry may record a change of the settings.

    That is any of the log's own events but the record of a read, and any event without a group whose
    action is erased.
    """
    action = entry.texts().get("action")
    if entry.leaf.tenant or entry.leaf.kind != "event":
        return False
    return action is None or (action.startswith(OWN_PREFIX) and action not in _READS)
