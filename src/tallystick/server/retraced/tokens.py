"""The routes with which publishers and viewers manage enterprise tokens.

An enterprise token is the bearer token of a reader credential that is limited to one group and has a view action.
"""

import msgspec
from starlette.responses import Response

from tallystick.errors import NotFound
from tallystick.http.bodies import reply
from tallystick.log.admin.credentials import (
    bearer_token,
    create_credential,
    revoke_credential,
    token_hash,
    update_credential,
)
from tallystick.log.commit.idempotency import WriteConditions
from tallystick.log.state.settings import Credential, read_settings
from tallystick.server.retraced.calls import PUBLISHER, VIEWER, Call, Operation, Who, checked_view_action

_OF_A_GROUP = PUBLISHER + "/group/{group:path}/enterprisetoken"


class _FromPublisher(msgspec.Struct):
    """The body with which a publisher creates or changes a token."""

    display_name: str
    view_log_action: str | None = None


class _FromViewer(msgspec.Struct, rename="camel"):
    """The body with which a viewer creates or renames a token."""

    display_name: str


async def _publisher_creates(call: Call) -> Response:
    body = await call.body(_FromPublisher)
    credential = await _create(call, body.display_name, body.view_log_action, call.retry_conditions)
    return reply(_shown(call, credential, "token") | {"view_log_action": credential.view_action}, 201)


async def _publisher_lists(call: Call) -> Response:
    return reply([_shown(call, credential, "token") for credential in await _list(call)])


async def _publisher_gets(call: Call) -> Response:
    credential = await _find(call)
    return reply(_shown(call, credential, "token") | {"view_log_action": credential.view_action})


async def _publisher_updates(call: Call) -> Response:
    body = await call.body(_FromPublisher)
    action = {"view_action": checked_view_action(body.view_log_action)} if body.view_log_action else {}
    return reply(_shown(call, await _update(call, label=body.display_name, **action), "token"))


async def _publisher_deletes(call: Call) -> Response:
    await _delete(call)
    return Response(status_code=204)


async def _viewer_creates(call: Call) -> Response:
    body = await call.body(_FromViewer)
    credential = await _create(call, body.display_name, call.grant.view_action, call.conditions)
    await call.record("eitapi_token.create", "c", "Created an API token", credential.id)
    return reply(_shown(call, credential, "id") | call.owner | {"view_log_action": credential.view_action}, 201)


async def _viewer_lists(call: Call) -> Response:
    credentials = await _list(call)
    await call.record("eitapi_tokens.list", "r", "Listed the API tokens")
    return reply([_shown(call, credential, "id") for credential in credentials])


async def _viewer_updates(call: Call) -> Response:
    credential = await _update(call, label=(await call.body(_FromViewer)).display_name)
    await call.record("eitapi_token.update", "u", "Renamed an API token", credential.id)
    return reply(_shown(call, credential, "id") | call.owner, 201)


async def _viewer_deletes(call: Call) -> Response:
    await call.record("eitapi_token.delete", "d", "Deleted an API token", await _delete(call))
    return Response(status_code=204)


def _shown(call: Call, credential: Credential, token_key: str) -> dict[str, str | None]:
    """Return a token as a reply shows it. The publisher API calls the token `token`, and the viewer API `id`."""
    return {token_key: bearer_token(call.log.keys, credential.id), "display_name": credential.label or ""}


def _is_managed(call: Call, credential: Credential) -> bool:
    """Return whether the credential is an enterprise token of the call's group. These routes reach no other."""
    return credential.group == call.group and credential.view_action is not None


async def _list(call: Call) -> list[Credential]:
    return await call.log.look_up(
        lambda view: [one for one in read_settings(view, call.log.keys).credentials.values() if _is_managed(call, one)]
    )


async def _find(call: Call) -> Credential:
    hashed = token_hash(call.log.keys, call.request.path_params["token"])
    credential = await call.log.look_up(lambda view: read_settings(view, call.log.keys).by_token_hash.get(hashed))
    if credential is None or not _is_managed(call, credential):
        raise NotFound("the group has no such enterprise token")
    return credential


async def _create(call: Call, label: str, view_action: str | None, conditions: WriteConditions) -> Credential:
    log, by, action = call.log, call.grant.name, checked_view_action(view_action)
    issued = await log.change(
        lambda: create_credential(
            log.handle, "reader", by=by, group=call.group, label=label, view_action=action, conditions=conditions
        )
    )
    return issued.credential


async def _update(call: Call, **changes: str) -> Credential:
    log, found = call.log, await _find(call)
    return await log.change(
        lambda: update_credential(log.handle, found.id, changes, by=call.grant.name, conditions=call.conditions)
    )


async def _delete(call: Call) -> str:
    log, found = call.log, await _find(call)
    await log.change(lambda: revoke_credential(log.handle, found.id, by=call.grant.name, conditions=call.conditions))
    return found.id


OPERATIONS = [
    Operation("POST", _OF_A_GROUP, Who.PUBLISHER, _publisher_creates),
    Operation("GET", _OF_A_GROUP, Who.PUBLISHER, _publisher_lists),
    Operation("GET", _OF_A_GROUP + "/{token}", Who.PUBLISHER, _publisher_gets),
    Operation("PUT", _OF_A_GROUP + "/{token}", Who.PUBLISHER, _publisher_updates),
    Operation("DELETE", _OF_A_GROUP + "/{token}", Who.PUBLISHER, _publisher_deletes),
    Operation("POST", VIEWER + "/eitapi_token", Who.MANAGING_VIEWER, _viewer_creates),
    Operation("GET", VIEWER + "/eitapi_tokens", Who.MANAGING_VIEWER, _viewer_lists),
    Operation("PUT", VIEWER + "/eitapi_token/{token}", Who.MANAGING_VIEWER, _viewer_updates),
    Operation("DELETE", VIEWER + "/eitapi_token/{token}", Who.MANAGING_VIEWER, _viewer_deletes),
]
