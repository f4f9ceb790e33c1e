"""The operations that make viewer links, and that list, create and revoke credentials."""

from typing import Annotated, Literal

from msgspec import Meta

from tallystick.http.problems import forbidden
from tallystick.log.admin import credentials
from tallystick.log.state.grants import MAX_LINK_SECONDS, MAX_SHORT_TEXT, Grant, expiry_in, link_url
from tallystick.log.state.settings import Role
from tallystick.model.times import format_time
from tallystick.server.native.models import ExpiringUrl, Model, Time
from tallystick.server.native.operations import ADMINS, LOG, READERS, Call, operation

Short = Annotated[str, Meta(min_length=1, max_length=MAX_SHORT_TEXT)]


class NewLink(Model):
    """A request for a link to the viewer."""

    group: Annotated[Short, Meta(description="Show only this group.")] | None = None
    role: Annotated[Literal["reader", "admin"], Meta(description="An admin link can also erase.")] = "reader"
    actor: Annotated[Short, Meta(description="Who gets it, for the records of their exports and erasures.")] | None = (
        None
    )
    expires_in: Annotated[int, Meta(ge=1, le=MAX_LINK_SECONDS, description="Seconds.")] = 3600


class NewCredential(Model):
    """A request for a new credential."""

    role: Role
    group: Annotated[Short, Meta(description="Limits a reader to this group.")] | None = None
    label: Short | None = None


class Credential(Model):
    """A credential, without its secrets."""

    id: str
    role: Role
    group: str | None
    label: str | None
    created: Time


class IssuedCredential(Credential):
    """A new credential with its secrets. `id` and `secret` sign requests to this API. `token` is for Retraced's API."""

    secret: str
    token: str
    log: str


class Credentials(Model):
    """The credentials of a log."""

    credentials: list[Credential]


@operation("POST", LOG + "/links", READERS, {201: ExpiringUrl})
async def create_link(call: Call, body: NewLink) -> ExpiringUrl:
    """Make a link to the viewer. It works for anyone, until it expires or this credential is revoked."""
    if body.role == "admin" and call.grant.role != "admin":
        raise forbidden("only an admin can make an admin link")
    expires = expiry_in(body.expires_in)
    grant = Grant(
        log=call.log.name,
        role=body.role,
        credential=call.grant.credential,
        group=call.group(body.group),
        expires=expires,
        actor=body.actor,
    )
    url, until = link_url(call.log.keys, call.log.settings, call.base_url, grant), format_time(expires)
    await call.log.record_read(call.grant, "link", to="viewer", group=grant.group, role=body.role, expires=until)
    return ExpiringUrl(url=url, expires=until)


@operation("GET", LOG + "/credentials", ADMINS, {200: Credentials})
async def list_credentials(call: Call) -> object:
    """List the credentials in force, without their secrets."""
    settings = await call.log.check(call.grant)
    return {"credentials": list(map(credentials.describe, settings.credentials.values()))}


@operation("POST", LOG + "/credentials", ADMINS, {201: IssuedCredential}, refusals=[409])
async def create_credential(call: Call, body: NewCredential) -> object:
    """Make a credential. Its secrets are shown only here."""
    log, by = call.log, call.grant.name
    issued = await log.change(
        lambda: credentials.create_credential(
            log.handle, body.role, by=by, group=body.group, label=body.label, conditions=call.conditions
        )
    )
    return issued.to_dict(log.name)


@operation("DELETE", LOG + "/credentials/{id}", ADMINS, {204: None}, refusals=[404, 409])
async def revoke_credential(call: Call) -> None:
    """Revoke a credential at once, with every link and viewer session that was made from it."""
    log, credential_id, by = call.log, call.request.path_params["id"], call.grant.name
    await log.change(
        lambda: credentials.revoke_credential(log.handle, credential_id, by=by, conditions=call.conditions)
    )
