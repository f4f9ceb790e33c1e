"""The declaration of a route of Retraced's API, and the `Call` that its handler is given."""

import re
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import TypeVar

from starlette.requests import Request
from starlette.responses import Response

from tallystick.errors import InputError, quoted
from tallystick.http.observing import client_address
from tallystick.log.commit.idempotency import WriteConditions
from tallystick.log.state.grants import Grant
from tallystick.log.state.settings import Credential
from tallystick.model.events import flatten, refuse_own_action
from tallystick.server.hosting import Host, Hosted
from tallystick.server.native.parsing import convert
from tallystick.server.posted import parse_json
from tallystick.server.retraced.reading import DEFAULT_VIEW_ACTION, Reader

PUBLISHER = "/publisher/v1/project/{project}"
VIEWER = "/viewer/v1/project/{project}"
ENTERPRISE = "/enterprise/v1"

T = TypeVar("T")


class Who(Enum):
    """Who may use a route."""

    PUBLISHER = auto()  # The token of a publisher or an admin.
    LOG_READER = auto()  # The token of a publisher, an admin, or a reader of the whole log.
    GROUP_READER = auto()  # An enterprise token, or the token of any other reader of one group.
    NEW_VIEWER = auto()  # A viewer token, in the body.
    VIEWER = auto()  # A viewer session.
    MANAGING_VIEWER = auto()  # A session that came from a publisher's or admin's token, and covers its whole group.


@dataclass(frozen=True)
class Call:
    """An authenticated request, with the helpers that handlers use to parse it, read the log and record events."""

    host: Host
    log: Hosted
    grant: Grant
    credential: Credential | None  # None for a viewer.
    request: Request

    @property
    def conditions(self) -> WriteConditions:
        return WriteConditions(grant=self.grant)

    @property
    def retry_conditions(self) -> WriteConditions:
        """The write conditions with the request's Idempotency-Key.

        Use them only on publishers' routes. Publishers share the log's idempotency keys, and a customer must not be
        able to use one up.
        """
        return WriteConditions(self.request.headers.get("idempotency-key"), grant=self.grant)

    @property
    def group(self) -> str:
        """The caller's own group or, for a publisher, the one that the path names."""
        return self.grant.group or self.request.path_params["group"]

    @property
    def owner(self) -> dict[str, str]:
        """The members with which a reply names an object's owner. A log is a project with one environment."""
        return {"project_id": self.log.name, "environment_id": self.log.name, "group_id": self.group}

    @property
    def actor(self) -> str | None:
        """The `actor.id` for the events that record what this caller does."""
        return f"enterprise:{self.credential.id[:7]}" if self.credential else self.grant.actor

    def parameter(self, name: str) -> str | None:
        """Return a query parameter, or None if it is missing or empty. Retraced's clients send unset ones empty."""
        given = self.request.query_params.getlist(name)
        if len(given) > 1:
            raise InputError(f"the parameter '{name}' is given twice")
        return given[0] or None if given else None

    def number(self, name: str) -> int | None:
        text = self.parameter(name)
        if text is not None and not re.fullmatch(r"[1-9][0-9]{0,8}", text):
            raise InputError(f"'{name}' must be a number from 1 up, not {quoted(text)}")
        return None if text is None else int(text)

    async def body(self, model: type[T]) -> T:
        return await json_body(self.request, model)

    async def read(self, work: Callable[[Reader], T]) -> T:
        """Run `work` in a search thread, with a `Reader` that is confined to what the caller may see."""
        keys, seconds = self.log.keys, self.host.limits.search_seconds
        return await self.log.search(self.grant, lambda view: work(Reader(view, keys, self.grant, seconds)))

    async def search(self, work: Callable[[Reader], T]) -> T:
        """Like `read`, for work that shows events to the caller. A log that records reads records this one."""
        found = await self.read(work)
        await self.log.record_read(self.grant, "search", group=self.grant.group)
        return found

    async def record(self, action: str, crud: str, description: str, target: str | None = None) -> None:
        """Add an event to the caller's group about what the caller did."""
        event = {
            "action": action,
            "crud": crud,
            "description": description,
            "source_ip": client_address(self.request.scope) or None,
            "is_anonymous": None if self.actor else True,
            "actor": {"id": self.actor, "name": self.credential and self.credential.label},
            "group": {"id": self.group},
            "target": {"id": target},
        }
        await self.log.append([flatten(event)], self.conditions)

    async def record_view(self) -> None:
        """Record that the caller read events, unless it is a viewer that asked to skip the record."""
        if self.credential:
            # The route's pattern is recorded instead of the URL, which may name a person.
            route = self.request.scope["route"].path.removeprefix("/auditlog")
            await self.record(self.credential.view_action or DEFAULT_VIEW_ACTION, "r", f"{self.request.method} {route}")
        elif self.parameter("skipViewLogEvent") != "true":
            action = self.grant.view_action or DEFAULT_VIEW_ACTION
            await self.record(action, "r", "Viewed the audit log", self.grant.target)


Handler = Callable[[Call], Awaitable[Response]]


@dataclass(frozen=True)
class Operation:
    """One method of one path: who may call it, and its handler."""

    method: str
    path: str
    who: Who
    handler: Handler
    appends: bool = False  # Whether it records events. If so, its body may be large, and its commit checks the grant.
    token_parameter: str | None = None  # A query parameter that may stand in for the Authorization header.


def checked_view_action(action: str | None) -> str:
    """Return the action for view events, or the default. Refuse one that only the log itself may record."""
    refuse_own_action(action or "")
    return action or DEFAULT_VIEW_ACTION


async def json_body(request: Request, model: type[T]) -> T:
    converted: T = convert(parse_json(await request.body() or b"{}"), model, "the body")
    return converted
