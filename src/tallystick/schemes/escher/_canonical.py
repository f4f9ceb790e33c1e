"""The steps from a request's parts to its signature, which signing and verifying share.

The parts are joined into the canonical request. Its hash goes into the string to sign, and the signature is the HMAC of
that string under the day's derived key.
"""

import hmac
import re
from collections.abc import Sequence

from tallystick.errors import quoted
from tallystick.schemes.escher._errors import EscherError
from tallystick.schemes.escher._profiles import UNSIGNED_PAYLOAD, AwsProfile, EscherProfile, Profile, S3Profile
from tallystick.schemes.escher._request import HASHES, TOKEN, Body, hash_body
from tallystick.schemes.escher._urls import to_bytes

_LINE_BREAK = re.compile(r"[\r\n\0]")


def checked_names(names: list[str]) -> list[str]:
    """Return `names` after checking that each is a valid header name."""
    for name in names:
        if not TOKEN.fullmatch(name):
            raise EscherError(f"{quoted(name)} is not a header name", "invalid_header")
    return names


def canonical_request(
    profile: Profile, method: str, path: str, query: str, headers: dict[str, list[str]], names: list[str], payload: str
) -> str:
    """Return the canonical request. `query` must already be in the profile's encoding, and `names` sorted."""
    path = profile._canonical_path(path)
    query = profile._canonical_query(query)
    return f"{method}\n{path}\n{query}\n{canonical_headers(profile, headers, names)}\n{payload}"


def canonical_headers(profile: Profile, headers: dict[str, list[str]], names: Sequence[str]) -> str:
    """Return the headers' part of the canonical request: a line for each of `names`, an empty line, and their list."""
    lines = []
    for name in names:
        value = ",".join(headers[name])
        if "  " in value or not value.isprintable():
            if _LINE_BREAK.search(value):
                raise EscherError(f"The header {quoted(name)} holds a line break or NUL", "invalid_header")
            value = ",".join(map(profile._canonical_value, headers[name]))
        lines.append(f"{name}:{value}\n")
    return f"{''.join(lines)}\n{';'.join(names)}"


def presigns_any_body(profile: Profile) -> bool:
    """Return whether the profile leaves the body out of a presigned URL's signature, unless a header names its hash."""
    return isinstance(profile, S3Profile) or (isinstance(profile, AwsProfile) and profile.unsigned_payload)


def presigned_payload(profile: Profile, body: Body | None, algorithm: str) -> str:
    """Return the last line of a presigned URL's canonical request.

    It is the text UNSIGNED-PAYLOAD if the URL takes any body. Otherwise Escher uses the hash of that text, and AWS the
    hash of the body.
    """
    if presigns_any_body(profile):
        return UNSIGNED_PAYLOAD
    return hash_body(UNSIGNED_PAYLOAD if isinstance(profile, EscherProfile) else body, algorithm)


def compute(
    canonical: str, key: hmac.HMAC, prefix: str, algorithm: str, stamp: str, dated_scope: str
) -> tuple[str, str]:
    """Return the string to sign and its signature in hex. `key` comes from `derive_key`, and is not modified."""
    digest = HASHES[algorithm](to_bytes(canonical)).hexdigest()
    string_to_sign = f"{prefix}-HMAC-{algorithm}\n{stamp}\n{dated_scope}\n{digest}"
    mac = key.copy()
    mac.update(string_to_sign.encode())
    return string_to_sign, mac.hexdigest()
