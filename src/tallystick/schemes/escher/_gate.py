"""What the ASGI and WSGI middleware share: the checks before the body is read, and the default error response."""

import json
from collections.abc import Iterable, Sequence
from functools import lru_cache
from http import HTTPStatus
from typing import TypeAlias
from urllib.parse import quote

from tallystick.schemes.escher._authenticating import Check, as_profiles, as_required
from tallystick.schemes.escher._credentials import derive_key
from tallystick.schemes.escher._errors import AuthenticationError, EscherError
from tallystick.schemes.escher._profiles import Profile
from tallystick.schemes.escher._request import Request, declared_size
from tallystick.schemes.escher._urls import to_bytes

Refusal: TypeAlias = AuthenticationError | EscherError

RESULT_KEY = "tallystick.escher"
MAX_BODY = 10 << 20

_STATUSES = {"body_too_large": 413, "length_required": 411}
# Python 3.13 changed the phrase for this status. Naming it here keeps the response the same in every version.
_TITLES = {413: "Content Too Large"}


class Gate:
    """A middleware's settings and checks, independent of the server interface."""

    def __init__(self, profiles: Profile | Sequence[Profile], require_signed: Iterable[str], max_body: int) -> None:
        if type(max_body) is not int or max_body < 0:
            raise EscherError("max_body must be a number of bytes")
        self.max_body = max_body
        self._profiles = as_profiles(profiles)
        self._required = as_required(require_signed)
        # The secret is part of the cache key, so a changed or revoked secret never finds its old derived key.
        self.derive = lru_cache(maxsize=1024)(derive_key)

    def begin(self, request: Request) -> tuple[Check, int | None]:
        """Run every check that needs neither secret nor body. Return the `Check`, and the Content-Length or None."""
        check = Check(request, self._profiles, self._required, None)
        if request.method != check.method:
            raise EscherError("The request method must be in upper case, as it is signed", "invalid_method")
        # A raw # can have the same signature as %23, but some servers cut the path at it.
        if "#" in check.path:
            raise EscherError("The path holds #, which must be sent as %23", "untidy_path")
        # The signature of /public also fits /private/../public, which an app may route elsewhere.
        if check.profile._tidy(check.path) != check.path:
            raise EscherError("The path holds //, . or .., which the signature does not cover", "untidy_path")
        # The limit applies to an aws-chunked body as it is decoded.
        return check, declared_size(check.headers, "content-length", None if check.is_chunked() else self.max_body)

    def problem(self, error: Refusal) -> tuple[int, str, list[tuple[str, str]], bytes]:
        """Return the status, title, headers and body of the RFC 9457 response for an error."""
        status = 401 if isinstance(error, AuthenticationError) else _STATUSES.get(error.code, 400)
        title = _TITLES.get(status) or HTTPStatus(status).phrase
        body = json.dumps({"title": title, "status": status, "detail": str(error), "code": error.code}).encode()
        headers = [("content-type", "application/problem+json"), ("content-length", str(len(body)))]
        if status == 401:
            schemes = dict.fromkeys(f"{profile.prefix}-HMAC-{profile._hash}" for profile in self._profiles)
            headers.append(("www-authenticate", ", ".join(schemes)))
        return status, title, headers, body


def path_as_sent(decoded: str) -> str:
    """Return the likeliest encoding of a path, for servers that provide only the decoded one."""
    return quote(to_bytes(decoded), "/!$&'()*+,;=:@")
