"""Reads what the user tells a command to trust: public keys, and an earlier checkpoint."""

import os
from typing import TYPE_CHECKING

from tallystick.cli.options import open_input, read_text
from tallystick.errors import InputError

if TYPE_CHECKING:
    from tallystick.evidence.cosignatures import WitnessKey
    from tallystick.evidence.keys import PublicKey
    from tallystick.evidence.verify import TrustedCheckpoint


def read_public_key(given: str) -> "PublicKey":
    from tallystick.evidence.keys import PublicKey

    return PublicKey.parse(_text_or_file(given))


def read_witness_key(given: str) -> "WitnessKey":
    from tallystick.evidence.cosignatures import WitnessKey

    return WitnessKey.parse(_text_or_file(given))


def read_checkpoint(path: str | None) -> "TrustedCheckpoint | None":
    """Read a signed note, a JSON checkpoint, or the first line of an export or proof. No signature is checked here."""
    from tallystick.evidence.reading import DocumentReader

    if path is None:
        return None
    with open_input(path) as stream:
        reader = DocumentReader(stream)
        if signed_note := reader.note():
            return signed_note
        document = reader.first()
        if not isinstance(document, dict) or not document.keys() & {"signatures", "checkpoint"}:
            raise InputError("this is not a signed checkpoint, as `tallystick checkpoint` prints")
        return document


def _text_or_file(given: str) -> str:
    """Return the content of the file that the argument names, or the argument itself if there is no such file.

    The file may be a pipe, as from `<(tallystick key show)`.
    """
    exists = os.path.exists(given)  # noqa: PTH110 (Path.exists raises for a key too long to be a name)
    return read_text(given, limit=4096) if exists or given == "-" else given
