"""Matrix's unpadded base64."""

import binascii


def encode(data: bytes) -> str:
    return binascii.b2a_base64(data, newline=False).rstrip(b"=").decode()


def decode(text: object, size: int) -> bytes | None:
    """Decode standard base64 of exactly `size` bytes, fully padded or not padded at all. Return None for anything else.

    Spare bits in the last character are ignored: the specification's own test key has some set.
    """
    digits = (4 * size + 2) // 3
    padding = "=" * (-digits % 4)
    if not isinstance(text, str) or len(text) < digits or text[digits:] not in ("", padding):
        return None
    try:
        data = binascii.a2b_base64(text[:digits] + padding, strict_mode=True)
    except ValueError:
        return None
    return data if len(data) == size else None
