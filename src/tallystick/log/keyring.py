"""A log's secrets, which live in the data folder and never in the database."""

import hashlib
import os
import re
from dataclasses import dataclass, field
from typing import Self

from tallystick.errors import InputError
from tallystick.evidence.keys import PrivateKey


@dataclass(frozen=True, eq=False)
class Keyring:
    signing: PrivateKey
    # Keys the hashes of the bookkeeping beside the tree. It is apart, so that it can outlive a signing key.
    secret: bytes = field(repr=False)

    @classmethod
    def generate(cls, origin: str) -> Self:
        return cls(PrivateKey.generate(origin), os.urandom(32))

    @classmethod
    def parse(cls, text: str) -> Self:
        match = re.fullmatch(r"\s*(\S+)\s+SECRET\+([0-9a-f]{64})\s*", text)
        if match is None:
            raise InputError("expected a PRIVATE+KEY line and a SECRET line")
        return cls(PrivateKey.parse(match[1]), bytes.fromhex(match[2]))

    def secret_text(self) -> str:
        return f"{self.signing.secret_line()}\nSECRET+{self.secret.hex()}\n"

    def keyed_hash(self, purpose: bytes, data: bytes) -> bytes:
        return hashlib.blake2b(data, key=self.secret, person=purpose, digest_size=16).digest()
