"""Validating DigestSets, and matching them under a policy."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from tallystick.errors import quoted
from tallystick.schemes.digest_set._algorithms import DIGITS, GIT_KEYS, GIT_SHA256, UNSIZED, names
from tallystick.schemes.digest_set._errors import DigestMismatch, DigestSetError

# Left out: md5 and all that rests on SHA-1, which have known collisions; ripemd160, too short; gost, ambiguous.
DEFAULT_ACCEPTED = frozenset(
    {*DIGITS, "dirHash", *(key + GIT_SHA256 for key in GIT_KEYS)} - {"md5", "sha1", "ripemd160", "gost"}
)

_LENGTHS = {name: (digits,) for name, digits in DIGITS.items()} | {"dirHash": (64,)} | dict.fromkeys(GIT_KEYS, (40, 64))
_HEX = re.compile("[0-9a-f]+")


@dataclass(frozen=True)
class Match:
    """The accepted algorithms whose values are equal, and those whose values differ."""

    agreed: tuple[str, ...]
    conflicts: tuple[str, ...]


def validate(digests: object) -> dict[str, str]:
    """Return a well-formed DigestSet in its normal spelling. Custom identifiers pass through unchanged."""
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
    """The entries that count under a policy, in their normal spelling. Two sets match if they share one."""
    policy = names(accept)

    def counts(key: str, value: str) -> bool:
        if key in UNSIZED:  # Or a short value would choose how much is compared.
            return key in policy and len(value) == DIGITS[key]
        if key in GIT_KEYS and len(value) == 64 and key + GIT_SHA256 in policy:
            return True
        return key in policy and bool(value)

    return {key: value for key, value in _normalised(digests).items() if counts(key, value)}


def to_compare(expected: Mapping[str, str], accept: Iterable[str]) -> dict[str, str]:
    """The accepted entries, validated so that a value that is cut short does not pass for a sign of tampering."""
    entries = accepted(expected, accept=accept)
    return validate(entries) if entries or not expected else entries


def verify_match(
    found: Mapping[str, str],
    expected: Mapping[str, str],
    *,
    accept: Iterable[str] = DEFAULT_ACCEPTED,
    strict: bool = False,
) -> Match:
    """Raise DigestMismatch unless an accepted algorithm has equal values and, if `strict`, none has different ones."""
    policy = names(accept)
    ours, theirs = accepted(found, accept=policy), accepted(expected, accept=policy)
    # A git id in SHA-1 says nothing about one in SHA-256.
    common = [key for key in theirs if key in ours and (key not in GIT_KEYS or len(ours[key]) == len(theirs[key]))]
    if not common:
        raise DigestMismatch(
            f"no accepted algorithm is in both sets: found {listed(found)}; expected {listed(expected)}"
        )
    agreed = tuple(key for key in common if ours[key] == theirs[key])
    conflicts = tuple(key for key in common if ours[key] != theirs[key])
    if not agreed or (strict and conflicts):
        raise DigestMismatch(
            "; ".join(f"{_shown(key)} is {_shown(ours[key])}, not {_shown(theirs[key])}" for key in conflicts)
        )
    return Match(agreed, conflicts)


def listed(digests: Mapping[str, str]) -> str:
    """A set's algorithms, for a message."""
    shown = [_shown(key) + (" in SHA-1" if key in GIT_KEYS and len(digests[key]) == 40 else "") for key in digests]
    return ", ".join(shown[:8] + ["..."] * (len(shown) > 8)) or "nothing"


def _shown(text: str) -> str:
    return text if re.fullmatch(r"\w{1,128}", text, re.ASCII) else quoted(text)


def _normalised(digests: object) -> dict[str, str]:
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
