"""in-toto DigestSets: the digests of a file, folder or archive, as a plain dict from algorithm to value.

`digest_path`, `digest_stream` and `digest_bytes` compute a set. `verify_path` and `verify_stream` check an artifact
against one, or against an attestation or a checksum list, and `verify_match` compares two.

- `_artifacts` has the functions that take an artifact, and is the place to start reading.
- `_matching` validates and compares sets. `_algorithms`, `_options` and `_errors` define what the rest share.
- `_documents` reads `_attestations` and `_checksum_lists` into `_subjects`, and `_checking` compares an artifact.
- `_streams` digests a file and `_trees` a folder. `_folders` hashes its files, which `_parallel` spreads over threads.
- `_dir_hash` and `_go_module` compute Go's hashes, and `_git` and `_submodules` git's object ids.
- `_checkout` compares a checkout with a commit, which it reads through `_repository`.
- `_archives` reads an archive through `_tar`, or `_zip` and `_zip_layout`, into the tree that `_members` models.

Rules:

- `DigestMismatch` means that there is no match. An artifact that cannot be digested raises `DigestSetError`.
- Files are read in chunks, and archives are never extracted. What an archive may unpack to is limited.
- An archive that two unpackers could read differently is refused, unless `go_zip` asks for Go's reading.
- Paths inside a tree are bytes, and are sorted and hashed without any Unicode normalisation.
- Only `_repository` starts a process, git, and never lets it run what a repository names.
- No thread or process outlives the call that started it.
"""

from tallystick.schemes.digest_set._algorithms import ALGORITHMS
from tallystick.schemes.digest_set._artifacts import (
    digest_bytes,
    digest_path,
    digest_stream,
    go_sum_lines,
    verify_path,
    verify_stream,
)
from tallystick.schemes.digest_set._dir_hash import from_h1, to_h1
from tallystick.schemes.digest_set._errors import AlgorithmUnavailable, DigestMismatch, DigestSetError, NothingCompared
from tallystick.schemes.digest_set._matching import DEFAULT_ACCEPTED, Match, accepted, validate, verify_match
from tallystick.schemes.digest_set._options import TreeOptions

__all__ = [
    "ALGORITHMS",
    "DEFAULT_ACCEPTED",
    "AlgorithmUnavailable",
    "DigestMismatch",
    "DigestSetError",
    "Match",
    "NothingCompared",
    "TreeOptions",
    "accepted",
    "digest_bytes",
    "digest_path",
    "digest_stream",
    "from_h1",
    "go_sum_lines",
    "to_h1",
    "validate",
    "verify_match",
    "verify_path",
    "verify_stream",
]
