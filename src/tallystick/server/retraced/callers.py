"""Authentication (401) and authorisation (403) for Retraced's routes."""

import re

import msgspec
from starlette.requests import Request

from tallystick.errors import NotAuthenticated
from tallystick.http.observing import note_of
from tallystick.http.problems import forbidden
from tallystick.log.state.grants import Grant, Purpose, open_token, read_unverified
from tallystick.server.hosting import Host
from tallystick.server.retraced.calls import Call, Operation, Who, json_body


class _Exchange(msgspec.Struct):
    """The body that exchanges a viewer token for a session."""

    token: str | None = None


async def authenticate(host: Host, operation: Operation, request: Request) -> Call:
    """Identify the caller by the kind of token that the route takes, and return the call for its handler.

    The grant is also checked against the database, except for an append, whose commit does that.
    """
    header = request.headers.get("authorization", "")
    if operation.who is Who.NEW_VIEWER:
        return await _viewer(host, request, "viewer token", (await json_body(request, _Exchange)).token or "")
    if operation.who in (Who.VIEWER, Who.MANAGING_VIEWER):
        in_url = request.query_params.get(operation.token_parameter, "") if operation.token_parameter else ""
        return await _viewer(host, request, "viewer session", header or in_url)
    if not (match := re.search(r"token=(\S+)", header)):
        raise NotAuthenticated("the Authorization header holds no token=KEY", "malformed")
    call = await _caller_with_key(host, request, match[1])
    if not operation.appends:
        await call.log.check(call.grant)
    return call


def authorise(who: Who, grant: Grant) -> None:
    """Refuse with 403 unless the grant allows a route that is meant for `who`."""
    if who is Who.PUBLISHER and grant.role == "reader":
        raise forbidden("this takes the token of a publisher or an admin")
    if who is Who.LOG_READER and grant.group is not None:
        raise forbidden("the token of one group works only under /enterprise/v1")
    if who is Who.GROUP_READER and grant.group is None:
        raise forbidden("this takes an enterprise token, or that of a reader of one group")
    if who is Who.MANAGING_VIEWER and (grant.role == "reader" or grant.target is not None):
        raise forbidden("this takes a session for the whole group, made with a publisher's token")


async def _caller_with_key(host: Host, request: Request, token: str) -> Call:
    """Return the call of the credential with this bearer token. The credential may since have been revoked."""
    found = await host.find_token(token, request.path_params.get("project"), request.scope)
    if found is None:
        raise NotAuthenticated("the project has no such key")
    hosted, credential = found
    return _noted(Call(host, hosted, Grant.of(hosted.name, credential), credential, request))


async def _viewer(host: Host, request: Request, purpose: Purpose, token: str) -> Call:
    """Return the call of a viewer token or session, after checking its MAC and that it is still valid."""
    name = read_unverified(token).log
    if request.path_params.get("project", name) != name or (hosted := await host.named(name)) is None:
        raise NotAuthenticated("the session is not of this project")
    call = _noted(Call(host, hosted, open_token(hosted.keys, purpose, token), None, request))
    await hosted.check(call.grant)
    return call


def _noted(call: Call) -> Call:
    """Add the caller's log and credential to the request's log line, and return the call."""
    note = note_of(call.request.scope)
    note.log, note.credential = call.grant.log, call.grant.credential
    return call
