"""The algorithms' names and digest sizes, and the hashers that compute them."""

import hashlib
from collections.abc import Iterable
from importlib import import_module
from typing import Any, Protocol

from tallystick.errors import quoted
from tallystick.schemes.digest_set._errors import AlgorithmUnavailable, DigestSetError

# The number of hex digits in a digest, for each algorithm that hashes a file's bytes and nothing else.
DIGITS = {
    "sha256": 64,
    "sha224": 56,
    "sha384": 96,
    "sha512": 128,
    "sha512_224": 56,
    "sha512_256": 64,
    "sha3_224": 56,
    "sha3_256": 64,
    "sha3_384": 96,
    "sha3_512": 128,
    "shake128": 64,
    "shake256": 128,
    "blake2b": 128,
    "blake2s": 64,
    "ripemd160": 40,
    "sm3": 64,
    "gost": 64,
    "sha1": 40,
    "md5": 32,
}
# The specification gives these algorithms no size. The sizes above are our choice, and other producers may differ.
UNSIZED = frozenset({"shake128", "shake256", "blake2b", "blake2s", "gost"})
GIT_KEYS = ("gitBlob", "gitTree", "gitCommit", "gitTag")
# This suffix selects a git id in SHA-256. It is part of our name for the algorithm, but not of the key in a DigestSet.
GIT_SHA256 = ":sha256"

ALGORITHMS = (*DIGITS, "dirHash", *GIT_KEYS, *(key + GIT_SHA256 for key in GIT_KEYS))
"""The names that the `digest_*` functions accept. Some need an optional package or a particular build of OpenSSL."""


class Hasher(Protocol):
    """The part of hashlib's interface that every provider of an algorithm offers."""

    def update(self, data: bytes, /) -> None: ...

    def hexdigest(self) -> str: ...


def key_of(algorithm: str) -> str:
    """Return an algorithm's key in a DigestSet: `gitTree` for `gitTree:sha256`, for example."""
    return algorithm.removesuffix(GIT_SHA256)


def names(algorithms: Iterable[str]) -> list[str]:
    """Return the given names in order, without duplicates and with the alias `dirHash1` spelled `dirHash`.

    A single string counts as one name.
    """
    given = [algorithms] if isinstance(algorithms, str) else algorithms
    try:
        return list(dict.fromkeys("dirHash" if name == "dirHash1" else name for name in given))
    except TypeError:
        raise DigestSetError(f"expected a list of algorithms' names, not {quoted(algorithms)}") from None


def require_known(name: str) -> None:
    if name not in ALGORITHMS:
        raise DigestSetError(f"cannot compute {quoted(name)}; the algorithms are {', '.join(ALGORITHMS)}")


def computable(algorithms: Iterable[str]) -> list[str]:
    """Return the `names` to compute, after checking that there are some, all known, and that no two share a key."""
    chosen = names(algorithms)
    if not chosen:
        raise DigestSetError("no algorithm is given")
    for name in chosen:
        require_known(name)
        if name + GIT_SHA256 in chosen:
            raise DigestSetError(f"a DigestSet has room for only one of {name} and {name}{GIT_SHA256}")
    return chosen


def new_hasher(name: str) -> Hasher:
    """Return a hasher for one of the algorithms in `DIGITS`, or raise `AlgorithmUnavailable`."""
    if name == "gost":
        return _Streebog()
    try:
        return _Shake(name) if name.startswith("shake") else hashlib.new(name)
    except ValueError:
        if name != "ripemd160":
            raise AlgorithmUnavailable(f"the OpenSSL that this Python uses does not offer {name}") from None
    fallback: Hasher = _provider("Cryptodome.Hash.RIPEMD160", extra="ripemd160").new()
    return fallback


def _provider(module: str, *, extra: str) -> Any:
    """Import an optional module, or raise `AlgorithmUnavailable` with the name of the extra that installs it."""
    try:
        return import_module(module)
    except ImportError:
        raise AlgorithmUnavailable(f"{extra} needs an extra: in a clone, pip install '.[{extra}]'") from None


class _Shake:
    """A SHAKE hasher with the fixed output size that `DIGITS` gives it."""

    def __init__(self, name: str) -> None:
        self._state = hashlib.shake_128() if name == "shake128" else hashlib.shake_256()
        self._size = DIGITS[name] // 2

    def update(self, data: bytes, /) -> None:
        self._state.update(data)

    def hexdigest(self) -> str:
        return self._state.hexdigest(self._size)


class _Streebog:
    """A Streebog-256 hasher, for the algorithm `gost`.

    gostcrypto hashes a buffered partial block twice if a later update fills that block. This wrapper therefore passes
    on only whole blocks until the end.
    """

    _BLOCK = 64

    def __init__(self) -> None:
        self._state = _provider("gostcrypto.gosthash", extra="gost").new("streebog256")
        self._rest = b""

    def update(self, data: bytes, /) -> None:
        data = self._rest + data
        whole = len(data) - len(data) % self._BLOCK
        self._state.update(data[:whole])
        self._rest = data[whole:]

    def hexdigest(self) -> str:
        final = self._state.copy()
        final.update(self._rest)
        return str(final.hexdigest())
