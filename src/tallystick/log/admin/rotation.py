"""Key rotation: handing a log over to a new signing key.

The successor is first stored behind the key in use. One commit then adds the `key` entry, and the successor signs its
head. Last, the retired key is removed from the key file.
"""

from msgspec.structs import replace

from tallystick.evidence.keys import PublicKey
from tallystick.log.admin.streams import under_new_secret
from tallystick.log.commit.system_events import own_event
from tallystick.log.commit.writer import Writer, extending
from tallystick.log.state.handle import Handle
from tallystick.log.state.head import open_for_signing, open_head
from tallystick.log.state.keyring import KeyPair, Keyring
from tallystick.log.state.records import rekey_records
from tallystick.log.state.tenants import all_tenants, with_mac
from tallystick.store.protocol import Snapshot


def prepare_successor(handle: Handle, *, stolen: bool) -> list[KeyPair]:
    """Return the key in use and its successor, which is generated if none is ready.

    Both are written to the key file, unless the keys come from outside the data folder.
    """
    keys = handle.keys
    with handle.store.writing() as transaction:  # The write lock guards the key file. The database is not changed.
        open_for_signing(transaction, keys)
        pairs = [keys.pair, _ready(transaction, keys, stolen) or _generate(keys, stolen)]
        if keys.source.given is None:
            keys.source.write(pairs)
    return pairs


def rotate(handle: Handle, *, stolen: bool, by: str) -> PublicKey:
    """Hand the log over to a successor, and return the new public key.

    With `stolen`, the secret is replaced too, which ends every credential and link.
    """
    keys = handle.keys
    with extending(handle) as writer:
        new = _ready(writer.transaction, keys, stolen)
        if new is None:
            # The key is stored before the commit, so a crash in between leaves only an unused successor.
            new = _generate(keys, stolen)
            keys.source.write([keys.pair, new])
        successor = Keyring(keys.source, keys.guard, new)
        if new.secret != keys.pair.secret:
            take_new_secret(writer, successor, by=by)
        writer.hand_over(successor)
    discard_retired(handle)
    return new.signing.public


def take_new_secret(writer: Writer, successor: Keyring, *, by: str) -> None:
    """Authenticate the tenants, records and settings under the successor's secret; revoke credentials, pause streams.

    Call this before the writer has added any entry, while the tenants' stored counts still add up to its size.
    """
    transaction, settings = writer.transaction, writer.settings
    transaction.put_tenants(
        with_mac(tenant, successor) for tenant in all_tenants(transaction, writer.keys, writer.size)
    )
    rekey_records(transaction, writer.keys, successor)
    streams = under_new_secret(settings, writer.keys, successor)
    writer.keys = successor
    event = own_event("credential.revoke_all", "d", by=by, credentials=str(len(settings.credentials)))
    writer.change_settings(replace(settings, credentials={}, signed_out={}, forgotten={}, streams=streams), event)


def discard_retired(handle: Handle) -> None:
    """Rewrite the folder's key file with only the key in use and its successors."""
    keys = handle.keys
    with handle.store.writing() as transaction:
        open_for_signing(transaction, keys)
        if keys.source.given is None:
            keys.source.write([keys.pair, *_successors(transaction, keys)])


def _successors(view: Snapshot, keys: Keyring) -> list[KeyPair]:
    """Return the source's keys of this origin that come after the one in use.

    A key that the log has already had is left out, since no verifier accepts a key twice.
    """
    used, pairs = open_head(view, keys).history.keys, keys.source.read()
    publics = [pair.signing.public for pair in pairs]
    later = pairs[publics.index(keys.signing.public) + 1 :] if keys.signing.public in publics else []
    return [pair for pair in later if pair.signing.public.origin == used[0].origin and pair.signing.public not in used]


def _ready(view: Snapshot, keys: Keyring, stolen: bool) -> KeyPair | None:
    """Return a stored successor that has a new secret if `stolen` and the same secret if not, or None."""
    return next((pair for pair in _successors(view, keys) if (pair.secret != keys.pair.secret) == stolen), None)


def _generate(keys: Keyring, stolen: bool) -> KeyPair:
    return KeyPair.generate(keys.signing.public.origin, None if stolen else keys.pair.secret)
