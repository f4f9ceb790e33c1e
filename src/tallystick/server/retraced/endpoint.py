"""The path from a request to its handler, and from any error to Retraced's error body. CORS allows every origin."""

import re
from collections.abc import Sequence

from starlette.requests import Request
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from tallystick.http.bodies import at_most, reply
from tallystick.http.observing import note_of
from tallystick.http.problems import Problem, problem_of
from tallystick.server.hosting import Host
from tallystick.server.limits import MAX_SMALL_BODY_BYTES
from tallystick.server.retraced.callers import authenticate, authorise
from tallystick.server.retraced.calls import Operation
from tallystick.server.retraced.incoming import InvalidEvents

# Allowing every origin is safe because no route reads a cookie: another site can use only a token that it already has.
_CORS = [
    (b"access-control-allow-origin", b"*"),
    (b"access-control-expose-headers", b"Content-Disposition, ETag, Retry-After, X-Retraced-RequestId"),
]
_PATHS = re.compile(r"(/auditlog)?/((publisher|viewer|enterprise|admin)/v1|v1/project)/")


class Endpoint:
    """The ASGI app for one path, which serves the operations of that path by method."""

    def __init__(self, host: Host, operations: Sequence[Operation]) -> None:
        self._host = host
        self._operations = {operation.method: operation for operation in operations}
        self._methods = ", ".join(self._operations)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            response = await self._answer(Request(scope, receive))
            await _with_headers(scope, response)(scope, receive, send)
        except TimeoutError:  # The client has stopped reading the response, and `Guard` deals with that.
            raise
        except Exception as error:
            raise self._host.throttle.failed(scope, problem_of(error)) from None

    async def _answer(self, request: Request) -> Response:
        if request.method == "OPTIONS":
            return self._preflight(request)
        if (operation := self._operations.get(request.method)) is None:
            raise Problem(405, "method_not_allowed", f"this route takes {self._methods}", {"allow": self._methods})
        if not operation.appends:
            request = Request(request.scope, at_most(MAX_SMALL_BODY_BYTES, request.scope, request.receive))
        call = await authenticate(self._host, operation, request)
        try:
            authorise(operation.who, call.grant)
            return await operation.handler(call)
        except (ValueError, Problem):
            if operation.appends:
                await call.log.check(call.grant)  # A revoked caller must learn of nothing but the revocation.
            raise

    def _preflight(self, request: Request) -> Response:
        headers = {
            "access-control-allow-methods": self._methods,
            "access-control-allow-headers": request.headers.get("access-control-request-headers", "authorization"),
            "access-control-max-age": "7200",
        }
        return Response(status_code=204, headers=headers)


def is_retraceds(path: str) -> bool:
    """Return whether the path belongs to one of Retraced's APIs, even if this server has no route for it."""
    return _PATHS.match(path) is not None


def refusal(scope: Scope, problem: Problem) -> Response:
    """Return the problem as an error response in Retraced's format."""
    text = "Unauthorized" if problem.status == 401 else problem.detail.encode(errors="backslashreplace").decode()
    body: dict[str, object] = {"status": problem.status, "type": "Error", "error": text}
    if isinstance(problem, InvalidEvents):
        body["invalid"] = problem.invalid
    # The widget takes any reply without `errors` for an expired session, and asks again at once.
    if scope["path"].endswith(("/graphql", "/graphql/paginated")) and problem.status != 401:
        body["errors"] = [{"message": text}]
    return _with_headers(scope, reply(body, problem.status, problem.headers))


def _with_headers(scope: Scope, response: Response) -> Response:
    response.raw_headers += [*_CORS, (b"x-retraced-requestid", note_of(scope).request.encode())]
    return response
