"""The mapping from exceptions to HTTP error responses, which are RFC 9457 problem documents."""

from collections.abc import Mapping
from http import HTTPStatus

import msgspec
from starlette.requests import ClientDisconnect
from starlette.responses import Response

from tallystick.errors import (
    Held,
    IdempotencyConflict,
    InputError,
    NotAuthenticated,
    NotFound,
    Replayed,
    RolledBack,
    StorageError,
    TooSlow,
    VerificationError,
)
from tallystick.http.observing import log_failure
from tallystick.model.results import ErasureIncomplete
from tallystick.schemes.escher import AuthenticationError, EscherError

_CHALLENGES = "ESR-HMAC-SHA256, AWS4-HMAC-SHA256, Bearer"
_TITLES = {413: "Content Too Large", 422: "Unprocessable Content"}  # Python 3.13 renamed these.


class Problem(Exception):
    """An HTTP error response, raised as an exception.

    `code` is a stable name for programs to match. `detail` goes only to the caller, and never into the server's log.
    """

    def __init__(self, status: int, code: str, detail: str, headers: Mapping[str, str] | None = None) -> None:
        super().__init__(detail)
        self.status, self.code, self.detail, self.headers = status, code, detail, dict(headers or {})

    def response(self) -> Response:
        title = _TITLES.get(self.status) or HTTPStatus(self.status).phrase
        detail = self.detail.encode(errors="backslashreplace").decode()
        body = {"type": "about:blank", "title": title, "status": self.status, "code": self.code, "detail": detail}
        headers = self.headers | ({"www-authenticate": _CHALLENGES} if self.status == 401 else {})
        return Response(msgspec.json.encode(body), self.status, headers, "application/problem+json")


def try_later(status: int, code: str, detail: str, seconds: int = 1) -> Problem:
    """Return a problem with a Retry-After header."""
    return Problem(status, code, detail, {"retry-after": str(seconds)})


def forbidden(detail: str) -> Problem:
    return Problem(403, "forbidden", detail)


def problem_of(error: Exception) -> Problem:
    """Return the problem with which to answer any exception.

    An error that is the server's fault is logged, and answered with a fixed text that reveals no file path and no other
    caller's data.
    """
    match error:
        case Problem():
            return error
        case ClientDisconnect():
            return Problem(400, "disconnected", "the client left before it had sent the body")
        case AuthenticationError() | NotAuthenticated():
            return Problem(401, error.code, str(error))
        case EscherError():
            return Problem(413 if error.code == "body_too_large" else 400, error.code, str(error))
        case Replayed():
            return Problem(409, "replayed", str(error))
        case IdempotencyConflict():
            return Problem(409, "idempotency_conflict", str(error))
        case Held():
            return Problem(409, "held", str(error))
        case TooSlow():
            return Problem(422, "too_slow", str(error))
        case InputError():
            return Problem(400, "invalid_input", str(error))
        case NotFound():
            return Problem(404, "not_found", str(error))
    log_failure(error)
    if isinstance(error, ErasureIncomplete):
        return Problem(500, "tampered", str(error))
    if isinstance(error, VerificationError):
        return Problem(500, "tampered", "the stored log does not verify; its operator should run `tallystick verify`")
    if isinstance(error, RolledBack):
        return try_later(503, "rolled_back", "the database is older than the log; see `tallystick restore`", 60)
    if isinstance(error, StorageError):
        detail = "the database is busy or unavailable. A write may have been recorded: retry with the same key"
        return try_later(503, "unavailable", detail, 2)
    return Problem(500, "internal", "the server failed; its log says where")
