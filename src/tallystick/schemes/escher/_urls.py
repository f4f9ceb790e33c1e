"""Splitting URLs, and percent-encoding their paths and queries."""

import itertools
import re
import string
from collections.abc import Callable
from functools import lru_cache

import msgspec

from tallystick.schemes.escher._errors import EscherError

_UNRESERVED = string.ascii_letters + string.digits + "-._~"
_HEX_PAIR = "[0-9A-Fa-f]{2}"
_HOST = re.compile(r"([\w.~-]+|\[[0-9a-f:.]+\])(?::(\d{0,5}))?", re.ASCII | re.IGNORECASE)
_DEFAULT_PORTS = {"http": 80, "https": 443}
_CONTROL = re.compile(r"[\x00-\x1f\x7f]")


def has_control_code(text: str) -> bool:
    return not text.isprintable() and bool(_CONTROL.search(text))


def to_bytes(text: str) -> bytes:
    """Encode text as UTF-8. Surrogate escapes from `from_bytes` turn back into the bytes that they stand for."""
    try:
        return text.encode("utf-8", "surrogateescape")
    except UnicodeEncodeError:
        raise EscherError("The request holds text that is not valid Unicode", "invalid_text") from None


def from_bytes(data: bytes) -> str:
    """Decode bytes from the wire as UTF-8, keeping any invalid byte as a surrogate escape."""
    return data.decode("utf-8", "surrogateescape")


class Encoder:
    """A one-pass percent-encoder, which leaves unreserved characters, `safe` and `delimiters` as they are.

    `plus` is what a `+` becomes, if it is not left alone. `escapes` says what happens to an existing escape:

    - "encode" treats it as data, so `%2f` becomes `%252f`.
    - "keep" leaves it unchanged.
    - "respell" decodes it if it stands for an unreserved or `safe` character, and otherwise writes it in upper case. An
      escaped delimiter thus stays distinct from a literal one.
    """

    def __init__(self, safe: str = "", delimiters: str = "", *, escapes: str = "encode", plus: str = "%2B") -> None:
        literal = _UNRESERVED + safe
        table = {chr(byte): f"%{byte:02X}" for byte in range(256)} | {"+": plus}
        # Each pattern opens with one character class, which the regex engine scans for fastest.
        pattern = f"[^{re.escape(literal + delimiters)}]"
        if escapes == "keep":
            pattern += f"(?!(?<=%){_HEX_PAIR})"
        elif escapes == "respell":
            pattern += f"(?:(?<=%){_HEX_PAIR})?"
            for digits in map("".join, itertools.product(string.hexdigits, repeat=2)):
                character = chr(int(digits, 16))
                table[f"%{digits}"] = character if character in literal else f"%{digits.upper()}"
        self._substitute = re.compile(pattern).sub
        self._replace: Callable[[re.Match[str]], str] = lambda match: table[match[0]]

    def encode(self, text: str) -> str:
        return self._substitute(self._replace, text if text.isascii() else to_bytes(text).decode("latin-1"))


encode_value = Encoder().encode
# This encoder changes only spaces, control codes and non-ASCII characters.
encode_invisible = Encoder(string.punctuation).encode
_RESERVED = "!$&'()*+,;=:@/?"
# A URL may not hold [ ] \ ^ | or a stray % in its path, but httpx and curl send them as they are.
_encode_as_clients_do = Encoder(_RESERVED + "[]\\^|%").encode
encode_illegal = Encoder(_RESERVED, escapes="keep").encode
# Clients disagree about illegal characters, and requests also respells escapes. None re-encodes this spelling.
encode_for_any_client = Encoder(delimiters=_RESERVED, escapes="respell").encode
_encode_illegal_in_query = Encoder(_RESERVED + "[]", escapes="keep").encode


def query_pairs(encoded: str) -> list[tuple[str, str]]:
    """Return the names and values of an encoded query, in order. An `=` inside a value is escaped."""
    pairs = []
    for piece in encoded.split("&"):
        if piece:
            name, _, value = piece.partition("=")
            pairs.append((name, value.replace("=", "%3D")))
    return pairs


def tidy(path: str) -> str:
    """Return the path with `.` and `..` resolved and repeated slashes merged. A final slash stays."""
    if "//" not in path and "/." not in path:
        return path or "/"
    kept: list[str] = []
    for segment in path.split("/"):
        if segment == "..":
            del kept[-1:]
        elif segment not in ("", "."):
            kept.append(segment)
    return "/" + "/".join(kept) + ("/" if kept and path.endswith("/") else "")


class Url(msgspec.Struct, frozen=True):
    """The parts of an absolute http or https URL, with the path and query encoded for sending.

    `userinfo`, `query` and `fragment` include their delimiter (`@`, `?` or `#`), and are empty if they are absent.
    """

    scheme: str
    userinfo: str
    hostname: str
    port: int | None
    path: str
    query: str
    fragment: str

    @classmethod
    def parse(cls, url: str) -> "Url":
        # No error message repeats the URL, which may contain a password or a token.
        if not isinstance(url, str) or has_control_code(url):
            raise EscherError("The URL must be text without control codes", "invalid_url")
        rest, hash_sign, fragment = url.partition("#")
        rest, question_mark, query = rest.partition("?")
        scheme, _, rest = rest.partition("://")
        authority, _, path = rest.partition("/")
        userinfo, at_sign, host = authority.rpartition("@")
        if scheme.lower() not in _DEFAULT_PORTS or "\\" in userinfo:
            raise EscherError("The URL must start with http:// or https:// and a host", "invalid_url")
        path, query = "/" + _encode_as_clients_do(path), question_mark + _encode_illegal_in_query(query)
        return cls(scheme.lower(), userinfo + at_sign, *_host_and_port(host), path, query, hash_sign + fragment)

    def host(self, *, keep_default_port: bool = False) -> str:
        """Return the Host header's value. The scheme's default port is dropped unless `keep_default_port` is set."""
        if self.port is None or (self.port == _DEFAULT_PORTS[self.scheme] and not keep_default_port):
            return self.hostname
        return f"{self.hostname}:{self.port}"

    def with_target(self, target: str, *, keep_default_port: bool = False) -> str:
        """Return the whole URL with `target` in place of its path and query."""
        return f"{self.scheme}://{self.userinfo}{self.host(keep_default_port=keep_default_port)}{target}{self.fragment}"


@lru_cache(maxsize=64)
def _host_and_port(text: str) -> tuple[str, int | None]:
    match = _HOST.fullmatch(text)
    if match is None or int(match[2] or 0) > 65535:
        hint = "" if text.isascii() else "; write an international name in its xn-- form"
        raise EscherError(f"The URL has no valid host and port{hint}", "invalid_url")
    return match[1].lower(), int(match[2]) if match[2] else None


def same_site(first: str, then: str) -> bool:
    """Return whether a redirect from `first` to `then` stays on the same scheme, host and port.

    An upgrade from http to https also counts, if both use their default ports.
    """
    try:
        old, new = Url.parse(first), Url.parse(then)
    except EscherError:
        return False
    upgraded = new.scheme == "https" and new.host() == new.hostname
    return old.host() == new.host() and (old.scheme == new.scheme or upgraded)
