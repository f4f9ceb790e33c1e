"""The checksums that can follow an aws-chunked body, under the names of their trailers."""

import hashlib
import zlib
from collections.abc import Callable
from functools import partial
from typing import Protocol

from tallystick.errors import quoted
from tallystick.schemes.escher._errors import EscherError


class Checksum(Protocol):
    def update(self, data: bytes, /) -> None: ...

    def digest(self) -> bytes: ...


class _Crc:
    """A CRC of `size` bytes with hashlib's interface. `extend` takes more data and the value so far."""

    def __init__(self, extend: Callable[[bytes, int], int], size: int) -> None:
        self._extend, self._size, self._value = extend, size, 0

    def update(self, data: bytes) -> None:
        self._value = self._extend(data, self._value)

    def digest(self) -> bytes:
        return self._value.to_bytes(self._size)


def _from_anycrc(model: str, size: int) -> _Crc:
    try:
        import anycrc  # type: ignore[import-untyped]
    except ImportError:
        raise EscherError(f"To check {model}, the verifier needs tallystick[crc]", "invalid_header") from None
    return _Crc(anycrc.Model(model).calc, size)


_CHECKSUMS: dict[str, Callable[[], Checksum]] = {
    "x-amz-checksum-crc32": partial(_Crc, zlib.crc32, 4),
    "x-amz-checksum-crc32c": partial(_from_anycrc, "CRC32C", 4),
    "x-amz-checksum-crc64nvme": partial(_from_anycrc, "CRC64-NVME", 8),
    "x-amz-checksum-sha1": partial(hashlib.sha1, usedforsecurity=False),
    "x-amz-checksum-sha256": hashlib.sha256,
    "x-amz-checksum-sha512": hashlib.sha512,
}


def new_checksum(trailer: str) -> Checksum:
    """Return an empty checksum for the trailer of this name, or raise `EscherError` if it cannot be computed."""
    if trailer not in _CHECKSUMS:
        known = ", ".join(_CHECKSUMS)
        raise EscherError(f"The x-amz-trailer header must be one of {known}, not {quoted(trailer)}", "invalid_header")
    return _CHECKSUMS[trailer]()
