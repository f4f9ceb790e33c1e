"""in-toto DigestSets: digests of a file, folder or archive, as a plain dict from algorithm to value."""

from tallystick.schemes.digest_set._algorithms import ALGORITHMS
from tallystick.schemes.digest_set._artifacts import (
    digest_bytes,
    digest_path,
    digest_stream,
    verify_path,
    verify_stream,
)
from tallystick.schemes.digest_set._dir_hash import from_h1, to_h1
from tallystick.schemes.digest_set._errors import AlgorithmUnavailable, DigestMismatch, DigestSetError
from tallystick.schemes.digest_set._matching import DEFAULT_ACCEPTED, Match, accepted, validate, verify_match
from tallystick.schemes.digest_set._options import TreeOptions

__all__ = [
    "ALGORITHMS",
    "DEFAULT_ACCEPTED",
    "AlgorithmUnavailable",
    "DigestMismatch",
    "DigestSetError",
    "Match",
    "TreeOptions",
    "accepted",
    "digest_bytes",
    "digest_path",
    "digest_stream",
    "from_h1",
    "to_h1",
    "validate",
    "verify_match",
    "verify_path",
    "verify_stream",
]
