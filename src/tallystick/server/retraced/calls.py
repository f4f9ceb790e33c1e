"""A route of Retraced's API, and what its handler is given."""

import re
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import TypeVar

import msgspec
from starlette.requests import Request
from starlette.responses import Response

from tallystick.errors import InputError, quoted
from tallystick.http.observing import client_address
from tallystick.log.commit.idempotency import WriteConditions
from tallystick.log.state.grants import Grant
from tallystick.log.state.settings import Credential
from tallystick.model.events import flatten, refuse_own_action
from tallystick.server.hosting import Host, Hosted
from tallystick.server.native.parsing import convert, parse_json
from tallystick.server.retraced.reading import DEFAULT_VIEW_ACTION, Reader

PUBLISHER = "/publisher/v1/project/{project}"
VIEWER = "/viewer/v1/project/{project}"
ENTERPRISE = "/enterprise/v1"

T = TypeVar("T")


class Who(Enum):
    """Who may use a route."""

    PUBLISHER = auto()  # The token of a publisher or an admin.
    LOG_READER = auto()  # Those, and that of a reader of the whole log.
    GROUP_READER = auto()  # An enterprise token, or that of any other reader of one group.
    NEW_VIEWER = auto()  # A viewer token, in the body.
    VIEWER = auto()  # A viewer session.
    MANAGING_VIEWER = auto()  # One that came from a publisher's token, and covers its whole group.


@dataclass(frozen=True)
class Call:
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
        """For publishers only: all share a log's idempotency keys, so a customer must not get to use one up."""
        return WriteConditions(self.request.headers.get("idempotency-key"), grant=self.grant)

    @property
    def group(self) -> str:
        """The caller's own group or, for a publisher, the one that the path names."""
        return self.grant.group or self.request.path_params["group"]

    @property
    def owner(self) -> dict[str, str]:
        """How replies say whose something is. A log is a project with one environment."""
        return {"project_id": self.log.name, "environment_id": self.log.name, "group_id": self.group}

    @property
    def actor(self) -> str | None:
        """Who is looking, as the group's own events name them."""
        return f"enterprise:{self.credential.id[:7]}" if self.credential else self.grant.actor

    def parameter(self, name: str) -> str | None:
        """None also for an empty one, which is how the clients leave it out."""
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
        keys, seconds = self.log.keys, self.host.limits.search_seconds
        return await self.log.search(self.grant, lambda view: work(Reader(view, keys, self.grant, seconds)))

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
        if self.credential:
            # The route's pattern and not the URL, which may name a person.
            route = self.request.scope["route"].path.removeprefix("/auditlog")
            await self.record(self.credential.view_action or DEFAULT_VIEW_ACTION, "r", f"{self.request.method} {route}")
        elif self.parameter("skipViewLogEvent") != "true":
            action = self.grant.view_action or DEFAULT_VIEW_ACTION
            await self.record(action, "r", "Viewed the audit log", self.grant.target)


Handler = Callable[[Call], Awaitable[Response]]


@dataclass(frozen=True)
class Operation:
    method: str
    path: str
    who: Who
    handler: Handler
    appends: bool = False  # Its commit checks the caller, so nothing else needs to.
    token_parameter: str | None = None  # May stand in for the Authorization header.


def reply(value: object, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    return Response(msgspec.json.encode(value), status, headers, "application/json")


def checked_view_action(action: str | None) -> str:
    refuse_own_action(action or "")
    return action or DEFAULT_VIEW_ACTION


async def json_body(request: Request, model: type[T]) -> T:
    converted: T = convert(parse_json(await request.body() or b"{}"), model, "the body")
    return converted
