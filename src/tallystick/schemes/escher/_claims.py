"""Finding and parsing what a request claims about its signature. Nothing here is verified yet."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple
from urllib.parse import unquote

from tallystick.schemes.escher import _times
from tallystick.schemes.escher._errors import AuthenticationError
from tallystick.schemes.escher._profiles import (
    CREDENTIAL_PART,
    TOKEN_HEADER,
    TOKEN_PARAMETER,
    AwsProfile,
    Profile,
)
from tallystick.schemes.escher._request import TOKEN
from tallystick.schemes.escher._urls import query_pairs

MAX_AUTH_HEADER = 8_192
_LONGEST_CACHED = 1024  # Anybody can send these fields, so long ones are not kept in memory.

_AUTH_HEADER = re.compile(r"([^ ]+) +Credential=([^,]+), *SignedHeaders=([^, ]+), *Signature=([^, ]+)")
_CREDENTIAL = re.compile(rf"({CREDENTIAL_PART.pattern})/([0-9]{{8}})/([ -~]+)")
_SIGNATURE = re.compile("[0-9a-f]+")
_NAMES = re.compile(f"{TOKEN.pattern}(?:;{TOKEN.pattern})*")
_EXPIRES = re.compile("[0-9]{1,10}")


class Claim(NamedTuple):
    """What a request says about its own signature, parsed from its auth header or its query but not verified.

    `day` (YYYYMMDD) and `scope` come from the credential, and `moment` is the request's date in Unix seconds.
    `signed_query` is the query as it was sent, less the parameters that a presigned URL's signature does not cover.
    """

    profile: Profile
    algorithm: str
    key_id: str
    day: str
    scope: str
    signed_headers: tuple[str, ...]
    signature: str
    moment: int
    expires: int | None  # None unless presigned.
    session_token: str | None
    signed_query: str


def find_claim(profiles: Sequence[Profile], method: str, query: str, headers: dict[str, list[str]]) -> Claim:
    """Return the request's claim under the profile whose header or parameter names it uses.

    If several profiles fit, the one with the claimed scope wins, or else the first. Raise `AuthenticationError` if none
    fits.
    """
    if "host" not in headers:
        raise missing("host")
    claims, errors = [], []
    for profile in profiles:
        try:
            if claim := _claim_under(profile, method, query, headers):
                if claim.scope == profile._scope:
                    return claim
                claims.append(claim)
        except AuthenticationError as error:
            errors.append(error)
    if claims:
        return claims[0]
    if errors:
        raise errors[0]
    if any(profile._auth in headers for profile in profiles):
        raise _malformed("auth header")
    raise missing(" or ".join(dict.fromkeys(profile._auth for profile in profiles)))


def missing(name: str) -> AuthenticationError:
    return AuthenticationError(f"The {name} header is missing", "missing_header")


def date_name(profile: Profile, headers: dict[str, list[str]]) -> str:
    """Return the lower-case name of the header that dates the request.

    AWS lets Date stand in for its own date header, and botocore signs that way when a request has a Date header.
    """
    stands_in = profile._date not in headers and "date" in headers and isinstance(profile, AwsProfile)
    return "date" if stands_in else profile._date


def _malformed(what: str) -> AuthenticationError:
    return AuthenticationError(f"Could not parse {what}", "malformed")


def _claim_under(profile: Profile, method: str, query: str, headers: dict[str, list[str]]) -> Claim | None:
    """Return the claim in the auth header or else in the query, or None if the request has none for this profile."""
    header = ",".join(headers.get(profile._auth, ()))
    if header.startswith(f"{profile.prefix}-HMAC-"):
        return _from_header(profile, header, query, headers)
    if query and (method == "GET" or isinstance(profile, AwsProfile)):
        return _from_query(profile, query)
    return None


def _from_header(profile: Profile, header: str, query: str, headers: dict[str, list[str]]) -> Claim:
    date = date_name(profile, headers)
    if date not in headers:
        raise missing(date)
    match = _AUTH_HEADER.fullmatch(header) if len(header) <= MAX_AUTH_HEADER else None
    fields = match and _fields(profile, *match.groups())
    if not fields:
        raise _malformed("auth header")
    moment = _times.parse(",".join(headers[date]))
    if moment is None:
        raise _malformed(f"the {date} header")
    token = ",".join(headers.get(TOKEN_HEADER, ())) if isinstance(profile, AwsProfile) else None
    return Claim(profile, *fields, moment, None, token or None, query)


def _from_query(profile: Profile, query: str) -> Claim | None:
    """Return the claim of a presigned URL, or None if the query has no signature parameter."""
    names = (*profile._parameters, TOKEN_PARAMETER) if isinstance(profile, AwsProfile) else profile._parameters
    signature_name = profile._parameters[-1]
    pairs = query_pairs(profile._QUERY.encode(query))
    given = {name: [value for key, value in pairs if key == name] for name in names}
    if not given[signature_name]:
        return None
    for name, values in given.items():
        if len(values) > 1 or (not values and name != TOKEN_PARAMETER):
            raise AuthenticationError(f"The {name} parameter is {'repeated' if values else 'missing'}", "malformed")
    found = {name: unquote(values[0]) for name, values in given.items() if values}
    algorithm, credential, date, expires, signed_headers, signature = (found[name] for name in profile._parameters)
    fields, moment = _fields(profile, algorithm, credential, signed_headers, signature), _times.parse(date)
    if not fields or moment is None or not _EXPIRES.fullmatch(expires):
        raise _malformed("the parameters of the presigned URL")

    unsigned = {signature_name}
    if isinstance(profile, AwsProfile) and not profile.sign_session_token:
        unsigned.add(TOKEN_PARAMETER)
    pieces = zip(filter(None, query.split("&")), pairs, strict=True)
    signed_query = "&".join(piece for piece, (name, _) in pieces if name not in unsigned)
    return Claim(profile, *fields, moment, int(expires), found.get(TOKEN_PARAMETER), signed_query)


def _fields(
    profile: Profile, algorithm: str, credential: str, signed_headers: str, signature: str
) -> tuple[str, str, str, str, tuple[str, ...], str] | None:
    """Parse the fields that an auth header and a presigned URL share, or return None if one is malformed.

    The result is the fields of a `Claim` from `algorithm` to `signature`.
    """
    is_short = len(algorithm) + len(credential) + len(signed_headers) <= _LONGEST_CACHED
    parse = _lasting_fields if is_short else _lasting_fields.__wrapped__
    fields = parse(profile.prefix, algorithm, credential, signed_headers)
    return (*fields, signature) if fields and _SIGNATURE.fullmatch(signature) else None


@lru_cache(maxsize=64)  # One caller sends the same ones all day. None of them is a secret.
def _lasting_fields(
    expected: str, algorithm: str, credential: str, signed_headers: str
) -> tuple[str, str, str, str, tuple[str, ...]] | None:
    prefix, _, algorithm = algorithm.rpartition("-HMAC-")
    parts, names = _CREDENTIAL.fullmatch(credential), signed_headers.lower().split(";")
    if prefix != expected or not (parts and _NAMES.fullmatch(signed_headers)):
        return None
    return algorithm, parts[1], parts[2], parts[3], tuple(sorted(set(names)))
