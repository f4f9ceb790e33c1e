"""Finding the subjects in in-toto Statements, and in the envelopes and bundles that carry them.

No signature is checked, and nothing but the subjects is read.
"""

import binascii
from collections.abc import Iterator, Mapping
from typing import Any

from tallystick.errors import quoted
from tallystick.schemes import _json_text
from tallystick.schemes.digest_set._errors import DigestSetError
from tallystick.schemes.digest_set._subjects import Document, Subject

# The members that lead to a signed Statement: Sigstore's, npm's and GitHub's, and PyPI's.
_WRAPPERS = ("dsseEnvelope", "bundle", "attestation", "attestations", "attestation_bundles", "envelope")
_SIGSTORE_ALGORITHMS = {
    "SHA2_256": "sha256",
    "SHA2_384": "sha384",
    "SHA2_512": "sha512",
    "SHA3_256": "sha3_256",
    "SHA3_384": "sha3_384",
}
_MOST_DEPTH = 16


def from_text(text: str) -> Document:
    """Read one JSON value, or one on each line, as in an `.intoto.jsonl`."""
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    if len(lines) == 1 or not all(line.startswith("{") and line.rstrip().endswith("}") for _, line in lines):
        return from_values({"": _json_text.read(text, DigestSetError)})
    return from_values({f"line {number}, ": _parsed(line, f"line {number}") for number, line in lines})


def from_values(values: Mapping[str, object]) -> Document:
    """Read parsed JSON values, given by the words that say where each one is."""
    reader = _Reader()
    subjects = [subject for where, value in values.items() for subject in reader.subjects(value, where + "at $", 0)]
    if not subjects:
        raise DigestSetError("it has no subject" + reader.passed_over)
    return Document(subjects, signed=reader.signed)


class _Reader:
    def __init__(self) -> None:
        self.signed = False
        self.passed_over = ""

    def subjects(self, value: object, place: str, depth: int) -> Iterator[Subject]:
        if depth > _MOST_DEPTH:
            raise DigestSetError(f"{place}: bundles are nested more than {_MOST_DEPTH} deep")
        if isinstance(value, list):
            for index, item in enumerate(value):
                yield from self.subjects(item, f"{place}[{index}]", depth + 1)
        elif not isinstance(value, Mapping):
            raise DigestSetError(f"{place}: expected a DigestSet or an attestation, not {type(value).__name__}")
        elif "payloadType" in value and "payload" in value:
            kind = _member(value, "payloadType", str, place)
            if kind.startswith("application/vnd.in-toto") and kind.endswith("+json"):
                yield from self._signed_statement(value, "payload", place)
            else:
                self.passed_over = f": the envelope's payload is {quoted(kind)}, not an in-toto Statement"
        elif "statement" in value and place.endswith(".envelope"):
            yield from self._signed_statement(value, "statement", place)
        elif isinstance(value.get("subject"), list) or _is_statement(value):
            yield from _statement(value, place)
        elif isinstance(value.get("messageSignature"), Mapping):
            self.signed = True
            yield _signed_message(value["messageSignature"], f"{place}.messageSignature")
        elif wrapper := next((key for key in _WRAPPERS if isinstance(value.get(key), Mapping | list)), None):
            yield from self.subjects(value[wrapper], f"{place}.{wrapper}", depth + 1)
        elif isinstance(value.get("digest"), Mapping):
            yield _subject(value, place)
        elif all(isinstance(each, str) for each in value.values()):
            yield Subject(value, place="" if place == "at $" else place)
        else:
            key = next(key for key, each in value.items() if not isinstance(each, str))
            raise DigestSetError(
                f"{place}: this is no Statement, subject, envelope or bundle, "
                f"and in a DigestSet the value of {quoted(key)} must be text"
            )

    def _signed_statement(self, envelope: Mapping[str, Any], key: str, place: str) -> Iterator[Subject]:
        self.signed = True
        return _statement(_parsed(_decoded(envelope, key, place), f"{place}.{key}"), f"{place}.{key}")


def _is_statement(value: Mapping[str, Any]) -> bool:
    return str(value.get("_type")).startswith("https://in-toto.io/Statement/")


def _statement(statement: object, place: str) -> Iterator[Subject]:
    for index, subject in enumerate(_member(statement, "subject", list, place)):
        yield _subject(subject, f"{place}.subject[{index}]")


def _subject(subject: Any, place: str) -> Subject:
    digests = _member(subject, "digest", Mapping, place)
    # Statement v0.1 requires a name, and uses _ for none.
    names = (subject.get(key) for key in ("name", "uri"))
    return Subject(digests, next((name for name in names if isinstance(name, str) and name.strip("_")), None), place)


def _signed_message(signature: Mapping[str, Any], place: str) -> Subject:
    digest = _member(signature, "messageDigest", Mapping, place)
    place += ".messageDigest"
    algorithm = _member(digest, "algorithm", str, place)
    return Subject(
        {_SIGSTORE_ALGORITHMS.get(algorithm, algorithm): _decoded(digest, "digest", place).hex()}, None, place
    )


def _member(value: object, key: str, kind: type, place: str) -> Any:
    if not isinstance(value, Mapping) or not isinstance(value.get(key), kind):
        words = "text" if kind is str else "a list" if kind is list else "an object"
        raise DigestSetError(f"{place}: expected an object whose {key} is {words}")
    return value[key]


def _decoded(value: Mapping[str, Any], key: str, place: str) -> bytes:
    """Decode a member in either alphabet of base64, with or without padding and line breaks."""
    text = "".join(_member(value, key, str, place).split()).replace("-", "+").replace("_", "/").rstrip("=")
    try:
        return binascii.a2b_base64(text + "=" * (-len(text) % 4), strict_mode=True)
    except ValueError:
        raise DigestSetError(f"{place}.{key}: it is not base64") from None


def _parsed(text: str | bytes, place: str) -> object:
    try:
        return _json_text.read(text, DigestSetError)
    except DigestSetError as error:
        raise DigestSetError(f"{place}: {error}") from None
