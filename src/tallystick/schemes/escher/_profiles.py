"""Profiles: the names and rules that a signer and a verifier must share, for Escher, AWS and S3."""

import re
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import ClassVar, Literal

from tallystick.errors import quoted
from tallystick.schemes.escher._errors import EscherError
from tallystick.schemes.escher._request import HASHES, TOKEN
from tallystick.schemes.escher._urls import Encoder, encode_invisible, query_pairs, tidy

UNSIGNED_PAYLOAD = "UNSIGNED-PAYLOAD"
PAYLOAD_HEADER = "x-amz-content-sha256"
TOKEN_HEADER = "x-amz-security-token"
TOKEN_PARAMETER = "X-Amz-Security-Token"
MAX_SECONDS = 9_999_999_999

# A key id, or one part of a scope, is visible ASCII with inner spaces. It has no comma or slash, because those delimit
# it in the auth header.
CREDENTIAL_PART = re.compile(r"(?! )[ -+\-.0-~]{1,256}(?<! )")
_NAME = re.compile(r"[A-Za-z0-9_.-]+")
_BLANKS = re.compile(r"[ \t]+")
_AWS_PATH = Encoder("/").encode
_S3_PATH = Encoder(delimiters="/", escapes="respell").encode
# The methods in IANA's registry. Escher's conformance suite requires that a made-up method is refused.
_REGISTERED_METHODS = frozenset(
    "ACL BASELINE-CONTROL BIND CHECKIN CHECKOUT CONNECT COPY DELETE GET HEAD LABEL LINK LOCK MERGE MKACTIVITY "  # noqa: SIM905
    "MKCALENDAR MKCOL MKREDIRECTREF MKWORKSPACE MOVE OPTIONS ORDERPATCH PATCH POST PRI PROPFIND PROPPATCH PUT QUERY "
    "REBIND REPORT SEARCH TRACE UNBIND UNCHECKOUT UNLINK UNLOCK UPDATE UPDATEREDIRECTREF VERSION-CONTROL".split()
)


# Profile does not extend ABC, because that makes `isinstance` slow and signing calls it several times.
@dataclass(frozen=True, kw_only=True)
class Profile:
    """The base of `EscherProfile`, `AwsProfile` and `S3Profile`: the settings that a signer and a verifier share.

    Use it as a type only: it cannot be instantiated, and is not meant to be extended. Profiles are immutable, and their
    constructors raise `EscherError` for a bad setting. Every profile takes these keyword arguments:

    - `prefix`: the start of the algorithm's name, as in `ESR-HMAC-SHA256`. It also enters the derived key.
    - `vendor`: the middle of a presigned URL's parameter names, as in `X-Escher-Signature`.
    - `auth_header` and `date_header`: the headers that carry the signature and the time of signing.
    - `clock_skew`: the number of seconds by which a verifier widens a request's time window at each end.
    - `max_expires`: the longest lifetime, in seconds, of a presigned URL that is made or accepted.
    """

    prefix: str
    vendor: str
    auth_header: str
    date_header: str
    clock_skew: int = 300
    max_expires: int = MAX_SECONDS

    # Each subclass sets these: the name of a presigned URL's credential parameter, the default expiry in seconds, and
    # the query's encoder.
    _CREDENTIAL_PARAMETER: ClassVar[str]
    _DEFAULT_EXPIRES: ClassVar[int]
    _QUERY: ClassVar[Encoder]

    def __post_init__(self) -> None:
        if type(self) is Profile:
            raise EscherError("Choose an EscherProfile, AwsProfile or S3Profile")
        for name, pattern in (("prefix", _NAME), ("vendor", _NAME), ("auth_header", TOKEN), ("date_header", TOKEN)):
            value = getattr(self, name)
            if not (isinstance(value, str) and pattern.fullmatch(value)):
                raise EscherError(f"{name} must be a name of letters, digits and hyphens, not {quoted(value)}")
        if len({self._auth, self._date, "host"}) < 3:
            raise EscherError("auth_header and date_header must differ from each other and from Host")
        for name in ("clock_skew", "max_expires"):
            require_seconds(name, getattr(self, name), 0, MAX_SECONDS)
        if not (isinstance(self._scope, str) and all(map(CREDENTIAL_PART.fullmatch, self._scope.split("/")))):
            raise EscherError(f"The scope must be ASCII names between slashes, without commas: {quoted(self._scope)}")

    @cached_property
    def _auth(self) -> str:
        return self.auth_header.lower()

    @cached_property
    def _date(self) -> str:
        return self.date_header.lower()

    @cached_property
    def _methods(self) -> frozenset[str] | None:
        """The allowed methods, or None if any token is one."""
        return None

    @cached_property
    def _parameters(self) -> tuple[str, ...]:
        """The names of a presigned URL's parameters, in the order in which they are written. The signature is last."""
        names = ("Algorithm", self._CREDENTIAL_PARAMETER, "Date", "Expires", "SignedHeaders", "Signature")
        return tuple(f"X-{self.vendor}-{name}" for name in names)

    @property
    @abstractmethod
    def _scope(self) -> str:
        """The credential scope, without the day in front."""

    @property
    @abstractmethod
    def _hash(self) -> str:
        """The name of the hash to sign with."""

    @abstractmethod
    def _tidy(self, path: str) -> str:
        """Return the path with `.`, `..` and `//` resolved, or unchanged if this profile keeps them."""

    @abstractmethod
    def _canonical_path(self, path: str) -> str:
        """Return the canonical request's line for a path as it is sent."""

    @abstractmethod
    def _canonical_query(self, encoded: str) -> str:
        """Return the canonical request's line for a query that `_QUERY` has encoded."""

    @abstractmethod
    def _canonical_value(self, value: str) -> str:
        """Return a trimmed header value with its runs of blanks collapsed, as far as this profile collapses them."""

    @abstractmethod
    def _target_to_send(self, path: str, query: str, encoded: str) -> str:
        """Return the target to send. `query` is the query as it was given, and `encoded` is its `_QUERY` encoding."""


@dataclass(frozen=True)
class EscherProfile(Profile):
    """The profile for Escher's rules.

    `scope` identifies the service, as names between slashes such as `eu/shop/escher_request`. `hash` is the hash to
    sign with; a verifier accepts both SHA256 and SHA512, whichever the request names. A method must be in IANA's
    registry, as GET, PROPFIND and QUERY are, unless `any_method` allows every token, such as PURGE.

    See `Profile` for the other settings. Giving them AWS's names does not select AWS's rules: `AwsProfile` does.
    """

    scope: str
    _: KW_ONLY
    hash: Literal["SHA256", "SHA512"] = "SHA256"
    any_method: bool = False
    prefix: str = "ESR"
    vendor: str = "Escher"
    auth_header: str = "X-Escher-Auth"
    date_header: str = "X-Escher-Date"

    _CREDENTIAL_PARAMETER = "Credentials"
    _DEFAULT_EXPIRES = 86_400
    _QUERY = Encoder("!*", "&=", escapes="respell", plus="%20")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.hash not in tuple(HASHES):
            raise EscherError("Only SHA256 and SHA512 hash algorithms are allowed")

    @cached_property
    def _scope(self) -> str:
        return self.scope

    @cached_property
    def _hash(self) -> str:
        return self.hash

    @cached_property
    def _methods(self) -> frozenset[str] | None:
        return None if self.any_method else _REGISTERED_METHODS

    def _tidy(self, path: str) -> str:
        return tidy(path)

    def _canonical_path(self, path: str) -> str:
        return tidy(encode_invisible(path))

    def _canonical_query(self, encoded: str) -> str:
        return "&".join(sorted(map("=".join, query_pairs(encoded))))

    def _canonical_value(self, value: str) -> str:
        """Collapse each run of blanks that is outside double quotes."""
        parts = value.split('"')
        parts[::2] = [_BLANKS.sub(" ", unquoted) for unquoted in parts[::2]]
        return '"'.join(parts)

    def _target_to_send(self, path: str, query: str, encoded: str) -> str:
        path = encode_invisible(path)
        return f"{path}?{query}" if query else path


@dataclass(frozen=True)
class AwsProfile(Profile):
    """The profile for AWS Signature Version 4, as services other than S3 use it.

    `region` and `service` form the scope, such as `eu-west-1/sqs/aws4_request`. The service `s3` needs an `S3Profile`.
    The hash is always SHA-256, and SigV4a is not supported. In addition to the settings of `Profile`, there are these:

    - `tidy_path`: resolve `.`, `..` and `//` in the path before signing or verifying it.
    - `payload_header`: `sign` sends the body's hash as `x-amz-content-sha256`, and a verifier requires that header
      unless the request is presigned.
    - `unsigned_payload`: `sign` sends `UNSIGNED-PAYLOAD` in that header and does not read the body, `presign` makes a
      URL that takes any body, and a verifier allows both, as well as aws-chunked bodies. The body can then be changed
      in transit.
    - `sign_session_token`: if false, the session token is attached after signing, and a verifier allows it to be
      unsigned.
    - `accept_as_sent`: a verifier also accepts a path and query that were signed without being encoded or sorted, as
      curl 7.88 and botocore may do. A path that contains `%25` must still be signed in its canonical form.
    """

    region: str
    service: str
    _: KW_ONLY
    prefix: str = "AWS4"
    vendor: str = "Amz"
    auth_header: str = "Authorization"
    date_header: str = "X-Amz-Date"
    max_expires: int = 604_800
    tidy_path: bool = True
    payload_header: bool = False
    unsigned_payload: bool = False
    sign_session_token: bool = True
    accept_as_sent: bool = False

    _CREDENTIAL_PARAMETER = "Credential"
    _DEFAULT_EXPIRES = 3_600
    _QUERY = Encoder("", "&=", escapes="respell", plus="%20")

    def __post_init__(self) -> None:
        for name, value in (("region", self.region), ("service", self.service)):
            if not (isinstance(value, str) and CREDENTIAL_PART.fullmatch(value)):
                raise EscherError(f"{name} must be an ASCII name without slashes or commas, not {quoted(value)}")
        if self.service == "s3" and not isinstance(self, S3Profile):
            raise EscherError("S3 has rules of its own: use the S3 profile")
        super().__post_init__()

    @cached_property
    def _scope(self) -> str:
        return f"{self.region}/{self.service}/{self.prefix.lower()}_request"

    @property
    def _hash(self) -> str:
        return "SHA256"

    def _tidy(self, path: str) -> str:
        return tidy(path) if self.tidy_path else path

    def _canonical_path(self, path: str) -> str:
        return _AWS_PATH(self._tidy(path))

    def _canonical_query(self, encoded: str) -> str:
        return "&".join(map("=".join, sorted(query_pairs(encoded))))

    def _canonical_value(self, value: str) -> str:
        return _BLANKS.sub(" ", value)

    def _target_to_send(self, path: str, query: str, encoded: str) -> str:
        # Servers read a + in different ways, but agree on the canonical encoding.
        return f"{path}?{encoded}" if query else path

    def _readings_as_sent(self, path: str, query: str) -> Iterator[tuple[str, str]]:
        """Return each path and query that a client may have signed if it skipped the encoding or the sorting."""
        paths = [self._canonical_path(path)]
        # /a%2520b is also the canonical form of /a%20b, so a signature for /a%20b must not be accepted for /a%2520b.
        if "%25" not in path:
            paths.append(path)
        only_sorted = "&".join(map("=".join, sorted(piece.partition("=")[::2] for piece in query.split("&") if piece)))
        queries = [self._canonical_query(self._QUERY.encode(query)), only_sorted, query]
        return ((path, query) for path in dict.fromkeys(paths) for query in dict.fromkeys(queries))


@dataclass(frozen=True)
class S3Profile(AwsProfile):
    """The profile for AWS Signature Version 4 as S3 uses it. It takes the same settings as `AwsProfile`.

    The path is an object's key, so it is percent-encoded only once, and by default keeps `.`, `..` and `//`. By default
    a signed request carries its body's hash in `x-amz-content-sha256`, and a presigned URL does not cover the body. A
    verifier requires every `x-amz-*` header to be signed; `sign_session_token` decides for the token's header. It
    accepts an aws-chunked body whose chunks are signed, and with `unsigned_payload` also one whose chunks are not.
    """

    service: str = "s3"
    _: KW_ONLY
    tidy_path: bool = False
    payload_header: bool = True

    def _canonical_path(self, path: str) -> str:
        return _S3_PATH(self._tidy(path))

    def _target_to_send(self, path: str, query: str, encoded: str) -> str:
        return super()._target_to_send(_S3_PATH(path), query, encoded)


def require_profile(profile: object) -> None:
    if not isinstance(profile, Profile):
        raise EscherError(f"Expected an EscherProfile, AwsProfile or S3Profile, not {type(profile).__name__}")


def require_seconds(name: str, value: object, least: int, most: int) -> None:
    if type(value) is not int or not least <= value <= most:
        raise EscherError(f"{name} must be a whole number of seconds from {least} to {most:,}, not {quoted(value)}")
