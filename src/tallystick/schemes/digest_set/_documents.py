"""Reading what an artifact is to be checked against, in any of its forms."""

from collections.abc import Collection, Mapping

from tallystick.schemes.digest_set import _attestations, _checksum_lists
from tallystick.schemes.digest_set._errors import DigestSetError
from tallystick.schemes.digest_set._matching import to_compare
from tallystick.schemes.digest_set._subjects import Document

MOST_BYTES = 32 << 20


def read(expected: object, policy: Collection[str]) -> Document:
    """Return the subjects in parsed JSON or in a file's content, after validating the entries that `policy` accepts."""
    if isinstance(expected, Document):
        return expected
    if isinstance(expected, Mapping | list):
        document = _attestations.from_values({"": expected})
    elif (text := _text(expected)).lstrip().startswith(("{", "[")):
        document = _attestations.from_text(text)
    else:
        document = _checksum_lists.from_text(text, policy)
    for subject in document.subjects:
        try:
            to_compare(subject.digests, policy)
        except DigestSetError as error:
            raise DigestSetError(f"{subject.place}: {error}" if subject.place else str(error)) from None
    return document


def _text(content: object) -> str:
    if not isinstance(content, str | bytes | bytearray):
        raise DigestSetError(f"expected a DigestSet, parsed JSON, or a file's content, not {type(content).__name__}")
    if len(content) > MOST_BYTES:
        raise DigestSetError(f"it has more than {MOST_BYTES:,} bytes")
    if isinstance(content, str):
        return content.removeprefix("\ufeff")
    if not content.startswith((b"\xff\xfe", b"\xfe\xff")):
        return content.decode("utf-8-sig", "surrogateescape")  # A list has its files' names in any encoding.
    try:
        return content.decode("utf-16")
    except UnicodeDecodeError as error:
        raise DigestSetError(f"byte {error.start} is not UTF-16; save the file as UTF-8") from None
