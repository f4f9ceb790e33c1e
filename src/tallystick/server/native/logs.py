"""The operations that describe, list and create the logs of a server."""

from typing import Annotated

from msgspec import Meta

from tallystick.errors import InputError
from tallystick.http.problems import Problem, forbidden
from tallystick.log.admin.credentials import create_credential
from tallystick.log.folder import LOG_NAME, open_log
from tallystick.log.state.head import open_head
from tallystick.log.state.settings import Role
from tallystick.model.times import format_time
from tallystick.server.limits import MAX_LOGS
from tallystick.server.native.access import IssuedCredential
from tallystick.server.native.models import Model, Time
from tallystick.server.native.operations import ADMINS, ANYONE, LOG, Call, operation


class Access(Model):
    """What the caller may do. Only a link expires."""

    role: Role
    group: str | None
    expires: Time | None


class LogSummary(Model):
    """A log's name and public key, and the caller's access to it.

    A verifier should get `key` by a way that does not depend on this server. `failures` is how many faults the
    server's own verification has found. It is null unless the caller is an admin.
    """

    name: str
    key: str
    access: Access
    failures: int | None


class Logs(Model):
    """The names of the logs that the caller may know of."""

    logs: list[str]


class NewLog(Model):
    """A request for a new log."""

    name: Annotated[str, Meta(pattern=f"^{LOG_NAME.pattern}$")]
    origin: Annotated[str, Meta(min_length=1, max_length=255, description="The name that it signs under.")] | None = (
        None
    )


class CreatedLog(Model):
    """A new log's name and public key, and its first admin credential."""

    name: str
    key: str
    credential: IssuedCredential


@operation("GET", LOG, ANYONE, {200: LogSummary}, links=True)
async def get_log(call: Call) -> LogSummary:
    """Get the log's public key, and what the caller may do in the log."""
    grant, head = call.grant, await call.log.look_up(lambda view: open_head(view, call.log.keys))
    return LogSummary(
        name=call.log.name,
        key=str(head.history.keys[-1]),
        access=Access(
            role=grant.role, group=grant.group, expires=format_time(grant.expires) if grant.expires else None
        ),
        failures=call.log.failures if grant.role == "admin" else None,
    )


@operation("GET", "/v1/logs", ANYONE, {200: Logs})
async def list_logs(call: Call) -> Logs:
    """List the name of the caller's log or, for an admin of the server's home log, of every log."""
    return Logs(logs=await call.host.lookups.run(call.host.names) if _is_home_admin(call) else [call.log.name])


@operation("POST", "/v1/logs", ADMINS, {201: CreatedLog}, refusals=[409])
async def create_log(call: Call, body: NewLog) -> object:
    """Make a log, with its first admin credential. Only an admin of the server's home log may do this."""
    if not _is_home_admin(call):
        raise forbidden("only an admin of the server's home log can make logs")

    def create() -> object:
        names = call.host.names()
        if len(names) >= MAX_LOGS:
            raise InputError(f"the API makes no more than {MAX_LOGS:,} logs")
        exists = Problem(409, "exists", f"the log '{body.name}' exists already")
        if body.name in names:
            raise exists
        location, timeout = call.host.config.location, call.host.limits.lock_seconds
        handle = open_log(location, body.name, create=True, origin=body.origin, timeout=timeout)
        try:
            if not handle.is_new:  # A concurrent request or process created it first.
                raise exists
            issued = create_credential(handle, "admin", by=call.grant.name)
        finally:
            handle.store.close()
        return {"name": body.name, "key": str(handle.keys.signing.public), "credential": issued.to_dict(body.name)}

    return await call.log.change(create)


def _is_home_admin(call: Call) -> bool:
    return call.grant.role == "admin" and call.log.name == call.host.config.home
