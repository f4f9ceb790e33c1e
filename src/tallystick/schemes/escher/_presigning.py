"""Presigning a URL: putting the signature and an expiry in its query, so that it can be used without the secret."""

from datetime import datetime

import msgspec

from tallystick.schemes.escher import _times
from tallystick.schemes.escher._canonical import (
    canonical_request,
    checked_names,
    compute,
    presigned_payload,
    presigns_any_body,
)
from tallystick.schemes.escher._credentials import Credentials
from tallystick.schemes.escher._errors import EscherError
from tallystick.schemes.escher._profiles import (
    PAYLOAD_HEADER,
    TOKEN_PARAMETER,
    AwsProfile,
    EscherProfile,
    Profile,
    require_seconds,
)
from tallystick.schemes.escher._request import (
    Body,
    Headers,
    Request,
    by_name,
    request_line,
    with_host,
)
from tallystick.schemes.escher._signing import require_signer
from tallystick.schemes.escher._urls import Url, encode_for_any_client, encode_value, query_pairs


class Presigned(msgspec.Struct, frozen=True):
    """The result of `presign`.

    `url` is the URL to hand out. Anyone who has it can use it until it expires, so the repr shows no field. `signature`
    is the signature in hex, and `canonical_request` and `string_to_sign` are the texts that it was computed from.
    """

    url: str
    signature: str
    canonical_request: str
    string_to_sign: str

    def __repr__(self) -> str:
        return "<Presigned>"

    # msgspec's own __rich_repr__ would show every field.
    __rich_repr__ = None  # type: ignore[assignment]


def presign(
    url: str | Request,
    credentials: Credentials,
    profile: Profile,
    *,
    expires: int | None = None,
    method: str = "GET",
    headers: Headers = (),
    body: Body = b"",
    now: datetime | None = None,
) -> Presigned:
    """Sign a URL so that anyone can use it for `expires` seconds, and return it as a `Presigned`.

    `url` is an absolute http or https URL. The path is normalised as the profile requires and spelled so that no client
    encodes it again. A fragment is kept but not signed. `url` may instead be a `Request` with a Host header, which
    supplies the method, headers and body; the result then has only a path and query.

    `expires` ranges from 1 to the profile's `max_expires`. It defaults to a day for Escher and an hour for AWS and S3,
    within that limit. `now` replaces the clock, and must have a time zone.

    The URL's user must send the same `method`, and all of `headers`. What can be signed depends on the profile:

    - Escher signs only GET, with no body and no header but Host. It signs an explicit default port such as `:443`,
      which clients omit from Host, so leave such a port out of the URL.
    - AWS signs any method and headers, and `body`, which the user must then send too.
    - S3, and AWS with `unsigned_payload`, sign any method and headers but take no `body`: the URL's user may send any.
      To allow only one body, put its SHA-256 in hex among the headers as `x-amz-content-sha256`.

    Raise `EscherError` if an argument is unusable, or if the URL already has one of the parameters that signing adds.
    """
    require_signer(credentials, profile)
    expires = min(profile._DEFAULT_EXPIRES, profile.max_expires) if expires is None else expires
    require_seconds("expires", expires, 1, profile.max_expires)
    if isinstance(url, Request):
        if method != "GET" or headers or body:
            raise EscherError("A Request brings its own method, headers and body")
        return _presign_target(url, credentials, profile, expires, now)
    parts, keep_port = Url.parse(url), isinstance(profile, EscherProfile)
    headers = with_host(headers, parts.host(keep_default_port=keep_port))
    target = encode_for_any_client(parts.path) + parts.query
    link = _presign_target(Request(method, target, headers, body), credentials, profile, expires, now)
    return msgspec.structs.replace(link, url=parts.with_target(link.url, keep_default_port=keep_port))


def _presign_target(
    request: Request, credentials: Credentials, profile: Profile, expires: int, now: datetime | None
) -> Presigned:
    """Presign a request, and return a result whose `url` is only a path and query."""
    method, path, query = request_line(request, profile._methods)
    found, body = by_name(request.headers), request.body
    if "host" not in found:
        raise EscherError("The host header is missing", "missing_header")
    if isinstance(profile, EscherProfile) and (method != "GET" or len(found) > 1 or body):
        raise EscherError("Escher presigns only GET, with no body and no header but Host")
    if presigns_any_body(profile) and body:
        raise EscherError(f"With S3 or unsigned_payload, a URL covers a body only through {PAYLOAD_HEADER}")
    for name, _ in query_pairs(profile._QUERY.encode(query)):
        if name in profile._parameters or (credentials.session_token and name == TOKEN_PARAMETER):
            raise EscherError(f"The URL already has the parameter {name}", "invalid_url")

    names = checked_names(sorted(found))
    stamp, algorithm = _times.compact(_times.seconds(now)), profile._hash
    scope = f"{stamp[:8]}/{profile._scope}"
    values = (f"{profile.prefix}-HMAC-{algorithm}", f"{credentials.key_id}/{scope}", stamp, expires, ";".join(names))
    pieces = [query] if query else []
    pieces += [f"{name}={encode_value(str(value))}" for name, value in zip(profile._parameters, values, strict=False)]
    afterwards: list[str] = []
    if isinstance(profile, AwsProfile) and credentials.session_token:
        token = f"{TOKEN_PARAMETER}={encode_value(credentials.session_token)}"
        (pieces if profile.sign_session_token else afterwards).append(token)

    if isinstance(profile, AwsProfile) and PAYLOAD_HEADER in found:
        payload = ",".join(found[PAYLOAD_HEADER])
    else:
        payload = presigned_payload(profile, body, algorithm)
    encoded = profile._QUERY.encode("&".join(pieces))
    canonical = canonical_request(profile, method, path, encoded, found, names, payload)
    key = credentials._daily_key(profile.prefix, scope, algorithm)
    string_to_sign, signature = compute(canonical, key, profile.prefix, algorithm, stamp, scope)
    query = "&".join([*pieces, *afterwards, f"{profile._parameters[-1]}={signature}"])
    target = profile._target_to_send(profile._tidy(path), query, profile._QUERY.encode(query))
    return Presigned(target, signature, canonical, string_to_sign)
