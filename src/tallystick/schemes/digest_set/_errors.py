"""The errors of this scheme."""

from tallystick.errors import InputError, VerificationError, quoted


class DigestSetError(InputError):
    """A DigestSet is malformed, or an artifact cannot be digested as asked."""


class AlgorithmUnavailable(DigestSetError):
    """This installation has no provider of the algorithm."""


class DigestMismatch(VerificationError):
    """There is no match under the policy."""


def entry_error(name: bytes, reason: str) -> DigestSetError:
    """A complaint about one entry of a folder or archive. Of a long path, the end says most."""
    text = name.decode(errors="replace")
    return DigestSetError(f"{quoted(text if len(text) <= 70 else '...' + text[-67:])} {reason}")
