"""The authenticated record of each tenant: its number, its group's id and how many entries it has."""

import hmac

import msgspec

from tallystick.errors import NotFound, VerificationError, quoted, require_text
from tallystick.log.state.keyring import Keyring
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
    `all_tenants` rules out both.
    """
    tenant = view.tenant(key)
    if tenant is not None:
        _verify_mac(view, tenant, keys)
        if key not in (tenant.number, tenant.group):
            raise VerificationError(f"the index of groups leads to the wrong tenant, {tenant.number}")
    return tenant


def find_group(view: Snapshot, keys: Keyring, group: str) -> Tenant:
    tenant = find_tenant(view, keys, require_text("the group", group))
    if tenant is None:
        raise NotFound(f"the log has no group {quoted(group)}")
    return tenant


def all_tenants(view: Snapshot, keys: Keyring, size: int) -> list[Tenant]:
    """Return every tenant of a log of `size` entries, having checked that the list is complete and current.

    Counts only grow, so if they add up to the signed size, no record is missing and none is an old one put back. Use
    this before relying on a count, or on a group being absent.
    """
    tenants = list(view.tenants())
    for tenant in tenants:
        _verify_mac(view, tenant, keys)
    if sum(tenant.size for tenant in tenants) != size or len({tenant.number for tenant in tenants}) != len(tenants):
        raise VerificationError("a tenant's record is missing or out of date; `tallystick verify` says which")
    return tenants


def _verify_mac(view: Snapshot, tenant: Tenant, keys: Keyring) -> None:
    while not hmac.compare_digest(tenant.mac, with_mac(tenant, keys).mac):
        if not keys.follow(view):  # Another process may have replaced the secret.
            raise VerificationError(f"the record of tenant {tenant.number}, its group and count, was altered")
