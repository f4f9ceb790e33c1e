"""Signing a request with an auth header, and choosing which of its headers the signature covers."""

import re
from collections.abc import Iterable
from datetime import datetime
from functools import lru_cache

import msgspec

from tallystick.schemes.escher import _times
from tallystick.schemes.escher._canonical import canonical_request, checked_names, compute
from tallystick.schemes.escher._credentials import Credentials
from tallystick.schemes.escher._errors import EscherError
from tallystick.schemes.escher._profiles import (
    PAYLOAD_HEADER,
    TOKEN_HEADER,
    TOKEN_PARAMETER,
    UNSIGNED_PAYLOAD,
    AwsProfile,
    Profile,
    require_profile,
)
from tallystick.schemes.escher._request import (
    Body,
    Request,
    by_name,
    hash_body,
    header_names,
    pairs,
    request_line,
)

# Proxies, gateways and tracers add, change or drop these headers in transit, so they are not signed by default.
_VOLATILE = re.compile(
    "accept-encoding|authorization|connection|cookie|expect|forwarded|keep-alive|proxy-.*|te|trailer|transfer-encoding"
    "|upgrade|user-agent|via|x-forwarded-.*|b3|baggage|sentry-trace|traceparent|tracestate|x-amzn-trace-id|x-b3-.*"
    "|x-cloud-trace-context|x-datadog-.*|x-request-id"
)
# Other Escher libraries cannot parse an auth header that lists a name with any other character.
_PORTABLE = re.compile("[a-z-]+")
SIGN_HEADERS_COMPLAINT = "sign_headers must be a list of header names"


class Signed(msgspec.Struct, frozen=True):
    """The result of `sign`.

    - `request`: the request to send, with all of its headers. Its target may be encoded differently from the
      original's.
    - `headers`: only the headers that signing added or replaced.
    - `signed_headers`: the names of the headers that the signature covers, in lower case and sorted.
    - `signature`: the signature in hex.
    - `canonical_request` and `string_to_sign`: the texts from which it was computed. After a mismatch, compare them
      with the verifier's.
    """

    request: Request
    headers: dict[str, str]
    signed_headers: tuple[str, ...]
    signature: str
    canonical_request: str
    string_to_sign: str

    def __repr__(self) -> str:
        return f"<Signed {self.request!r}>"

    # msgspec's own __rich_repr__ would show every field.
    __rich_repr__ = None  # type: ignore[assignment]


def sign(
    request: Request,
    credentials: Credentials,
    profile: Profile,
    *,
    sign_headers: Iterable[str] | None = None,
    now: datetime | None = None,
) -> Signed:
    """Sign a request, and return a `Signed` whose `request` is the one to send. The original is not modified.

    The signature covers the method, path, query, Host, the date header and the body, unless an AWS profile leaves the
    payload unsigned. Under AWS's rules it also covers the `x-amz-*` headers. `sign_headers` names the other headers to
    sign; one that the request lacks is ignored. By default all are signed except those that tend to change in transit:
    hop-by-hop, proxy and tracing headers, Accept-Encoding, Authorization, Cookie and User-Agent. Escher's default also
    omits names with anything but letters and hyphens, which its other libraries cannot parse.

    If the request has the profile's date header, that sets the time. Otherwise the header is added, from `now` (which
    must have a time zone) or the clock. Under AWS's rules, an `x-amz-content-sha256` header is trusted as the body's
    hash. If the request already has an auth header, its signature, date and body hash are all replaced, so a request
    can be signed again for a retry.

    Raise `EscherError` if the request has no Host header, or if it or another argument is unusable.
    """
    require_signer(credentials, profile)
    method, path, query = request_line(request, profile._methods)
    headers = by_name(request.headers)
    if "host" not in headers:
        raise EscherError("The host header is missing", "missing_header")
    stale = set()
    if profile._auth in headers:
        stale = {name for name in signature_headers(profile, headers) if headers.pop(name, None)}

    added: dict[str, str] = {}
    stamp = _date(profile, headers, added, now)
    algorithm = profile._hash
    if isinstance(profile, AwsProfile):
        if credentials.session_token and headers.pop(TOKEN_HEADER, None):
            stale.add(TOKEN_HEADER)
        payload = _add_aws_headers(request.body, credentials, profile, headers, added)
    else:
        payload = hash_body(request.body, algorithm)

    names = _names_to_sign(profile, headers, sign_headers)
    encoded = profile._QUERY.encode(query)
    canonical = canonical_request(profile, method, path, encoded, headers, names, payload)
    scope = f"{stamp[:8]}/{profile._scope}"
    key = credentials._daily_key(profile.prefix, scope, algorithm)
    string_to_sign, signature = compute(canonical, key, profile.prefix, algorithm, stamp, scope)
    added[profile.auth_header] = (
        f"{profile.prefix}-HMAC-{algorithm} Credential={credentials.key_id}/{scope}, "
        f"SignedHeaders={';'.join(names)}, Signature={signature}"
    )
    kept = pairs(request.headers)
    if stale:
        kept = [pair for pair in kept if pair[0].lower() not in stale]
    outgoing = Request(method, profile._target_to_send(path, query, encoded), (*kept, *added.items()), request.body)
    return Signed(outgoing, added, tuple(names), signature, canonical, string_to_sign)


def require_signer(credentials: Credentials, profile: Profile) -> None:
    """Check that the credentials and the profile have the right types and can be used together."""
    require_profile(profile)
    if not isinstance(credentials, Credentials):
        raise EscherError(f"Expected Credentials, not {type(credentials).__name__}")
    if credentials.session_token and not isinstance(profile, AwsProfile):
        raise EscherError("Escher has no session tokens")


def signature_headers(profile: Profile, headers: dict[str, list[str]]) -> list[str]:
    """Return the lower-case names of the headers that belong to one signature, and must be removed along with it."""
    names = [profile._auth, profile._date]
    if isinstance(profile, AwsProfile) and headers.get(PAYLOAD_HEADER) != [UNSIGNED_PAYLOAD]:
        names.append(PAYLOAD_HEADER)
    return names


def _date(profile: Profile, headers: dict[str, list[str]], added: dict[str, str], now: datetime | None) -> str:
    """Return the time of signing in compact form. If there is no date header, add one to `headers` and `added`."""
    if profile._date in headers:
        moment = _times.parse(",".join(headers[profile._date]))
        if moment is None:
            raise EscherError(f"The {profile._date} header is not a time like 20240305T102030Z", "invalid_header")
        return _times.compact(moment)
    moment = _times.seconds(now)
    stamp = _times.compact(moment)
    added[profile.date_header] = text = _times.http_date(moment) if profile._date == "date" else stamp
    headers[profile._date] = [text]
    return stamp


def _add_aws_headers(
    body: Body | None,
    credentials: Credentials,
    profile: AwsProfile,
    headers: dict[str, list[str]],
    added: dict[str, str],
) -> str:
    """Add the session token and the payload header where they apply, and return the canonical request's last line."""
    if credentials.session_token:
        added[TOKEN_PARAMETER] = credentials.session_token
        if profile.sign_session_token:
            headers[TOKEN_HEADER] = [credentials.session_token]
    if PAYLOAD_HEADER in headers:
        return ",".join(headers[PAYLOAD_HEADER])
    payload = UNSIGNED_PAYLOAD if profile.unsigned_payload else hash_body(body, "SHA256")
    if profile.payload_header or profile.unsigned_payload:
        added["X-Amz-Content-SHA256"] = payload
        headers[PAYLOAD_HEADER] = [payload]
    return payload


def _names_to_sign(profile: Profile, headers: dict[str, list[str]], wanted: Iterable[str] | None) -> list[str]:
    chosen = None if wanted is None else header_names(wanted, SIGN_HEADERS_COMPLAINT)
    return _choose(tuple(headers), chosen, profile._date, isinstance(profile, AwsProfile))


@lru_cache(maxsize=256)  # A client sends the same few sets of names over and over.
def _choose(present: tuple[str, ...], chosen: frozenset[str] | None, date: str, is_aws: bool) -> list[str]:
    """Return the sorted names to sign among those `present`. The list is cached, so callers must not modify it."""

    def is_signed(name: str) -> bool:
        if name in ("host", date) or (is_aws and name.startswith("x-amz-")):
            return True
        if chosen is not None:
            return name in chosen
        return not _VOLATILE.fullmatch(name) and (is_aws or bool(_PORTABLE.fullmatch(name)))

    return checked_names(sorted(filter(is_signed, present)))
