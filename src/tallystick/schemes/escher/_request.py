"""An HTTP request, independent of any HTTP library."""

import hashlib
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import IO, Any, TypeAlias

import msgspec

from tallystick.errors import quoted
from tallystick.schemes.escher._errors import EscherError
from tallystick.schemes.escher._urls import Url, has_control_code, to_bytes

Headers: TypeAlias = Mapping[str, str] | Sequence[tuple[str, str]]
Body: TypeAlias = bytes | bytearray | memoryview | str | IO[bytes]

HASHES: dict[str, Callable[..., Any]] = {"SHA256": hashlib.sha256, "SHA512": hashlib.sha512}
TOKEN = re.compile(r"[!#$%&'*+.^_`|~0-9A-Za-z-]+")
MAX_TARGET = 65_536
CHUNK = 256 << 10
IN_MEMORY = 1 << 20

_BAD_HEADERS = "Headers must be a mapping or pairs, with names and values as text"


class Request(msgspec.Struct, frozen=True):
    """An HTTP request to sign or verify, independent of any HTTP library.

    - `method`: the HTTP method, which is signed in upper case.
    - `target`: the path and query exactly as they are sent, in at most 65,536 characters. For a whole URL, use
      `from_url`.
    - `headers`: a mapping, or a sequence of name and value pairs if a name repeats. Host must be among them.
    - `body`: bytes, text (hashed as UTF-8), or a binary file that can seek. A file is hashed from its current position,
      which is restored afterwards. None means that there is no body, and is refused for POST, PUT and PATCH.

    The fields are checked when the request is used, not when it is made. The repr shows only the method and path.
    """

    method: str
    target: str
    headers: Headers = ()
    body: Body | None = b""

    @classmethod
    def from_url(cls, method: str, url: str, headers: Headers = (), body: Body = b"") -> "Request":
        """Return a request for an absolute http or https URL, or raise `EscherError` if the URL is malformed.

        The path is percent-encoded as httpx sends it, so `/a b[1]` becomes `/a%20b[1]`. requests encodes more: for it,
        give the URL of the prepared request. The fragment and any user name and password are dropped. Unless `headers`
        has a Host header, one is added, without the port if that is the scheme's default.
        """
        parts = Url.parse(url)
        return cls(method, parts.path + parts.query, with_host(headers, parts.host()), body)

    def __repr__(self) -> str:
        # The query, headers and body are left out, because each may contain a token.
        return f"<Request {self.method} {quoted(str(self.target).partition('?')[0])}>"

    # msgspec's own __rich_repr__ would show every field.
    __rich_repr__ = None  # type: ignore[assignment]


def pairs(headers: Headers) -> Iterable[tuple[str, str]]:
    return headers.items() if hasattr(headers, "items") else headers


def with_host(headers: Headers, host: str) -> tuple[tuple[str, str], ...]:
    """Return the headers as pairs, with a Host header added in front unless they have one."""
    try:
        given = tuple(pairs(headers))
        for name, _ in given:
            if str.lower(name) == "host":
                return given
    except (TypeError, ValueError):
        raise EscherError(_BAD_HEADERS) from None
    return (("Host", host), *given)


def by_name(headers: Headers) -> dict[str, list[str]]:
    """Return each header's trimmed values in order of arrival, under its lower-case name."""
    found: dict[str, list[str]] = {}
    try:
        for name, value in pairs(headers):
            found.setdefault(str.lower(name), []).append(str.strip(value, " \t"))
    except (TypeError, ValueError):
        raise EscherError(_BAD_HEADERS) from None
    return found


def header_names(names: Iterable[str], complaint: str) -> frozenset[str]:
    """Return the names in lower case. Raise `EscherError(complaint)` for a single string or a name that is not text."""
    if not isinstance(names, str):
        try:
            return frozenset(map(str.lower, names))
        except TypeError:
            pass
    raise EscherError(complaint)


def request_line(request: Request, methods: frozenset[str] | None) -> tuple[str, str, str]:
    """Validate a request, and return its upper-case method, path and query. `methods=None` allows any method."""
    if not isinstance(request, Request):
        raise EscherError(f"Expected a Request, not {type(request).__name__}")
    # The headers are read more than once, and an iterator would be empty the second time.
    if hasattr(request.headers, "__next__"):
        raise EscherError("Headers must be a mapping or a list of pairs, not an iterator")
    method = request.method.upper() if isinstance(request.method, str) and request.method.isascii() else ""
    if not (TOKEN.fullmatch(method) if methods is None else method in methods):
        raise EscherError("The request method is invalid", "invalid_method")
    target = request.target
    if not isinstance(target, str) or len(target) > MAX_TARGET:
        raise EscherError(f"The request target must be text of at most {MAX_TARGET:,} characters", "invalid_url")
    if target[:1] not in "/?" or has_control_code(target):
        if target.lower().startswith(("http://", "https://")):
            raise EscherError("The request url shouldn't contains http or https", "invalid_url")
        raise EscherError("The request target must start with / and hold no control code", "invalid_url")
    if request.body is None and method in ("POST", "PUT", "PATCH"):
        raise EscherError(f"The request body shouldn't be empty if the request method is {method}", "invalid_body")
    path, _, query = target.partition("?")
    return method, path or "/", query


def hash_body(body: Body | None, algorithm: str) -> str:
    """Return the body's hash in hex. A file is read from its current position, which is then restored."""
    if isinstance(body, (bytes, bytearray, memoryview)):
        digest = HASHES[algorithm](body)
    else:
        digest = HASHES[algorithm]()
        read_body(body, digest.update)
    return str(digest.hexdigest())


def read_body(body: Body | None, take: Callable[[bytes], object]) -> None:
    """Pass the body to `take` in pieces. A file is read from its current position, which is then restored."""
    if isinstance(body, (bytes, bytearray, memoryview)):
        take(bytes(body))
    elif body is None or isinstance(body, str):
        take(to_bytes(body or ""))
    elif is_rewindable(body):
        start = body.tell()
        try:
            while chunk := body.read(CHUNK):
                take(chunk)
        finally:
            body.seek(start)
    else:
        raise EscherError("The body must be bytes, text, or an open binary file that can seek", "invalid_body")


def declared_size(headers: dict[str, list[str]], name: str, limit: int | None) -> int | None:
    """Return the number of bytes that a header declares, after checking it against `limit`, or None if it is absent."""
    declared = ",".join(headers.get(name, ()))
    if not declared:
        return None
    if not (declared.isascii() and declared.isdigit() and len(declared) < 20):
        raise EscherError(f"The {name} header is not a number", "invalid_header")
    require_size(int(declared), limit)
    return int(declared)


def require_size(size: int, limit: int | None) -> None:
    if limit is not None and size > limit:
        raise EscherError(f"The body has more than {limit:,} bytes", "body_too_large")


def is_rewindable(body: Any) -> bool:
    """Return whether `body` is an open binary file that can seek."""
    try:
        return bool(body.seekable()) and isinstance(body.read(0), bytes)
    except (AttributeError, ValueError):
        return False
