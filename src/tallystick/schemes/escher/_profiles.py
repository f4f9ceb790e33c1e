"""The names and rules that signer and verifier must share: Escher's, AWS's and S3's."""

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

# Visible ASCII and inner spaces, without the comma and slash that delimit it in the auth header.
CREDENTIAL_PART = re.compile(r"(?! )[ -+\-.0-~]{1,256}(?<! )")
_NAME = re.compile(r"[A-Za-z0-9_.-]+")
_BLANKS = re.compile(r"[ \t]+")
_AWS_PATH = Encoder("/").encode
_S3_PATH = Encoder(delimiters="/", escapes="respell").encode


@dataclass(frozen=True, kw_only=True)
class Profile:  # No ABC: its isinstance is slow, and signing asks several times.
    """What `EscherProfile`, `AwsProfile` and `S3Profile` have in common. It is not meant to be extended."""

    prefix: str
    vendor: str
    auth_header: str
    date_header: str
    clock_skew: int = 300
    max_expires: int = MAX_SECONDS

    _METHODS: ClassVar[frozenset[str] | None]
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
    def _parameters(self) -> tuple[str, ...]:
        """Those of a presigned URL, in the order in which they are written."""
        names = ("Algorithm", self._CREDENTIAL_PARAMETER, "Date", "Expires", "SignedHeaders", "Signature")
        return tuple(f"X-{self.vendor}-{name}" for name in names)

    @property
    @abstractmethod
    def _scope(self) -> str: ...

    @property
    @abstractmethod
    def _hash(self) -> str: ...

    @abstractmethod
    def _tidy(self, path: str) -> str: ...

    @abstractmethod
    def _canonical_path(self, path: str) -> str: ...

    @abstractmethod
    def _canonical_query(self, encoded: str) -> str: ...

    @abstractmethod
    def _canonical_value(self, value: str) -> str: ...

    @abstractmethod
    def _target_to_send(self, path: str, query: str, encoded: str) -> str: ...


@dataclass(frozen=True)
class EscherProfile(Profile):
    """Escher's rules, under any names. `hash` is for signing: a verifier follows the request."""

    scope: str
    _: KW_ONLY
    hash: Literal["SHA256", "SHA512"] = "SHA256"
    prefix: str = "ESR"
    vendor: str = "Escher"
    auth_header: str = "X-Escher-Auth"
    date_header: str = "X-Escher-Date"

    _METHODS = frozenset({"GET", "HEAD", "POST", "PUT", "DELETE", "CONNECT", "OPTIONS", "TRACE", "PATCH"})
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

    def _tidy(self, path: str) -> str:
        return tidy(path)

    def _canonical_path(self, path: str) -> str:
        return tidy(encode_invisible(path))

    def _canonical_query(self, encoded: str) -> str:
        return "&".join(sorted(map("=".join, query_pairs(encoded))))

    def _canonical_value(self, value: str) -> str:
        parts = value.split('"')
        parts[::2] = [_BLANKS.sub(" ", unquoted) for unquoted in parts[::2]]
        return '"'.join(parts)

    def _target_to_send(self, path: str, query: str, encoded: str) -> str:
        path = encode_invisible(path)
        return f"{path}?{query}" if query else path


@dataclass(frozen=True)
class AwsProfile(Profile):
    """Signature Version 4, as AWS services other than S3 use it."""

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

    _METHODS = None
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
        """The paths and queries that clients sign when they skip the encoding or the sorting."""
        paths = [self._canonical_path(path)]
        # /a%2520b is also the canonical form of /a%20b, and must not pass on that one's signature.
        if "%25" not in path:
            paths.append(path)
        only_sorted = "&".join(map("=".join, sorted(piece.partition("=")[::2] for piece in query.split("&") if piece)))
        queries = [self._canonical_query(self._QUERY.encode(query)), only_sorted, query]
        return ((path, query) for path in dict.fromkeys(paths) for query in dict.fromkeys(queries))


@dataclass(frozen=True)
class S3Profile(AwsProfile):
    """Signature Version 4 as S3 uses it: the path is an object's key, and a header carries the body's hash."""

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
