"""A memory of the keys that a key server has given out."""

import threading
from collections import OrderedDict
from time import monotonic

from tallystick.errors import InputError, quoted
from tallystick.schemes.signed_json._keys import KeyLookup, VerifyKey


class KeyCache:
    """A lookup that asks `fetch` only for keys which it has not given in the last `max_age` seconds.

    Threads may share it. Misses and errors are not remembered, so a new key is found as soon as it is published.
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
        name, now = (entity, key_id), monotonic()
        with self._lock:
            kept = self._kept.pop(name, None)
            if kept is not None and now < kept[1]:
                self._kept[name] = kept
                return kept[0]
        key = self._fetch(entity, key_id)  # Outside the lock: one slow server must not hold up the others.
        if isinstance(key, VerifyKey) and key.key_id == key_id:  # `verify` refuses any other answer.
            with self._lock:
                self._kept[name] = key, now + self._max_age
                if len(self._kept) > self._max_keys:
                    self._kept.popitem(last=False)
        return key
