"""The routes that make viewer tokens, exchange them for sessions, and end sessions.

Neither a token nor a session is stored: each is a grant with a MAC.
"""

from msgspec.structs import replace
from starlette.responses import Response

from tallystick.errors import InputError, require_text
from tallystick.http.bodies import reply
from tallystick.http.problems import forbidden
from tallystick.log.admin.credentials import end_sessions
from tallystick.log.state.grants import check_short, issue_time, issue_token
from tallystick.model.times import now
from tallystick.server.retraced.calls import PUBLISHER, Call, Operation, Who, checked_view_action
from tallystick.server.retraced.reading import DEFAULT_VIEW_ACTION

LIFETIME = 5 * 60_000  # A token and its sessions expire this many milliseconds after the token was made.

_SESSIONS = "/v1/project/{project}/group/{group:path}/actor/{actor:path}/viewersessions"


async def _make_token(call: Call) -> Response:
    group = call.parameter("group_id") or call.parameter("team_id")
    if group is None:
        raise InputError("the parameter 'group_id' is required")
    action = checked_view_action(call.parameter("view_log_action"))
    if call.grant.role == "reader" and action != DEFAULT_VIEW_ACTION:
        # Otherwise a reader could record any action, in anybody's name.
        raise forbidden("only a publisher's token can choose the view_log_action")
    actor, target = call.parameter("actor_id"), call.parameter("target_id")
    grant = replace(
        call.grant,
        group=group,
        actor=actor,
        target=target,
        view_action=action,
        issued=issue_time(call.log.settings),
        expires=now() + LIFETIME,
    )
    token = issue_token(call.log.keys, "viewer token", grant)
    await call.log.record_read(call.grant, "link", to="widget", group=group)
    return reply({"token": token}, 201)


async def _start_session(call: Call) -> Response:
    return reply({"project_id": call.log.name, "token": issue_token(call.log.keys, "viewer session", call.grant)})


async def _end_sessions(call: Call) -> Response:
    log, actor = call.log, require_text("the actor", call.request.path_params["actor"])
    check_short("the group", call.group)
    await log.change(lambda: end_sessions(log.handle, call.group, actor, lifetime=LIFETIME, conditions=call.conditions))
    return Response()


OPERATIONS = [
    Operation("GET", PUBLISHER + "/viewertoken", Who.LOG_READER, _make_token),
    Operation("POST", "/viewer/v1/viewersession", Who.NEW_VIEWER, _start_session),
    Operation("DELETE", "/viewer" + _SESSIONS, Who.PUBLISHER, _end_sessions),
    Operation("DELETE", _SESSIONS, Who.PUBLISHER, _end_sessions),  # The Go SDK leaves out the /viewer prefix.
]
