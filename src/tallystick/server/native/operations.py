"""How an operation is declared. Its route, its checks and its part of the OpenAPI document all come from that."""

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
    """An authenticated and authorised request, as its handler is given it."""

    host: Host
    log: Hosted
    grant: Grant
    conditions: WriteConditions
    request: Request
    body: bytes

    def group(self, asked: str | None) -> str | None:
        """Return the group to act on, or None for the whole log.

        A caller who is limited to one group gets that group, and is refused for naming another.
        """
        if self.grant.group is not None and asked not in (None, self.grant.group):
            raise forbidden("this credential or link is limited to another group")
        return asked if self.grant.group is None else self.grant.group

    @property
    def base_url(self) -> str:
        return self.host.config.base_url or f"{self.request.scope['scheme']}://{self.request.headers['host']}"


Handler = Callable[..., Awaitable[Any]]


@dataclass(frozen=True, kw_only=True)
class Operation:
    """One method of one path: its handler, who may call it, and what it takes and returns."""

    method: str
    path: str
    handler: Handler
    roles: Collection[Role]
    links: bool  # Whether a viewer link with one of those roles may call it too.
    tokens: bool  # Whether a credential may send its bearer token, in place of a signature.
    # Status -> the body's type, a list of media types, or None. The first status is used unless the handler returns
    # a Response of its own.
    answers: Mapping[int, Any]
    refusals: Collection[int]  # The error statuses to document, beyond those that any operation can give.
    query: Any  # The type of the handler's `query` argument, or None if it has none.
    body: Any  # The type of the handler's `body` argument, or None if it has none.
    appends: bool  # Whether the body is events. The handler then parses it itself, and the commit checks the grant.


def operation(
    method: str,
    path: str,
    roles: Collection[Role],
    answers: Mapping[int, Any],
    *,
    links: bool = False,
    tokens: bool = False,
    refusals: Collection[int] = (),
    appends: bool = False,
) -> Callable[[Handler], Operation]:
    """Return a decorator that turns a handler into an `Operation`. Its type hints give the query's and body's types."""

    def declare(handler: Handler) -> Operation:
        hints = get_type_hints(handler)
        return Operation(
            method=method,
            path=path,
            handler=handler,
            roles=roles,
            links=links,
            tokens=tokens,
            answers=answers,
            refusals=refusals,
            query=hints.get("query"),
            body=hints.get("body"),
            appends=appends,
        )

    return declare
