"""Legal holds. While a hold is in force, nothing that it covers can be erased."""

import re
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress

from msgspec.structs import replace

from tallystick.errors import InputError, NotFound, VerificationError, quoted
from tallystick.evidence.entries import Entry
from tallystick.log.commit.system_events import own_event
from tallystick.log.commit.writer import extending
from tallystick.log.state.grants import check_short
from tallystick.log.state.handle import Handle
from tallystick.log.state.head import open_head
from tallystick.log.state.keyring import Keyring
from tallystick.log.state.settings import Hold
from tallystick.log.state.tenants import check_tenants, find_confirmed
from tallystick.model.times import now
from tallystick.store.protocol import Snapshot

MAX_HOLDS = 10_000

_PLACE, _LIFT = "tallystick.hold.place", "tallystick.hold.lift"


class Holds:
    """The holds in force, indexed by tenant and actor so that many entries can be tested quickly."""

    def __init__(self, view: Snapshot, keys: Keyring, holds: Iterable[Hold], size: int) -> None:
        self.all = list(holds)
        self._names = {hold.name for hold in self.all}
        numbers = _tenant_numbers(view, keys, {hold.group for hold in self.all if hold.group}, size)
        self._by_scope = {
            (numbers.get(hold.group) if hold.group else None, hold.actor): hold.name
            for hold in self.all
            if hold.group is None or hold.group in numbers
        }

    def on_tenant(self, tenant: int) -> str | None:
        """Return the name of a hold on the whole tenant, or None."""
        return self._by_scope.get((tenant, None))

    def on_entry(self, entry: Entry) -> str | None:
        """Return the name of a hold that covers the entry, or None. A hold also covers the event that placed it."""
        if not self.all:
            return None
        texts, tenant = entry.texts(), entry.leaf.tenant
        if texts.get("action") == _PLACE and texts.get("target.id") in self._names:
            return texts["target.id"]
        actor = texts.get("actor.id")
        return self.on_tenant(tenant) or self._by_scope.get((tenant, actor)) or self._by_scope.get((None, actor))


def _tenant_numbers(view: Snapshot, keys: Keyring, groups: Collection[str], size: int) -> dict[str, int]:
    """Return the tenant of each of these groups that has one.

    A plain look-up will not do, since deleting a tenant's record would take its group out from under its hold. Every
    turn of an erasure asks, so the roster is tried before all the records are checked.
    """
    if not groups:
        return {}
    with suppress(VerificationError):
        checkpoint = open_head(view, keys).checkpoint
        if checkpoint.size == size and (found := find_confirmed(view, keys, checkpoint, groups)):
            return {group: tenant.number for group, tenant in found.items() if tenant}
    tenants = check_tenants(view, keys, size)
    numbers = {group: number for number, group in tenants.damaged.items() if group}
    return numbers | {tenant.group: tenant.number for tenant in tenants.sound if tenant.group}


def recorded_holds(view: Snapshot, earlier: Mapping[str, Hold], start: int) -> dict[str, Hold]:
    """Return the holds in force, by replaying the log's own events from index `start` over the `earlier` holds."""
    holds = dict(earlier)
    for entry in (entry for entry in view.entries(start) if entry.leaf.tenant == 0):
        texts = entry.texts()
        action, name = texts.get("action"), texts.get("target.id", "")
        group, actor = texts.get("fields.group"), texts.get("fields.actor")
        if action == _PLACE and not entry.blanks() and name and (group or actor):
            holds[name] = Hold(name, entry.leaf.received, group, actor)
        elif action == _LIFT:
            holds.pop(name, None)
    return holds


def place_hold(handle: Handle, name: str, *, group: str | None, actor: str | None, reason: str, by: str) -> None:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._/-]{0,63}", name):
        raise InputError(f"the hold's name {quoted(name)} must be 1 to 64 letters, digits and . _ / -")
    if group is None and actor is None:
        raise InputError("a hold is on a group, on an actor, or on an actor within a group")
    for what, text in (("the group", group), ("the actor", actor), ("the reason", reason)):
        check_short(what, text)
    with extending(handle) as writer:
        holds = writer.settings.holds
        if name in holds:
            raise InputError(f"there is a hold '{name}' already")
        if len(holds) >= MAX_HOLDS:
            raise InputError(f"a log has at most {MAX_HOLDS:,} holds")
        # Drop journalled erasures that never committed. Otherwise a later restore would apply them to data that is
        # under this hold.
        handle.keys.guard.erasures.drop_uncommitted(writer.transaction)
        event = own_event("hold.place", "c", by=by, target=name, group=group, actor=actor, reason=reason)
        writer.change_settings(replace(writer.settings, holds=holds | {name: Hold(name, now(), group, actor)}), event)


def lift_hold(handle: Handle, name: str, *, reason: str, by: str) -> None:
    check_short("the reason", reason)
    with extending(handle) as writer:
        if name not in writer.settings.holds:
            raise NotFound(f"the log has no hold {quoted(name)}")
        others = {key: hold for key, hold in writer.settings.holds.items() if key != name}
        event = own_event("hold.lift", "d", by=by, target=name, reason=reason)
        writer.change_settings(replace(writer.settings, holds=others), event)
