"""What a log keeps outside its database: its secrets, and its memory of how far it had come."""

import hashlib
import threading
from contextlib import suppress
from functools import lru_cache
from typing import Any

from tallystick.errors import InputError, StorageError, VerificationError
from tallystick.evidence.handovers import KeyHistory, Opened, is_signed_by, open_checkpoints
from tallystick.evidence.keys import PrivateKey, PublicKey
from tallystick.log.state.key_files import KeyPair, KeySource
from tallystick.log.state.rollback_guard import Memory
from tallystick.schemes import canonical_json
from tallystick.store.protocol import Snapshot


class Keyring:
    """The stored head says which key is in use. So a rotation takes effect with its commit, in every process."""

    def __init__(self, source: KeySource, memory: Memory, pair: KeyPair | None = None) -> None:
        self.source, self.memory = source, memory
        self.pair = pair or source.read()[0]
        self._history: KeyHistory | None = None
        self._following = threading.Lock()

    @property
    def signing(self) -> PrivateKey:
        return self.pair.signing

    def keyed_hash(self, purpose: bytes, data: bytes) -> bytes:
        return hashlib.blake2b(data, key=self.pair.secret, person=purpose, digest_size=16).digest()

    def open_head(self, signed: Any) -> Opened:
        with self._following:
            pair, known = before = self.pair, self._history
        if not is_signed_by(signed, pair.signing.public):
            retired = known.keys[:-1] if known else ()
            for other in self.source.read():
                if is_signed_by(signed, other.signing.public) and other.signing.public not in retired:
                    pair, known = other, None
        opened = _open(canonical_json.encode(signed), pair.signing.public, known)
        history = opened.history if pair is not before[0] or opened.history.handovers else known
        with self._following:
            # A thread with an older snapshot must not put a retired key back under one that is about to sign.
            if (self.pair, self._history) == before:
                self.pair, self._history = pair, history
                return opened
        return self.open_head(signed)

    def follow(self, view: Snapshot) -> bool:
        """Take up the key that signed the stored head. True if that brought another secret."""
        secret = self.pair.secret
        with suppress(VerificationError, InputError):
            self.open_head(canonical_json.decode(view.head()[0]))
        return self.pair.secret != secret

    def signer(self, opened: Opened) -> PrivateKey:
        """The key with which to sign anything about that checkpoint's tree, or a larger one."""
        signing, current = self.signing, opened.history.keys[-1]
        if opened.history.key_for(opened.checkpoint.size) != current:
            raise StorageError("the log's key was rotated after this moment of it; try again")
        if signing.public != current:
            raise StorageError(f"the log was handed over to the key {current}, whose private half is not here")
        return signing


@lru_cache(maxsize=64)
def _open(signed: bytes, key: PublicKey, known: KeyHistory | None) -> Opened:
    """Between two commits, every proof is against the same head, and checking its signature would be most of one."""
    return open_checkpoints(canonical_json.decode(signed), key=key, name="the stored checkpoint", known=known)
