"""Reading checksum lists, as `sha256sum` and its relatives, the BSD tools and `openssl dgst` write them."""

import binascii
import os
import re
import unicodedata
from collections.abc import Collection, Iterator
from pathlib import Path

from tallystick.errors import quoted
from tallystick.schemes.digest_set._algorithms import DIGITS
from tallystick.schemes.digest_set._errors import DigestSetError
from tallystick.schemes.digest_set._subjects import Document, Subject

_TAGGED = re.compile(r"(?P<tag>[A-Za-z][\w/-]*) ?\((?P<name>.*)\) ?= ?(?P<value>[\w+/]+=*)[ \t]*", re.ASCII | re.DOTALL)
_UNTAGGED = re.compile(r"(?P<value>[0-9a-fA-F]+)(?:[ \t][ *]?(?P<name>.*))?", re.DOTALL)
_ESCAPES = {"\\\\": "\\", "\\n": "\n", "\\r": "\r"}
# Tags are looked up in lower case and without punctuation.
_TAGS = {name.replace("_", ""): name for name in DIGITS} | {
    "sha2224": "sha224",
    "sha2256": "sha256",
    "sha2384": "sha384",
    "sha2512": "sha512",
    "sha2512224": "sha512_224",
    "sha2512256": "sha512_256",
    "sha512t224": "sha512_224",
    "sha512t256": "sha512_256",
    "rmd160": "ripemd160",
    "blake2b512": "blake2b",
    "blake2s256": "blake2s",
}
# A line without a tag is taken to come from one of GNU's tools, unless the caller accepts none of that length.
_USUAL = ("md5", "sha1", "sha224", "sha256", "sha384", "sha512", "blake2b")
_SIGNED = "-----BEGIN PGP SIGNED MESSAGE-----"


def from_text(text: str, policy: Collection[str]) -> Document:
    """Read a list. A malformed line is refused and not skipped, since it could be the one for the artifact."""
    lines = re.split("\0" if text.endswith("\0") else "\r?\n" if "\n" in text else "\r", text)
    signed = lines[0] == _SIGNED
    readings = {digits: _readings(digits, policy) for digits in DIGITS.values()}
    subjects = [
        _subject(line.lstrip(), f"line {number}", readings)
        for number, line in (_inside_armour(lines) if signed else enumerate(lines, 1))
        if line.strip() and not line.lstrip().startswith("#")
    ]
    if not subjects:
        raise DigestSetError("it has no DigestSet, attestation or checksum")
    return Document(subjects, signed=signed, is_list=True)


def lines_for(path: Path, subjects: list[Subject]) -> tuple[list[Subject], bool]:
    """Return the lines that can stand for the file at `path`, and whether all of them have to match.

    They do if they are under its own name: its path as given, or else the longest that its absolute path ends in.
    Failing that, one of the lines with the same last part has to match, or, if there is none, one of all the lines.
    """
    given, whole = _steps(str(path)), _steps(os.path.normpath(path.absolute()))
    namesakes = [(steps, each) for each in subjects if (steps := _steps(each.name or ""))[-1:] == whole[-1:]]
    endings = [steps for steps, _ in namesakes if steps == whole[-len(steps) :]]
    if not endings:
        return [each for _, each in namesakes] or subjects, False
    own = given if given in endings else max(endings, key=len)
    return [each for steps, each in namesakes if steps == own], True


def _steps(name: str) -> list[str]:
    """Split a path as any system may have written it."""
    steps = unicodedata.normalize("NFC", name.strip()).replace("\\", "/").split("/")
    return [step for step in steps if step not in ("", ".")]


def _readings(digits: int, policy: Collection[str]) -> list[str]:
    """Return the algorithms that a value without a tag may be in."""
    usual = [name for name in _USUAL if DIGITS[name] == digits]
    named = [name for name in DIGITS if DIGITS[name] == digits and name in policy]
    return [name for name in usual if name in named] or named or usual


def _inside_armour(lines: list[str]) -> Iterator[tuple[int, str]]:
    """Yield the numbered lines of the text of an OpenPGP cleartext signature."""
    in_text = False
    for number, line in enumerate(lines, 1):
        if line == "-----BEGIN PGP SIGNATURE-----":
            return
        if in_text:
            yield number, line.removeprefix("- ")
        in_text = in_text or not line.strip()


def _subject(line: str, place: str, readings: dict[int, list[str]]) -> Subject:
    plain = line.removeprefix("\\")
    match = _UNTAGGED.fullmatch(plain) or _TAGGED.fullmatch(plain)
    if match is None:
        raise DigestSetError(f"{place}: expected JSON, `HEX  NAME` or `ALGORITHM (NAME) = HEX`, not {quoted(line)}")
    name, value = match["name"] or None, match["value"]
    if name and plain != line:
        name = re.sub(r"\\[\\nr]", lambda escape: _ESCAPES[escape[0]], name)
    if match.re is _TAGGED:
        algorithm = _TAGS.get(re.sub("[-_/]", "", match["tag"].lower()), match["tag"])
        return Subject({algorithm: _as_hex(value, algorithm)}, name, place)
    if len(value) not in readings:
        raise DigestSetError(f"{place}: no algorithm has a digest of {len(value)} hex digits")
    return Subject(dict.fromkeys(readings[len(value)], value), name, place, guessed=True)


def _as_hex(value: str, algorithm: str) -> str:
    """Convert a digest in base64, as OpenBSD writes it. Any other value is returned as it is."""
    if re.fullmatch("[0-9a-fA-F]+", value):
        return value
    try:
        converted = binascii.a2b_base64(value, strict_mode=True).hex()
    except ValueError:
        return value
    return converted if len(converted) == DIGITS.get(algorithm) else value
