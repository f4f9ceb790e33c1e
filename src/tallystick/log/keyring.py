"""A log's secrets, which live in the data folder and never in the database."""

import hashlib
import hmac
import os
import re
from dataclasses import dataclass, field
from typing import Self

import msgspec

from tallystick.errors import InputError, VerificationError
from tallystick.evidence.keys import PrivateKey
from tallystick.store.protocol import Snapshot, Tenant


@dataclass(frozen=True)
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

    def seal(self, tenant: Tenant) -> Tenant:
        """Without a seal, an edited record could have the log sign one group's events into another's."""
        return tenant._replace(seal=self.keyed_hash(b"tenant", msgspec.json.encode(tenant[:3])))

    def verify_seal(self, tenant: Tenant) -> None:
        if not hmac.compare_digest(tenant.seal, self.seal(tenant).seal):
            raise VerificationError(f"the record of tenant {tenant.number}, its group and count, was altered")

    def find_tenant(self, view: Snapshot, key: int | str) -> Tenant | None:
        tenant = view.tenant(key)
        if tenant is not None:
            self.verify_seal(tenant)
            if key not in (tenant.number, tenant.group):
                raise VerificationError(f"the index of groups leads to the wrong tenant, {tenant.number}")
        return tenant
