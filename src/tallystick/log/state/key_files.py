"""Where a log's private keys come from: its file in the data folder, or text or a file that the operator names."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from tallystick.errors import InputError, StorageError
from tallystick.evidence.key_lines import PRIVATE_PREFIX
from tallystick.evidence.keys import PrivateKey
from tallystick.files import replace_private

_PAIR = re.compile(r"\s*(\S+)\s+SECRET\+([0-9a-f]{64})\s*")


@dataclass(frozen=True)
class KeyPair:
    signing: PrivateKey
    # Keys the seals beside the tree, and all credentials. It is apart, so that it can outlive a signing key.
    secret: bytes = field(repr=False)

    @classmethod
    def generate(cls, origin: str, secret: bytes | None = None) -> Self:
        return cls(PrivateKey.generate(origin), secret or os.urandom(32))


def format_keys(pairs: Sequence[KeyPair]) -> str:
    return "".join(f"{pair.signing.secret_line()}\nSECRET+{pair.secret.hex()}\n" for pair in pairs)


@dataclass(frozen=True)
class KeySource:
    """Holds the key in use, followed by any that is ready to take over. Only the data folder's file is ever written."""

    file: Path
    given: str | None = field(default=None, repr=False)  # The keys' text, or the path of another file.

    def read(self) -> list[KeyPair]:
        if self.given is not None and PRIVATE_PREFIX in self.given:
            return _parse(self.given, "the private key that was given")
        path = self.file if self.given is None else Path(self.given)
        # What was given may be a mangled key, so it is not repeated.
        name = f"the key file {path}" if self.given is None else "the key file that was given"
        try:
            return _parse(path.read_text("utf-8-sig", errors="replace"), name)
        except FileNotFoundError:
            if self.given is None:
                raise StorageError(f"the log's key {path} is missing: restore it from a backup") from None
            raise StorageError("the private key that was given is neither a key nor the path of a file") from None
        except OSError as error:
            raise StorageError(f"cannot read {name}: {error.strerror}") from None

    def write(self, pairs: Sequence[KeyPair]) -> None:
        if self.given is not None:
            raise InputError(
                "the key comes from outside the data folder, where a new one cannot be stored: "
                "deploy what `tallystick key prepare` prints, and then try again"
            )
        replace_private(self.file, format_keys(pairs).encode())


def _parse(text: str, name: str) -> list[KeyPair]:
    try:
        if not text.strip() or _PAIR.sub("", text):
            raise InputError("expected a PRIVATE+KEY line and a SECRET line")
        return [KeyPair(PrivateKey.parse(key), bytes.fromhex(secret)) for key, secret in _PAIR.findall(text)]
    except InputError as error:
        raise StorageError(f"{name} is damaged: {error}") from None
