"""What a restore keeps of all that is sealed beside the entries: the settings, the tenants and the saved records."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

import msgspec

from tallystick.errors import VerificationError
from tallystick.evidence.handovers import is_signed_by
from tallystick.evidence.rules import Ledger
from tallystick.log.admin.holds import recorded_holds
from tallystick.log.state.erasure_journal import PastErasure
from tallystick.log.state.head import read_signed_head
from tallystick.log.state.keyring import Keyring
from tallystick.log.state.records import drop_records, reseal_records
from tallystick.log.state.rollback_guard import Memory
from tallystick.log.state.settings import Settings, verify_settings
from tallystick.log.state.tenants import all_tenants, seal
from tallystick.store.protocol import Snapshot, Tenant, Transaction


class Sealed(NamedTuple):
    """Settings, and keys whose secret vouches for them."""

    keys: Keyring
    settings: Settings


def open_stored(view: Snapshot, keyrings: Iterable[Keyring]) -> Sealed | None:
    """The database's own settings. None if the secret that sealed them is gone."""
    signed = read_signed_head(view)
    for keys in keyrings:
        try:
            return Sealed(keys, verify_settings(view, keys))
        except VerificationError:
            if is_signed_by(signed, keys.signing.public):
                raise
    return None


def safest_settings(view: Snapshot, stored: Sealed | None, size: int, memory: Memory | None) -> Settings:
    """For when the latest are not known: nobody gets in, nothing expires, and each hold that may stand does.

    `stored` are those of the log's first `size` entries.
    """
    remembered = Settings()
    with suppress(msgspec.DecodeError):
        remembered = msgspec.json.decode(memory.settings() if memory else b"", type=Settings)
    then, start = (stored.settings, size) if stored else (Settings(), 0)
    return Settings(holds=recorded_holds(view, then.holds, start) | remembered.holds, witnesses=then.witnesses)


def rebuild_tenants(
    transaction: Transaction, keys: Keyring, ledger: Ledger, sealed: Sequence[Tenant], erasures: Sequence[PastErasure]
) -> None:
    """A group's id is what its events show, or else, as when all are dropped, what the backup had sealed."""
    forgotten = {erasure.tenant for erasure in erasures if erasure.forgot_group}
    shown = set(ledger.groups.values())
    groups = {one.number: one.group for one in sealed if one.number not in forgotten and one.group not in shown}
    # A forgotten group's id may since be another tenant's.
    transaction.put_tenants(tenant._replace(group=None) for tenant in transaction.tenants())
    transaction.put_tenants(
        seal(Tenant(number, ledger.groups.get(number, groups.get(number)), size), keys)
        for number, size in ({0: 0} | ledger.tenant_sizes()).items()
    )


def sealed_tenants(view: Snapshot, stored: Sealed | None) -> list[Tenant]:
    return all_tenants(view, stored.keys, view.end()) if stored else []


def keep_records(
    transaction: Transaction, keys: Keyring, stored: Sealed | None, erasures: Sequence[PastErasure]
) -> int:
    """Return how many had to be deleted."""
    if stored is None:
        return drop_records(transaction, of_the_log=True)
    # Which text was erased is not known, so none of the groups' can stay.
    by_text = any(one.forgot_group or not one.ranges or any(r.attributes for r in one.ranges) for one in erasures)
    dropped = drop_records(transaction, of_the_log=False) if by_text else 0
    if stored.keys.pair.secret != keys.pair.secret:
        reseal_records(transaction, stored.keys, keys)
    return dropped
