"""One declaration for each operation, from which come both its checks and its part of the OpenAPI document."""

from collections.abc import Awaitable, Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, get_type_hints

import msgspec
from starlette.requests import Request

from tallystick.http.problems import forbidden
from tallystick.log.commit.idempotency import WriteConditions
from tallystick.log.state.grants import Grant
from tallystick.log.state.settings import Role
from tallystick.server.hosting import Host, Hosted

ANYONE: tuple[Role, ...] = ("publisher", "reader", "admin")
PUBLISHERS: tuple[Role, ...] = ("publisher", "admin")
READERS: tuple[Role, ...] = ("reader", "admin")
ADMINS: tuple[Role, ...] = ("admin",)

LOG = "/v1/logs/{log}"


class Call(msgspec.Struct, frozen=True):
    host: Host
    log: Hosted
    grant: Grant
    conditions: WriteConditions
    request: Request
    body: bytes

    def group(self, asked: str | None) -> str | None:
        """The group to act on. A caller who is limited to one gets that one, and may name no other."""
        if self.grant.group is not None and asked not in (None, self.grant.group):
            raise forbidden("this credential or link is limited to another group")
        return asked if self.grant.group is None else self.grant.group

    @property
    def base_url(self) -> str:
        return self.host.config.base_url or f"{self.request.scope['scheme']}://{self.request.headers['host']}"


Handler = Callable[..., Awaitable[Any]]


@dataclass(frozen=True, kw_only=True)
class Operation:
    method: str
    path: str
    handler: Handler
    roles: Collection[Role]
    links: bool  # Whether a viewer link of such a role may call it too.
    answers: Mapping[int, Any]  # Status -> the body's type, a list of media types, or None. The first is usual.
    refusals: Collection[int]  # Beyond those that any operation can give.
    query: Any  # The types of the handler's arguments of these names.
    body: Any
    appends: bool  # Its body is events, which the handler parses itself, and its commit checks the grant.


def operation(
    method: str,
    path: str,
    roles: Collection[Role],
    answers: Mapping[int, Any],
    *,
    links: bool = False,
    refusals: Collection[int] = (),
    appends: bool = False,
) -> Callable[[Handler], Operation]:
    def declare(handler: Handler) -> Operation:
        hints = get_type_hints(handler)
        return Operation(
            method=method,
            path=path,
            handler=handler,
            roles=roles,
            links=links,
            answers=answers,
            refusals=refusals,
            query=hints.get("query"),
            body=hints.get("body"),
            appends=appends,
        )

    return declare
