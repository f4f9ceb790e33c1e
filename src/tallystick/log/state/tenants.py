"""The authenticated record of each tenant: its number, its group's id and how many entries it has."""

import hmac
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import Any

import msgspec

from tallystick.errors import SEE_REPAIR, NotFound, VerificationError, quoted, require_text
from tallystick.evidence.entries import Entry
from tallystick.evidence.keys import PrivateKey
from tallystick.evidence.merkle import prove_inclusion
from tallystick.evidence.statements import Checkpoint, GroupStatement, sign_statement
from tallystick.evidence.verify import verify_included
from tallystick.log.state.head import open_head
from tallystick.log.state.keyring import Keyring
from tallystick.log.state.roster import Roster
from tallystick.store.protocol import Snapshot, Tenant


def with_mac(tenant: Tenant, keys: Keyring) -> Tenant:
    """Return the tenant with its MAC set.

    Without a MAC, an edited record could make the log sign one group's events into another group.
    """
    fields = tenant[:3]
    return Tenant(*fields, keys.keyed_hash(b"tenant", msgspec.json.encode(fields)))


def find_tenant(view: Snapshot, keys: Keyring, key: int | str) -> Tenant | None:
    """Return the tenant with this number or group id, or None.

    A record that is found is authentic, but may be an old one put back. None may mean that the record was deleted.
    `find_current` rules out both.
    """
    tenant = view.tenant(key)
    if tenant is not None:
        if not _is_authentic(view, tenant, keys):
            raise VerificationError(
                f"the record of tenant {tenant.number}, its group and count, was altered. {SEE_REPAIR}"
            )
        if key not in (tenant.number, tenant.group):
            raise VerificationError(f"the index of groups leads to the wrong tenant, {tenant.number}")
    return tenant


def find_group(view: Snapshot, keys: Keyring, group: str, at: Checkpoint | None = None) -> Tenant:
    """Return the group's tenant, or raise NotFound. With `at`, the head's checkpoint, it is sure to be current."""
    require_text("the group", group)
    tenant = find_current(view, keys, at, group) if at else find_tenant(view, keys, group)
    if tenant is None:
        raise NotFound(f"the log has no group {quoted(group)}")
    return tenant


def find_current(view: Snapshot, keys: Keyring, checkpoint: Checkpoint, group: str) -> Tenant | None:
    """Return the group's tenant, sure that its record is the latest, or None, sure that the group has none."""
    if found := find_confirmed(view, keys, checkpoint, [group]):
        return found[group]
    return check_tenants(view, keys, checkpoint.size).of_group(group)


def find_confirmed(
    view: Snapshot, keys: Keyring, checkpoint: Checkpoint, groups: Iterable[str]
) -> dict[str, Tenant | None] | None:
    """Return what `find_current` does for each group if the roster confirms all of it, and otherwise None."""
    with suppress(VerificationError):
        if roster := Roster.load(view, keys, checkpoint.root):
            found = {group: find_tenant(view, keys, group) for group in groups}
            if all(roster.confirms(group, tenant) for group, tenant in found.items()):
                return found
    return None


def sign_count(checkpoint: Checkpoint, group: str, tenant: Tenant, key: PrivateKey) -> dict[str, Any]:
    """Return the signed statement of how many entries the group has. The record must be known to be current."""
    tree = checkpoint.origin, checkpoint.size, checkpoint.root
    return sign_statement(GroupStatement("tallystick/group/1", *tree, group, tenant.number, tenant.size), key)


@dataclass
class Tenants:
    """The records that are authentic and current, and the tenants whose record is not, with their groups."""

    sound: list[Tenant]
    damaged: dict[int, str | None]  # The group is None for tenant 0, and where no intact entry shows it.

    @property
    def next_number(self) -> int:
        return 1 + max([0, *(tenant.number for tenant in self.sound), *self.damaged])

    @cached_property
    def _by_group(self) -> dict[str | None, Tenant]:
        return {tenant.group: tenant for tenant in self.sound}

    def of_group(self, group: str) -> Tenant | None:
        """Return the group's record or None. Raise VerificationError if one of the damaged ones may be the group's."""
        if group not in self._by_group:
            for number, shown in self.damaged.items():
                if number and shown in (group, None):
                    raise damaged_record(number)
        return self._by_group.get(group)


def sound_tenants(view: Snapshot, keys: Keyring, size: int) -> list[Tenant] | None:
    """Return every tenant of a log of `size` entries, or None if any record is damaged.

    Counts only grow, so if they add up to the signed size, no record is missing and none is an old one put back.
    """
    stored = list(view.tenants())
    is_sound = all(_is_authentic(view, tenant, keys) for tenant in stored)
    return stored if is_sound and sum(tenant.size for tenant in stored) == size else None


def check_tenants(view: Snapshot, keys: Keyring, size: int) -> Tenants:
    """Account for every tenant of a log of `size` entries. Use this before relying on a count, or on a group's absence.

    If some records are damaged, the entries show which, and the others can still be used.
    """
    if (stored := sound_tenants(view, keys, size)) is not None:
        return Tenants(stored, {})
    sound = {tenant.number: tenant for tenant in view.tenants() if _is_authentic(view, tenant, keys)}
    checkpoint, total = open_head(view, keys).checkpoint, 0
    damaged: dict[int, str | None] = {}
    for number in count():  # Tenants are numbered without gaps, and each but tenant 0 has an entry.
        last, known = view.last_of(number), sound[number].size if number in sound else 0
        if number and not (last or known):
            break
        if last and last.leaf.seq >= known and _is_intact(view, last, checkpoint):
            known, old = last.leaf.seq + 1, sound.pop(number, None)
            shown = (entry for entry in view.entries_of(number) if number and "group.id" in entry.texts())
            intact = (entry.texts()["group.id"] for entry in shown if _is_intact(view, entry, checkpoint))
            damaged[number] = next(intact, old and old.group)
        total += known
    if total != size:
        raise VerificationError(f"a tenant's record is missing or out of date. {SEE_REPAIR}")
    return Tenants(list(sound.values()), damaged)


def is_current(view: Snapshot, keys: Keyring, number: int) -> bool:
    """Return whether the tenant's record is authentic, and counts all of its stored entries."""
    tenant, last = view.tenant(number), None
    with suppress(VerificationError):
        last = view.last_of(number)
    if tenant is None or not _is_authentic(view, tenant, keys):
        return False
    return last is None or last.leaf.seq < tenant.size or not _is_intact(view, last, open_head(view, keys).checkpoint)


def all_tenants(view: Snapshot, keys: Keyring, size: int) -> list[Tenant]:
    """Return every tenant, as `check_tenants` does, or raise VerificationError if any record is damaged."""
    tenants = check_tenants(view, keys, size)
    for number in tenants.damaged:
        raise damaged_record(number)
    return tenants.sound


def damaged_record(number: int) -> VerificationError:
    return VerificationError(f"the record of tenant {number} was altered, or is missing or out of date. {SEE_REPAIR}")


def _is_intact(view: Snapshot, entry: Entry, checkpoint: Checkpoint) -> bool:
    with suppress(VerificationError, ValueError):
        entry.verify_item()
        verify_included(entry, prove_inclusion(entry.leaf.index, checkpoint.size, view.node), checkpoint)
        return True
    return False


def _is_authentic(view: Snapshot, tenant: Tenant, keys: Keyring) -> bool:
    while not hmac.compare_digest(tenant.mac, with_mac(tenant, keys).mac):
        if not keys.follow(view):  # Another process may have replaced the secret.
            return False
    return True
