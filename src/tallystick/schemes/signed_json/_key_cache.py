"""A cache for the public keys that a lookup, such as a call to a key server, returns."""

import threading
from collections import OrderedDict
from time import monotonic

from tallystick.errors import InputError, quoted
from tallystick.schemes.signed_json._keys import KeyLookup, VerifyKey


class KeyCache:
    """A key lookup that caches the answers of another. Pass it to `verify` as `keys`.

    `fetch(entity, key_id)` returns a `VerifyKey` or None. A key is reused for `max_age` seconds after it was fetched,
    so a withdrawn key can stay trusted for that long. Beyond `max_keys`, the least recently used key is evicted. Both
    limits must be above 0, or the constructor raises `InputError`.

    Misses and errors are not cached, so a new key is found as soon as it is published. Threads may share the cache, and
    may then call `fetch` concurrently, even for the same key.
    """

    def __init__(self, fetch: KeyLookup, *, max_age: float = 3600, max_keys: int = 10_000) -> None:
        if not callable(fetch):
            raise InputError(f"fetch must be a function, not {type(fetch).__name__}")
        for name, limit in (("max_age", max_age), ("max_keys", max_keys)):
            if not (isinstance(limit, int | float) and limit > 0):
                raise InputError(f"{name} must be a number above 0, not {quoted(limit)}")
        self._fetch = fetch
        self._max_age = max_age
        self._max_keys = max_keys
        self._lock = threading.Lock()
        # (entity, key id) -> (key, expiry), the least recently used first.
        self._kept: OrderedDict[tuple[str, str], tuple[VerifyKey, float]] = OrderedDict()

    def __call__(self, entity: str, key_id: str) -> VerifyKey | None:
        """Return the entity's key with this id from the cache, or else whatever `fetch` returns."""
        name, now = (entity, key_id), monotonic()
        with self._lock:
            kept = self._kept.pop(name, None)
            if kept is not None and now < kept[1]:
                self._kept[name] = kept
                return kept[0]
        # The fetch runs outside the lock, so that one slow key server does not block other lookups.
        key = self._fetch(entity, key_id)
        # Only the key that was asked for is cached. `verify` refuses any other answer except None.
        if isinstance(key, VerifyKey) and key.key_id == key_id:
            with self._lock:
                self._kept[name] = key, now + self._max_age
                if len(self._kept) > self._max_keys:
                    self._kept.popitem(last=False)
        return key
