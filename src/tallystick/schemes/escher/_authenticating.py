"""Verifying a signed request or a presigned URL.

Verification has two phases, so that middleware can refuse a request before it looks up a key or reads the body.
Constructing a `Check` runs every check that needs neither, and `Check.finish` verifies the signature. For an
aws-chunked body, `Check.begin_chunks` takes the place of `finish`.
"""

import hmac
import inspect
import io
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from datetime import datetime
from typing import IO, Any, TypeAlias

from tallystick.errors import InputError
from tallystick.schemes.escher import _times
from tallystick.schemes.escher._canonical import canonical_headers, compute, presigned_payload, presigns_any_body
from tallystick.schemes.escher._chunks import (
    LENGTH_HEADER,
    SIGNED_CHUNKS,
    TRAILER_HEADER,
    UNSIGNED_CHUNKS,
    Chain,
    ChunkedBody,
)
from tallystick.schemes.escher._claims import date_name, find_claim, missing
from tallystick.schemes.escher._credentials import derive_key
from tallystick.schemes.escher._errors import AuthenticationError, EscherError
from tallystick.schemes.escher._profiles import (
    PAYLOAD_HEADER,
    TOKEN_HEADER,
    UNSIGNED_PAYLOAD,
    AwsProfile,
    EscherProfile,
    Profile,
    S3Profile,
    require_profile,
)
from tallystick.schemes.escher._request import (
    HASHES,
    Body,
    Headers,
    Request,
    by_name,
    hash_body,
    header_names,
    read_body,
    request_line,
    with_host,
)
from tallystick.schemes.escher._urls import Url

Secret: TypeAlias = str | bytes | None
Derive: TypeAlias = Callable[[str | bytes, str, str, str], hmac.HMAC]
Keys: TypeAlias = Mapping[str, str | bytes] | Callable[[str], Secret]
"""A verifier's secrets: a mapping from key id to secret, or a function from a key id to its secret or None."""


@dataclass(frozen=True, kw_only=True)
class Authenticated:
    """The result of a successful check: who signed the request, and what the signature covers.

    - `key_id` and `profile`: the signer's key, and the profile under which the request was verified.
    - `signed_headers`: the names of the signed headers, in lower case and sorted. Any other header may have been
      changed in transit.
    - `signed_at` and `valid_until`: the request's date, and the last second at which it is accepted, including the
      clock skew. Both are in UTC.
    - `presigned`: whether the signature was in the query instead of a header.
    - `body_signed`: false if the payload was unsigned, as it is by default in a presigned S3 URL. The checksum after
      unsigned chunks does not make it true: whoever can change the body can change that too.
    - `signature`: the signature in hex. To refuse replays, store it until `valid_until` has passed.
    - `session_token`: the AWS session token as it was sent, or None. The caller must check that it belongs to the key.
    - `canonical_request` and `string_to_sign`: the texts from which the signature was computed.
    """

    key_id: str
    profile: Profile
    signed_headers: tuple[str, ...]
    signed_at: datetime
    valid_until: datetime
    presigned: bool
    body_signed: bool
    signature: str = field(repr=False)
    session_token: str | None = field(repr=False)
    canonical_request: str = field(repr=False)
    string_to_sign: str = field(repr=False)


def authenticate(
    request: Request,
    keys: Keys,
    profiles: Profile | Sequence[Profile],
    *,
    require_signed: Iterable[str] = (),
    now: datetime | None = None,
    body_to: IO[bytes] | None = None,
) -> Authenticated:
    """Verify a request that is signed in a header or presigned, and return who signed it and what is covered.

    `request` must have the target, headers and body as they were received. `keys` is a mapping from key id to secret,
    or a function that returns a key id's secret or None. `profiles` is one profile or several, among which the
    request's names and scope select. `require_signed` names headers that must be present and signed, in addition to
    those that the profile demands. `now` replaces the clock, and must have a time zone.

    `body_to` is a binary file to which the body is written once every check has passed. An aws-chunked body is accepted
    only with it and is written decoded, because `request.body` then is not the data that the client meant to send.

    A request is accepted from `clock_skew` seconds before its date until `clock_skew` seconds after it, or after its
    expiry if it is presigned. Replays within that time are not detected. Host is signed but is not compared with the
    server's own name, so give each service its own scope.

    Raise `AuthenticationError` if the request is not validly signed, and `EscherError` if the request or another
    argument is unusable. Raise a plain `InputError` if `keys` returns something other than text, bytes or None.
    """
    look_up = as_lookup(keys)
    if body_to is not None and (isinstance(body_to, io.TextIOBase) or not hasattr(body_to, "write")):
        raise EscherError("body_to must be a file opened with 'wb'")
    check = Check(request, as_profiles(profiles), as_required(require_signed), now)
    secret = require_secret(look_up(check.claim.key_id))
    if body_to is None:
        return check.finish(secret, request.body)
    if not check.is_chunked():
        result = check.finish(secret, request.body)
        read_body(request.body, body_to.write)
        return result
    result, chunked = check.begin_chunks(secret, None)
    with closing(chunked):
        read_body(request.body, chunked.feed)
        read_body(chunked.finish(), body_to.write)
    return result


def authenticate_url(
    url: str,
    keys: Keys,
    profile: Profile,
    *,
    method: str = "GET",
    headers: Headers = (),
    body: Body = b"",
    require_signed: Iterable[str] = (),
    now: datetime | None = None,
) -> Authenticated:
    """Verify a presigned URL that includes its scheme and host, and return who signed it and what is covered.

    `method`, `headers` and `body` are those of the request that uses the URL. Host is taken from the URL unless
    `headers` has it. See `authenticate` for the other arguments and the errors.
    """
    require_profile(profile)
    parts = Url.parse(url)
    host = parts.host(keep_default_port=isinstance(profile, EscherProfile))
    request = Request(method, parts.path + parts.query, with_host(headers, host), body)
    return authenticate(request, keys, profile, require_signed=require_signed, now=now)


def as_profiles(given: Profile | Sequence[Profile]) -> tuple[Profile, ...]:
    """Return one profile or a sequence of them as a checked tuple that is not empty."""
    profiles = tuple(given) if isinstance(given, Sequence) else (given,)
    if not profiles:
        raise EscherError("At least one profile is needed")
    for profile in profiles:
        require_profile(profile)
    return profiles


def as_required(names: Iterable[str]) -> frozenset[str]:
    """Return the names in `require_signed` in lower case. The conformance suite dictates the error's wording."""
    return header_names(names, "The mandatorySignedHeaders parameter must be undefined or array of strings")


def as_lookup(keys: Mapping[str, Any] | Callable[[str], Any]) -> Callable[[str], Any]:
    """Return `keys` as a function from a key id to its secret or None."""
    if isinstance(keys, Mapping):
        return keys.get
    if not callable(keys):
        raise EscherError(f"keys must be a mapping or a function, not {type(keys).__name__}")
    return keys


def require_secret(secret: object) -> str | bytes:
    """Return the secret that a key lookup gave, or raise `AuthenticationError` if it gave None or an empty one."""
    if secret is not None and not isinstance(secret, (str, bytes)):
        if inspect.iscoroutine(secret):
            secret.close()
        # This is the server's mistake, so it is not an EscherError, which middleware would blame on the client.
        raise InputError(f"The key lookup must give text, bytes or None, not {type(secret).__name__}")
    if not secret:
        raise AuthenticationError("Invalid Escher key", "unknown_key")
    return secret


class Check:
    """A verification in progress, of a request that has passed every check that needs neither secret nor body.

    The constructor runs those checks, in the order that the conformance suite expects. The request is not authenticated
    until `finish` returns.
    """

    def __init__(
        self, request: Request, profiles: Sequence[Profile], required: frozenset[str], now: datetime | None
    ) -> None:
        any_method = any(profile._methods is None for profile in profiles)
        self.method, self.path, query = request_line(request, None if any_method else profiles[0]._methods)
        self.headers = by_name(request.headers)
        self.claim = claim = find_claim(profiles, self.method, query, self.headers)
        self.profile = profile = claim.profile
        if profile._methods is not None and self.method not in profile._methods:
            raise EscherError("The request method is invalid", "invalid_method")
        if isinstance(profile, AwsProfile) and claim.algorithm != "SHA256":
            raise AuthenticationError("Only the SHA256 hash algorithm is allowed", "wrong_algorithm")
        if claim.algorithm not in HASHES:
            raise AuthenticationError("Only SHA256 and SHA512 hash algorithms are allowed", "wrong_algorithm")
        self._check_headers(required)
        if claim.scope != profile._scope:
            raise AuthenticationError("The credential scope is invalid", "wrong_scope")
        self._check_time(_times.seconds(now))

    def finish(self, secret: str | bytes, body: Body | None, derive: Derive = derive_key) -> Authenticated:
        """Verify the body and the signature. `derive` lets the caller supply a caching version of `derive_key`."""
        claim, profile = self.claim, self.profile
        payload = self._payload(body)
        key = derive(secret, profile.prefix, f"{claim.day}/{claim.scope}", claim.algorithm)
        try:
            return self._match(key, payload)
        except AuthenticationError:
            # A verifier that allows unsigned payloads also takes a URL that covers its body. The two look alike.
            is_open = claim.expires is not None and PAYLOAD_HEADER not in claim.signed_headers
            if is_open and payload == UNSIGNED_PAYLOAD and not isinstance(profile, S3Profile):
                with suppress(AuthenticationError):
                    return self._match(key, hash_body(body, "SHA256"))
            raise

    def is_chunked(self) -> bool:
        """Return whether the request announces an aws-chunked body of a kind that the profile accepts."""
        profile = self.profile
        if not isinstance(profile, AwsProfile) or self.claim.expires is not None:
            return False
        declared = ",".join(self.headers.get(PAYLOAD_HEADER, ()))
        if declared in SIGNED_CHUNKS:
            return profile.unsigned_payload or isinstance(profile, S3Profile)
        return declared == UNSIGNED_CHUNKS and profile.unsigned_payload

    def begin_chunks(
        self, secret: str | bytes, limit: int | None, derive: Derive = derive_key
    ) -> tuple[Authenticated, ChunkedBody]:
        """Verify the signature of a request that `is_chunked`, and return the result and a decoder for the body.

        The result holds only once the decoder's `finish` has returned. `limit` is the largest decoded size, or None.
        """
        claim, [payload] = self.claim, self.headers[PAYLOAD_HEADER]
        self._check_headers(frozenset(self.headers.keys() & {LENGTH_HEADER, TRAILER_HEADER}))
        scope = f"{claim.day}/{claim.scope}"
        key = derive(secret, self.profile.prefix, scope, claim.algorithm)
        result = self._match(key, payload)
        chain = Chain(key, _times.compact(claim.moment), scope, claim.signature) if result.body_signed else None
        return result, ChunkedBody(self.headers, chain, limit)

    def _match(self, key: hmac.HMAC, payload: str) -> Authenticated:
        """Verify the signature, with `payload` as the canonical request's last line."""
        claim, profile = self.claim, self.profile
        stamp, scope = _times.compact(claim.moment), f"{claim.day}/{claim.scope}"
        header_lines = canonical_headers(profile, self.headers, claim.signed_headers)
        tried = []
        for path, query in self._readings():
            canonical = f"{self.method}\n{path}\n{query}\n{header_lines}\n{payload}"
            string_to_sign, signature = compute(canonical, key, profile.prefix, claim.algorithm, stamp, scope)
            if hmac.compare_digest(signature, claim.signature):
                return Authenticated(
                    key_id=claim.key_id,
                    profile=profile,
                    signed_headers=claim.signed_headers,
                    signed_at=_times.as_datetime(claim.moment),
                    valid_until=_times.as_datetime(self._last_second()),
                    presigned=claim.expires is not None,
                    body_signed=payload not in (UNSIGNED_PAYLOAD, UNSIGNED_CHUNKS),
                    signature=claim.signature,
                    session_token=claim.session_token,
                    canonical_request=canonical,
                    string_to_sign=string_to_sign,
                )
            tried.append((canonical, string_to_sign))
        raise AuthenticationError("The signatures do not match", "mismatch", *tried[0])

    def _check_headers(self, required: frozenset[str]) -> None:
        """Check that every mandatory header is signed, and that every signed header is present."""
        claim, profile = self.claim, self.profile
        mandatory = ["host", *([date_name(profile, self.headers)] if claim.expires is None else []), *sorted(required)]
        if isinstance(profile, AwsProfile):
            if profile.payload_header and claim.expires is None:
                mandatory.append(PAYLOAD_HEADER)
            if isinstance(profile, S3Profile):
                mandatory += [name for name in self.headers if name.startswith("x-amz-") and name != TOKEN_HEADER]
            if profile.sign_session_token and TOKEN_HEADER in self.headers:
                mandatory.append(TOKEN_HEADER)
        signed = set(claim.signed_headers)
        for name in mandatory:
            if name not in signed:
                raise AuthenticationError(f"The {name[:80]} header is not signed", "unsigned_header")
        for name in claim.signed_headers:
            if name not in self.headers:
                raise missing(name[:80])

    def _check_time(self, now: int) -> None:
        claim, profile = self.claim, self.profile
        if claim.day != _times.compact(claim.moment)[:8]:
            raise AuthenticationError("The credential date does not match with the request date", "wrong_day")
        if (claim.expires or 0) > profile.max_expires:
            raise AuthenticationError(f"The URL is valid for more than {profile.max_expires:,} seconds", "long_expiry")
        if not claim.moment - profile.clock_skew <= now <= self._last_second():
            raise AuthenticationError("The request date is not within the accepted time range", "out_of_time")

    def _last_second(self) -> int:
        """Return the last Unix second at which the request is accepted."""
        return self.claim.moment + (self.claim.expires or 0) + self.profile.clock_skew

    def _payload(self, body: Body | None) -> str:
        """Return the canonical request's last line, which stands for the body. Refuse a body that it cannot cover."""
        claim, profile = self.claim, self.profile
        presigned = claim.expires is not None
        if isinstance(profile, AwsProfile) and PAYLOAD_HEADER in (claim.signed_headers if presigned else self.headers):
            return self._declared_payload(body, presigns_any_body(profile) if presigned else profile.unsigned_payload)
        if not presigned:
            return hash_body(body, claim.algorithm)
        if isinstance(profile, EscherProfile) and hash_body(body, "SHA256") != hash_body(b"", "SHA256"):
            raise AuthenticationError("A presigned URL does not cover a body", "unsigned_body")
        return presigned_payload(profile, body, claim.algorithm)

    def _declared_payload(self, body: Body | None, may_be_unsigned: bool) -> str:
        """Return x-amz-content-sha256, after checking that it matches the body or is an allowed UNSIGNED-PAYLOAD."""
        declared = ",".join(self.headers[PAYLOAD_HEADER])
        if declared == UNSIGNED_PAYLOAD and may_be_unsigned:
            return declared
        if declared.startswith("STREAMING-") and self.is_chunked():
            raise AuthenticationError("An aws-chunked body is accepted only with body_to", "unsigned_body")
        if declared.startswith((UNSIGNED_PAYLOAD, "STREAMING-")):
            raise AuthenticationError("The body must be signed, and as a whole", "unsigned_body")
        if declared != hash_body(body, "SHA256"):
            raise AuthenticationError(f"The body does not match the {PAYLOAD_HEADER} header", "body_mismatch")
        return declared

    def _readings(self) -> Iterator[tuple[str, str]]:
        """Yield each canonical path and query that the client may have signed, the standard pair first."""
        profile, query = self.profile, self.claim.signed_query
        standard = profile._canonical_path(self.path), query and profile._canonical_query(profile._QUERY.encode(query))
        yield standard
        if isinstance(profile, AwsProfile) and profile.accept_as_sent:
            yield from (reading for reading in profile._readings_as_sent(self.path, query) if reading != standard)
