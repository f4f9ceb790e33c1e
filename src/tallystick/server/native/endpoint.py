"""The path from a request to its operation's handler: authentication (401), authorisation (403) and parsing.

A caller either signs the request with a credential, by Escher or SigV4, or sends a viewer link's token as a bearer
token. The feed also takes a credential's own bearer token. Every way ends in `Endpoint._answer`, with a `Grant` that
says what the caller may do.
"""

from collections.abc import Awaitable, Sequence
from datetime import UTC, datetime, timedelta

import msgspec
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from tallystick.errors import NotAuthenticated
from tallystick.http.bodies import at_most, read_body
from tallystick.http.limits import MAX_BODY_BYTES
from tallystick.http.observing import note_of
from tallystick.http.problems import Problem, forbidden, problem_of
from tallystick.log.admin.credentials import signing_secret
from tallystick.log.commit.idempotency import Signature, WriteConditions
from tallystick.log.state.grants import Grant, is_token, open_token, read_unverified
from tallystick.log.state.settings import Credential
from tallystick.schemes.escher import Authenticated, AwsProfile, EscherProfile
from tallystick.schemes.escher.asgi import EscherMiddleware
from tallystick.server.hosting import Host, Hosted
from tallystick.server.limits import MAX_SMALL_BODY_BYTES
from tallystick.server.native.operations import Call, Operation
from tallystick.server.native.parsing import convert, parse_query
from tallystick.server.posted import parse_json

MAX_URL_SECONDS = 7 * 86_400
ESCHER = EscherProfile("tallystick/v1/escher_request", max_expires=MAX_URL_SECONDS)
SIGV4 = AwsProfile("local", "tallystick", accept_as_sent=True, max_expires=MAX_URL_SECONDS)


class Endpoint:
    """The ASGI app for one path, which serves the operations of that path by method."""

    def __init__(self, host: Host, operations: Sequence[Operation]) -> None:
        self._host = host
        self._operations = {operation.method: operation for operation in operations}
        self._signed = EscherMiddleware(
            self._answer_signed, self._secret, [ESCHER, SIGV4], max_body=MAX_BODY_BYTES, on_refusal=_raise
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["method"] not in self._operations:
            allowed = ", ".join(self._operations)
            raise Problem(405, "method_not_allowed", f"this route takes {allowed}", {"allow": allowed})
        scheme, _, token = (_header(scope, b"authorization") or "").partition(" ")
        if scheme.lower() == "bearer" or not self._operations[scope["method"]].appends:  # No link can append.
            receive = at_most(MAX_SMALL_BODY_BYTES, scope, receive)
        try:
            await (
                self._answer_bearer(token, scope, receive, send)
                if scheme.lower() == "bearer"
                else self._signed(scope, receive, send)
            )
        except TimeoutError:  # The client has stopped reading the response, and `Guard` deals with that.
            raise
        except Exception as error:
            raise self._host.throttle.failed(scope, problem_of(error)) from None

    def _find(self, credential_id: str) -> Awaitable[tuple[Hosted, Credential] | None]:
        return self._host.find(lambda hosted: hosted.settings.credentials.get(credential_id))

    async def _secret(self, credential_id: str) -> str | None:
        found = await self._find(credential_id)
        return None if found is None else signing_secret(found[0].keys, credential_id)

    async def _answer_signed(self, scope: Scope, receive: Receive, send: Send) -> None:
        signed: Authenticated = scope["tallystick.escher"]
        key = _idempotency_key(scope)
        if key is not None and "idempotency-key" not in signed.signed_headers:
            raise NotAuthenticated("the Idempotency-Key header must be among the signed headers", "unsigned_header")
        if signed.presigned and scope["method"] != "GET":
            raise NotAuthenticated("a presigned URL can only read", "presigned_write")
        # The scheme extends a signature's life to allow for clock skew, but a presigned URL should expire on time.
        if signed.presigned and datetime.now(UTC) >= signed.valid_until - timedelta(seconds=signed.profile.clock_skew):
            raise NotAuthenticated("the URL has expired", "expired")
        if (found := await self._find(signed.key_id)) is None:
            raise NotAuthenticated("the credential was revoked", "revoked")
        hosted, grant = found[0], Grant.of(found[0].name, found[1])
        # Without an idempotency key, a signature is good for only one write, so that the request cannot be replayed.
        signature = Signature(signed.signature, 1000 * int(signed.valid_until.timestamp())) if key is None else None
        await self._answer(hosted, grant, WriteConditions(key, signature, grant), Request(scope, receive), send)

    async def _answer_bearer(self, token: str, scope: Scope, receive: Receive, send: Send) -> None:
        if is_token(token) or not self._operations[scope["method"]].tokens:
            return await self._answer_link(token, scope, receive, send)
        if (found := await self._host.find_token(token, None, scope)) is None:
            raise NotAuthenticated("no credential has this token")
        hosted, grant = found[0], Grant.of(found[0].name, found[1])
        if found[1].view_action:  # Its group is promised a record of each use.
            await hosted.check(grant)
            raise forbidden("an enterprise token works only under /enterprise/v1")
        return await self._answer(hosted, grant, WriteConditions(grant=grant), Request(scope, receive), send)

    async def _answer_link(self, token: str, scope: Scope, receive: Receive, send: Send) -> None:
        if "." not in token:
            raise NotAuthenticated("here a bearer token is a link's; a credential signs with its id and secret")
        if (hosted := await self._host.named(read_unverified(token).log)) is None:
            raise NotAuthenticated("the link or session is not valid")
        grant = open_token(hosted.keys, "link", token)
        await self._answer(
            hosted, grant, WriteConditions(_idempotency_key(scope), None, grant), Request(scope, receive), send
        )

    async def _answer(
        self, hosted: Hosted, grant: Grant, conditions: WriteConditions, request: Request, send: Send
    ) -> None:
        """Check that an authenticated caller's grant is valid and allows the operation, then run it and answer."""
        operation, note = self._operations[request.method], note_of(request.scope)
        note.log, note.credential = grant.log, grant.credential
        # A credential's append skips this database read, because its commit checks the grant anyway.
        is_checked = not operation.appends or grant.expires is not None
        if is_checked:
            await hosted.check(grant)
        try:
            _authorise(operation, grant, request.path_params.get("log"))
            result = await _call(
                operation, Call(self._host, hosted, grant, conditions, request, await read_body(request.receive))
            )
        except Exception as error:
            if not is_checked and isinstance(error, ValueError | Problem):
                await hosted.check(grant)  # A revoked caller must learn of nothing but the revocation.
            raise
        if isinstance(result, Response):
            await result(request.scope, request.receive, send)
            return
        body = b"" if result is None else msgspec.json.encode(result)
        headers = [(b"content-length", b"%d" % len(body)), (b"content-type", b"application/json")] if body else []
        await send({"type": "http.response.start", "status": next(iter(operation.answers)), "headers": headers})
        await send({"type": "http.response.body", "body": body})


def _authorise(operation: Operation, grant: Grant, log: str | None) -> None:
    if log not in (None, grant.log):
        raise forbidden(f"this credential or link is of the log '{grant.log}'")
    if grant.role not in operation.roles:
        raise forbidden(f"this takes the role {' or '.join(operation.roles)}, not {grant.role}")
    if grant.expires is not None and not operation.links:
        raise forbidden("this takes a credential, not a link")


def _call(operation: Operation, call: Call) -> Awaitable[object]:
    """Parse the query and the body into the types that the handler declares, and call it."""
    arguments = {}
    query = parse_query(call.request.scope["query_string"], operation.query)
    if operation.query:
        arguments["query"] = query
    if operation.body:
        arguments["body"] = convert(parse_json(call.body or b"{}"), operation.body, "the body")
    return operation.handler(call, **arguments)


def _header(scope: Scope, wanted: bytes) -> str | None:
    found = None
    for name, value in scope["headers"]:
        if name == wanted:
            found = value if found is None else b"%s,%s" % (found, value)
    return None if found is None else found.decode("latin-1")


def _idempotency_key(scope: Scope) -> str | None:
    """Return the Idempotency-Key header with its white space normalised, as it is for the signature.

    Otherwise a replay with one more space would keep its valid signature and count as a new request.
    """
    key = _header(scope, b"idempotency-key")
    return None if key is None else " ".join(key.split())


def _raise(refusal: Exception) -> ASGIApp:
    """Raise the signature middleware's refusal, so that it is throttled and answered like any other error."""
    raise refusal
