"""The errors that computing and matching DigestSets can raise."""

from tallystick.errors import InputError, VerificationError, quoted


class DigestSetError(InputError):
    """A malformed DigestSet or argument, or an artifact that cannot be digested as asked. It is not a failed check."""


class AlgorithmUnavailable(DigestSetError):
    """A known algorithm that cannot be computed here, because OpenSSL lacks it, or an extra or git is missing."""


class DigestMismatch(VerificationError):
    """A failed match: the accepted digests differ, or there is no accepted algorithm to compare."""


class NothingCompared(DigestMismatch):
    """No match, because no algorithm is both accepted and applicable. It says nothing about the content."""


def entry_error(name: bytes, reason: str) -> DigestSetError:
    """Return an error about one entry of a folder or archive."""
    return DigestSetError(f"{shown_path(name)} {reason}")


def shown_path(name: bytes) -> str:
    """Return a path for a message. A long one is cut to its end, which says the most."""
    text = name.decode(errors="replace")
    return quoted(text if len(text) <= 70 else "..." + text[-67:])
