"""Handing a log over to a new key."""

from msgspec.structs import replace

from tallystick.evidence.keys import PublicKey
from tallystick.log.commit.system_events import own_event
from tallystick.log.commit.writer import Writer, extending
from tallystick.log.state.handle import Handle
from tallystick.log.state.head import open_for_signing, open_head
from tallystick.log.state.keyring import KeyPair, Keyring
from tallystick.log.state.records import rekey_records
from tallystick.log.state.tenants import all_tenants, with_mac
from tallystick.store.protocol import Snapshot


def prepare_successor(handle: Handle, *, stolen: bool) -> list[KeyPair]:
    """The key in use and its successor. Both are stored, unless they come from outside the data folder."""
    keys = handle.keys
    with handle.store.writing() as transaction:  # For the lock alone.
        open_for_signing(transaction, keys)
        pairs = [keys.pair, _ready(transaction, keys, stolen) or _generate(keys, stolen)]
        if keys.source.given is None:
            keys.source.write(pairs)
    return pairs


def rotate(handle: Handle, *, stolen: bool, by: str) -> PublicKey:
    """After a theft the secret is replaced too, which ends every credential and link."""
    keys = handle.keys
    with extending(handle) as writer:
        new = _ready(writer.transaction, keys, stolen)
        if new is None:
            # Stored before the commit: a crash in between leaves only a key that is ready.
            new = _generate(keys, stolen)
            keys.source.write([keys.pair, new])
        successor = Keyring(keys.source, keys.guard, new)
        if new.secret != keys.pair.secret:
            take_new_secret(writer, successor, by=by)
        writer.hand_over(successor)
    discard_retired(handle)
    return new.signing.public


def take_new_secret(writer: Writer, successor: Keyring, *, by: str) -> None:
    """Seal everything anew. It must come before the writer has added any entry."""
    transaction, settings = writer.transaction, writer.settings
    transaction.put_tenants(
        with_mac(tenant, successor) for tenant in all_tenants(transaction, writer.keys, writer.size)
    )
    rekey_records(transaction, writer.keys, successor)
    writer.keys = successor
    event = own_event("credential.revoke_all", "d", by=by, credentials=str(len(settings.credentials)))
    writer.change_settings(replace(settings, credentials={}, signed_out={}), event)


def discard_retired(handle: Handle) -> None:
    keys = handle.keys
    with handle.store.writing() as transaction:
        open_for_signing(transaction, keys)
        if keys.source.given is None:
            keys.source.write([keys.pair, *_successors(transaction, keys)])


def _successors(view: Snapshot, keys: Keyring) -> list[KeyPair]:
    """The keys that follow the one in use. One that the log has had is left out: no verifier accepts a key twice."""
    used, pairs = open_head(view, keys).history.keys, keys.source.read()
    publics = [pair.signing.public for pair in pairs]
    later = pairs[publics.index(keys.signing.public) + 1 :] if keys.signing.public in publics else []
    return [pair for pair in later if pair.signing.public.origin == used[0].origin and pair.signing.public not in used]


def _ready(view: Snapshot, keys: Keyring, stolen: bool) -> KeyPair | None:
    return next((pair for pair in _successors(view, keys) if (pair.secret != keys.pair.secret) == stolen), None)


def _generate(keys: Keyring, stolen: bool) -> KeyPair:
    return KeyPair.generate(keys.signing.public.origin, None if stolen else keys.pair.secret)
