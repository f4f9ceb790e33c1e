"""From the parts of a request to its signature. Signing and verifying both go through here."""

import hmac
import re

from tallystick.errors import quoted
from tallystick.schemes.escher._errors import EscherError
from tallystick.schemes.escher._profiles import UNSIGNED_PAYLOAD, EscherProfile, Profile, S3Profile
from tallystick.schemes.escher._request import HASHES, TOKEN, Body, hash_body
from tallystick.schemes.escher._urls import to_bytes

_LINE_BREAK = re.compile(r"[\r\n\0]")


def checked_names(names: list[str]) -> list[str]:
    for name in names:
        if not TOKEN.fullmatch(name):
            raise EscherError(f"{quoted(name)} is not a header name", "invalid_header")
    return names


def canonical_request(
    profile: Profile, method: str, path: str, query: str, headers: dict[str, list[str]], names: list[str], payload: str
) -> str:
    """`query` is in the profile's encoding already."""
    path = profile._canonical_path(path)
    query = profile._canonical_query(query)
    return f"{method}\n{path}\n{query}\n{canonical_headers(profile, headers, names)}\n{payload}"


def canonical_headers(profile: Profile, headers: dict[str, list[str]], names: list[str]) -> str:
    """A line for each of the sorted names, an empty line, and the list of names."""
    lines = []
    for name in names:
        value = ",".join(headers[name])
        if "  " in value or not value.isprintable():
            if _LINE_BREAK.search(value):
                raise EscherError(f"The header {quoted(name)} holds a line break or NUL", "invalid_header")
            value = ",".join(map(profile._canonical_value, headers[name]))
        lines.append(f"{name}:{value}\n")
    return f"{''.join(lines)}\n{';'.join(names)}"


def presigned_payload(profile: Profile, body: Body | None, algorithm: str) -> str:
    """The last line of a presigned URL's canonical request, on which the three profiles all differ."""
    if isinstance(profile, S3Profile):
        return UNSIGNED_PAYLOAD
    return hash_body(UNSIGNED_PAYLOAD if isinstance(profile, EscherProfile) else body, algorithm)


def compute(
    canonical: str, key: hmac.HMAC, prefix: str, algorithm: str, stamp: str, dated_scope: str
) -> tuple[str, str]:
    """The string to sign, and its signature."""
    digest = HASHES[algorithm](to_bytes(canonical)).hexdigest()
    string_to_sign = f"{prefix}-HMAC-{algorithm}\n{stamp}\n{dated_scope}\n{digest}"
    mac = key.copy()
    mac.update(string_to_sign.encode())
    return string_to_sign, mac.hexdigest()
