"""A log's settings: one document, tied to the signed head by a MAC.

A MAC on each row would not be enough, since a revoked credential's old row could be put back. Instead, each commit
authenticates the document's digest together with its own checkpoint, and each change of the settings adds an entry. So
old settings match only the old head that they belonged to.
"""

import hmac
from functools import cached_property
from typing import Literal
from weakref import WeakKeyDictionary

import msgspec

from tallystick.errors import VerificationError
from tallystick.log.state.keyring import Keyring
from tallystick.store.protocol import Snapshot, Transaction

Role = Literal["publisher", "reader", "admin"]

SETTINGS_RECORD = "settings"


class Credential(msgspec.Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """A stored credential. It contains no secret: its secrets are derived from its id and the log's secret."""

    id: str
    role: Role
    created: int
    token_hash: str
    group: str | None = None
    label: str | None = None
    adopted: bool = False  # Its bearer token came from elsewhere, so it cannot be derived, and may be weak.
    view_action: str | None = None  # Set for Retraced's enterprise tokens, which the group itself manages.


class Hold(msgspec.Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """A legal hold on a group, on an actor, or on an actor within a group."""

    name: str
    placed: int
    group: str | None = None
    actor: str | None = None


class Stream(msgspec.Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """A stream of the log's entries, or of one group's, to another system."""

    to: str  # The kind of destination.
    origin: str  # The scheme, host and port, which is as much of the URL as is ever shown.
    group: str | None = None
    omit: tuple[str, ...] = ()
    ocsf: bool = False
    guarded: bool = False  # It was added through the API, and so may not reach private addresses.
    paused: bool = False
    changed: int = 0  # The index of the event that last changed it. So every change, even a needless resume, shows.
    id: str = ""
    after: int = 0  # It began with the entry that follows this index.
    sealed: bytes = b""  # The URL and the token, encrypted.


class Settings(msgspec.Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True, dict=True):
    """The settings document: credentials, ended sessions, legal holds, retention periods, witnesses and streams."""

    credentials: dict[str, Credential] = {}
    # A keyed hash of group and actor -> when their viewer sessions were ended.
    signed_out: dict[str, int] = {}
    # A keyed hash of a group and of a forgotten person's id or name -> when all their links and sessions were ended.
    forgotten: dict[str, int] = {}
    holds: dict[str, Hold] = {}
    retention: dict[str, int] = {}  # Group, or "" for all others -> days, or 0 for ever.
    witnesses: dict[str, str] = {}  # Public key -> URL.
    record_reads: bool = False
    streams: dict[str, Stream] = {}

    @cached_property
    def last_ending(self) -> int:
        """The latest time at which anybody's links or sessions were ended."""
        return max([0, *self.signed_out.values(), *self.forgotten.values()])

    @cached_property
    def by_token_hash(self) -> dict[str, Credential]:
        return {credential.token_hash: credential for credential in self.credentials.values()}


# The digest and the settings that were last read with each keyring.
_latest: WeakKeyDictionary[Keyring, tuple[bytes, Settings]] = WeakKeyDictionary()


def read_settings(view: Snapshot, keys: Keyring) -> Settings:
    """Return the verified settings in force. The document is read again only when its digest has changed."""
    digest = verify_head_mac(view, keys)
    known = _latest.get(keys)
    if known is None or known[0] != digest:
        known = _latest[keys] = digest, verify_settings(view, keys)
    return known[1]


def verify_settings(view: Snapshot, keys: Keyring) -> Settings:
    """Read and verify the stored settings, without using the cache."""
    settings = open_settings(view.record(SETTINGS_RECORD) or b"", verify_head_mac(view, keys), keys)
    if settings is None:
        raise VerificationError("the stored credentials and settings were altered, or old ones put back")
    return settings


def open_settings(document: bytes, digest: bytes, keys: Keyring) -> Settings | None:
    """Decode the document, or return None if it does not match the digest."""
    is_genuine = hmac.compare_digest(keys.keyed_hash(b"settings", document), digest)
    return msgspec.json.decode(document, type=Settings) if is_genuine else None


def put_settings(transaction: Transaction, keys: Keyring, settings: Settings) -> bytes:
    """Store the document, and return the digest that the next head's MAC must cover."""
    document = msgspec.json.encode(settings)
    transaction.put_record(SETTINGS_RECORD, document)
    return keys.keyed_hash(b"settings", document)


def head_mac(keys: Keyring, head: bytes, digest: bytes) -> bytes:
    """Return what is stored beside a head: the settings' digest, followed by a MAC of that digest and the head."""
    return digest + keys.keyed_hash(b"head", digest + head)


def verify_head_mac(view: Snapshot, keys: Keyring) -> bytes:
    """Check the stored head's MAC, and return the digest of the settings that go with the head."""
    head, mac = view.head()
    if not hmac.compare_digest(mac, head_mac(keys, head, mac[:16])):
        if keys.follow(view):  # Another process has replaced the secret.
            return verify_head_mac(view, keys)
        raise VerificationError("the seal that ties the credentials and settings to the checkpoint was altered")
    return mac[:16]
