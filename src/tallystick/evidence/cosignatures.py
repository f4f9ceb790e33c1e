"""C2SP cosignatures: a witness's word that a checkpoint extends all that it had seen of the log."""

import base64
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from hashlib import sha256
from typing import NamedTuple, Self

from nacl.signing import SigningKey

from tallystick.errors import InputError, VerificationError, quoted, require_text
from tallystick.evidence.keys import check_origin
from tallystick.evidence.notes import Note, Signature, encode_base64, is_signature
from tallystick.evidence.times import LATEST

_COSIGNATURE_V1 = b"\x04"
_PRIVATE_PREFIX = "PRIVATE+KEY+"
_KEY_LINE = re.compile(r"([^+]+)\+([0-9a-f]{8})\+([A-Za-z0-9+/]{44})")


class Cosignature(NamedTuple):
    line: Signature
    time: int  # Unix milliseconds, of which the line holds the seconds.


@dataclass(frozen=True)
class WitnessKey:
    """Names a witness and its Ed25519 key: `NAME+KEYID+BASE64`."""

    name: str
    public_bytes: bytes

    @classmethod
    def parse(cls, text: str) -> Self:
        if _PRIVATE_PREFIX in require_text("the witness's key", text):
            raise InputError("that is a private key; `tallystick witness key` prints the public one")
        name, key_id, material = _parse_line(text)
        key = cls(name, material)
        if key.key_id != key_id:
            raise InputError("the witness's key is mistyped: its id does not match its name and bytes")
        return key

    @property
    def key_id(self) -> bytes:
        return sha256(self.name.encode() + b"\n" + _COSIGNATURE_V1 + self.public_bytes).digest()[:4]

    @property
    def label(self) -> str:
        return f"{self.name}+{self.key_id.hex()}"

    def __str__(self) -> str:
        return f"{self.label}+{encode_base64(_COSIGNATURE_V1 + self.public_bytes)}"

    def cosignature_on(self, note: Note) -> Cosignature | None:
        """None if no line names this key. Raises VerificationError if one does, and is wrong."""
        found = []
        for line in note.lines_of(self.name, self.key_id):
            seconds = int.from_bytes(line.payload[:8])
            if not is_signature(line.payload[8:], _message(note, seconds), self.public_bytes):
                raise VerificationError(f"the cosignature of {quoted(self.name)} does not match its checkpoint")
            if not 0 < seconds * 1000 <= LATEST:
                raise VerificationError(f"the cosignature of {quoted(self.name)} has no possible time")
            found.append(Cosignature(line, seconds * 1000))
        return found[0] if found else None


class Cosigner:
    """A witness's private key."""

    def __init__(self, name: str, seed: bytes) -> None:
        _check_name(name)
        self._key = SigningKey(seed)
        self.public = WitnessKey(name, bytes(self._key.verify_key))

    @classmethod
    def generate(cls, name: str) -> Self:
        return cls(name, os.urandom(32))

    @classmethod
    def parse(cls, text: str) -> Self:
        name, key_id, seed = _parse_line(text.removeprefix(_PRIVATE_PREFIX))
        cosigner = cls(name, seed)
        if cosigner.public.key_id != key_id:
            raise InputError("its id does not match its name and bytes")
        return cosigner

    def secret_line(self) -> str:
        return f"{_PRIVATE_PREFIX}{self.public.label}+{encode_base64(_COSIGNATURE_V1 + bytes(self._key))}"

    def cosign(self, note: Note, time: int) -> Signature:
        seconds = time // 1000
        signature = self._key.sign(_message(note, seconds).encode()).signature
        return Signature(self.public.name, self.public.key_id, seconds.to_bytes(8) + signature)


def parse_witness_keys(keys: Iterable[str]) -> list[WitnessKey]:
    if isinstance(keys, str | bytes) or not isinstance(keys, Iterable):
        raise InputError("witnesses must be a list of keys")
    return list(dict.fromkeys(map(WitnessKey.parse, keys)))


def _message(note: Note, seconds: int) -> str:
    return f"cosignature/v1\ntime {seconds}\n{note.text}"


def _check_name(name: str) -> None:
    try:
        check_origin(name)
    except InputError:
        raise InputError(
            "a witness's name is 1 to 255 printable characters with no space or +, such as auditor.example.com/w1"
        ) from None


def _parse_line(text: str) -> tuple[str, bytes, bytes]:
    match = _KEY_LINE.fullmatch(text.strip())
    if match is None:
        raise InputError("that is not a witness's key: expected one line, NAME+KEYID+BASE64, of an Ed25519 key")
    _check_name(match[1])
    typed = base64.b64decode(match[3])
    if typed[:1] != _COSIGNATURE_V1:
        raise InputError(f"that is not a witness's key, which has type 4: its type is {typed[0]}, and a log's is 1")
    return match[1], bytes.fromhex(match[2]), typed[1:]
