"""An entry as an OCSF event of the class API Activity."""

from contextlib import suppress
from ipaddress import ip_address
from typing import Any

from tallystick.model.results import Event
from tallystick.streams.destinations.base import name_of

VERSION = "1.8.0"

_CLASS, _CATEGORY = 6003, 6
_ACTIVITIES = {"c": 1, "r": 2, "u": 3, "d": 4}
_INFORMATIONAL, _HIGH = 1, 4
_MAX_IP = 40  # Characters, in the schema.


def to_ocsf(event: Event, document: dict[str, Any], source: str) -> dict[str, Any]:
    """Return the OCSF event. `document` is the entry in our own form, which goes whole under `unmapped`."""
    value = event.values.get
    activity = _ACTIVITIES.get("d" if event.kind == "erasure" else value("crud") or "", 0)
    user = _present(uid=value("actor.id"), name=value("actor.name"))
    target = _present(uid=value("target.id"), name=value("target.name"))
    has_failed = value("is_failure") == "true"
    return _present(
        class_uid=_CLASS,
        category_uid=_CATEGORY,
        activity_id=activity,
        type_uid=_CLASS * 100 + activity,
        time=round(event.time.timestamp() * 1000),
        severity_id=_HIGH if event.kind == "notice" and has_failed else _INFORMATIONAL,
        status_id=0 if event.dropped else 2 if has_failed else 1,
        message=value("description"),
        metadata=_present(
            version=VERSION,
            product={"name": "Tallystick"},
            log_name=source,
            uid=event.id,
            sequence=document.get("index"),
            tenant_uid=value("group.id"),
            logged_time=round(event.received.timestamp() * 1000),
        ),
        # The class requires an actor and a source, so the log stands in for one that the entry lacks.
        actor={"user": user} if user else {"app_name": source},
        src_endpoint=_endpoint(value("source_ip") or "") or {"svc_name": source},
        api={"operation": name_of(event)},
        resources=[target | _present(type=value("target.type"))] if target else None,
        unmapped=document,
    )


def _endpoint(text: str) -> dict[str, str] | None:
    with suppress(ValueError):
        if len(address := str(ip_address(text))) <= _MAX_IP:
            return {"ip": address}
    return None


def _present(**members: object) -> dict[str, Any]:
    return {name: member for name, member in members.items() if member is not None}
