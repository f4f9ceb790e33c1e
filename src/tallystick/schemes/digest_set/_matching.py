"""Validating DigestSets, and matching them under a policy, which is the set of algorithms that the caller accepts."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from tallystick.errors import quoted
from tallystick.schemes.digest_set._algorithms import DIGITS, GIT_KEYS, GIT_SHA256, UNSIZED, names
from tallystick.schemes.digest_set._errors import DigestMismatch, DigestSetError, NothingCompared

# The algorithms that count in a match unless the caller names others. MD5 and SHA-1, and with it git ids of 40 digits,
# are left out because collisions are known. ripemd160 is too short, and the name gost is ambiguous.
DEFAULT_ACCEPTED = frozenset(
    {*DIGITS, "dirHash", *(key + GIT_SHA256 for key in GIT_KEYS)} - {"md5", "sha1", "ripemd160", "gost"}
)

_LENGTHS = {name: (digits,) for name, digits in DIGITS.items()} | {"dirHash": (64,)} | dict.fromkeys(GIT_KEYS, (40, 64))
_HEX = re.compile("[0-9a-f]+")


@dataclass(frozen=True)
class Match:
    """The result of a successful match.

    `agreed` names the accepted algorithms whose values are equal, and is never empty. `conflicts` names those whose
    values differ, and is always empty after a strict match. Both use the DigestSet's keys, without `:sha256`.
    """

    agreed: tuple[str, ...]
    conflicts: tuple[str, ...]
    subject: str | None = None
    """The name of the subject or line that matched, or else its place in the document. None for a bare DigestSet."""
    unchecked_signature: bool = False
    """Whether the digest came in a signed envelope, bundle or list. No signature is ever checked."""
    notes: tuple[str, ...] = ()
    """Sentences on what a match by a checkout's commit does not cover, such as ignored files."""


def validate(digests: object) -> dict[str, str]:
    """Check that `digests` is a well-formed DigestSet, and return a normalised copy.

    The copy has the values of known algorithms in lower case, and `dirHash` in place of its alias `dirHash1`. Entries
    under other keys are custom identifiers, and pass through unchanged.

    Raise `DigestSetError` unless `digests` maps text to text, has at least one entry, and has no empty value. A known
    algorithm's value must be hex of the right length. SHAKE, BLAKE2 and gost have no specified size, so their values
    may have any whole number of bytes. If `dirHash` and `dirHash1` are both present, they must be equal.
    """
    entries = _normalised(digests)
    if not entries:
        raise DigestSetError("a DigestSet needs at least one entry")
    for key, value in entries.items():
        if not value:
            raise DigestSetError(f"the value of {quoted(key)} is empty")
        if key not in _LENGTHS:
            continue
        if not _HEX.fullmatch(value):
            hint = ", not Go's h1: form" if value.startswith("h1:") else ""
            raise DigestSetError(f"the value of {key} must be hexadecimal{hint}")
        if key in UNSIZED:
            if len(value) % 2:
                raise DigestSetError(f"the value of {key} has an odd number of digits")
        elif len(value) not in _LENGTHS[key]:
            lengths = " or ".join(map(str, _LENGTHS[key]))
            raise DigestSetError(f"the value of {key} must have {lengths} digits, not {len(value)}")
    return entries


def accepted(digests: Mapping[str, str], *, accept: Iterable[str] = DEFAULT_ACCEPTED) -> dict[str, str]:
    """Return the entries of `digests` that count in a match, normalised as by `validate`.

    Without `strict`, two sets match exactly when they share such an entry, so these are the entries to index.

    `accept` names the algorithms and custom identifiers to trust. A git name such as `gitTree` admits ids in both SHA-1
    and SHA-256, and `gitTree:sha256` only the latter. An empty value never counts, nor does a SHAKE, BLAKE2 or gost
    value of another size than this package computes. Values are not otherwise validated.

    Raise `DigestSetError` if `digests` does not map text to text, or if its `dirHash` and `dirHash1` differ.
    """
    policy = names(accept)

    def counts(key: str, value: str) -> bool:
        # The size is fixed, so that a short value cannot decide how many digits are compared.
        if key in UNSIZED:
            return key in policy and len(value) == DIGITS[key]
        if key in GIT_KEYS and len(value) == 64 and key + GIT_SHA256 in policy:
            return True
        return key in policy and bool(value)

    return {key: value for key, value in _normalised(digests).items() if counts(key, value)}


def to_compare(expected: Mapping[str, str], accept: Iterable[str]) -> dict[str, str]:
    """Return the accepted entries of `expected`, validated so that a truncated value is not mistaken for tampering.

    An empty `expected` is refused as malformed. A set that merely has no accepted entry gives an empty result.
    """
    entries = accepted(expected, accept=accept)
    return validate(entries) if entries or not expected else entries


def verify_match(
    found: Mapping[str, str],
    expected: Mapping[str, str],
    *,
    accept: Iterable[str] = DEFAULT_ACCEPTED,
    strict: bool = False,
) -> Match:
    """Check that two DigestSets describe the same artifact, and return which algorithms agreed and which conflicted.

    Only the entries that `accepted` returns under `accept` are compared. As the specification says, one equal value is
    enough even if another differs. With `strict`, none may differ.

    Raise `DigestMismatch` if there is no match, as its subclass `NothingCompared` if no accepted algorithm is in both.
    Raise `DigestSetError` where `accepted` would. Digests are not checked for their form or length: use `validate`.
    """
    policy = names(accept)
    ours, theirs = accepted(found, accept=policy), accepted(expected, accept=policy)
    # A git id in SHA-1 says nothing about one in SHA-256.
    common = [key for key in theirs if key in ours and (key not in GIT_KEYS or len(ours[key]) == len(theirs[key]))]
    if not common:
        raise NothingCompared(
            "nothing was compared, since no accepted algorithm is in both sets: "
            f"found {listed(found)}; expected {listed(expected)}"
        )
    agreed = tuple(key for key in common if ours[key] == theirs[key])
    conflicts = tuple(key for key in common if ours[key] != theirs[key])
    if not agreed or (strict and conflicts):
        raise DigestMismatch("; ".join(difference(key, ours[key], theirs[key]) for key in conflicts))
    return Match(agreed, conflicts)


def difference(key: str, found: str, expected: str) -> str:
    """Return in words how two values differ, or nothing if they are equal."""
    return "" if found == expected else f"{_shown(key)} is {_shown(found)}, not {_shown(expected)}"


def listed(digests: Mapping[str, str]) -> str:
    """Return a set's algorithms as a short list for an error message."""
    shown = [_shown(key) + (" in SHA-1" if key in GIT_KEYS and len(digests[key]) == 40 else "") for key in digests]
    return ", ".join(shown[:8] + ["..."] * (len(shown) > 8)) or "nothing"


def _shown(text: str) -> str:
    return text if re.fullmatch(r"\w{1,128}", text, re.ASCII) else quoted(text)


def _normalised(digests: object) -> dict[str, str]:
    """Check the set's types, and return a copy with `dirHash1` renamed and known algorithms' values in lower case."""
    if not isinstance(digests, Mapping):
        raise DigestSetError(f"a DigestSet is an object from algorithm to value, not {type(digests).__name__}")
    entries: dict[str, str] = {}
    for key, value in digests.items():
        if not isinstance(key, str) or not key:
            raise DigestSetError(f"{quoted(key)} cannot be an algorithm's name")
        if not isinstance(value, str):
            raise DigestSetError(f"the value of {quoted(key)} must be text, not {type(value).__name__}")
        key = "dirHash" if key == "dirHash1" else key
        value = value.lower() if key in _LENGTHS else value
        if entries.setdefault(key, value) != value:
            raise DigestSetError("dirHash and its alias dirHash1 differ")
    return entries
