"""The server's ASGI app, which joins all the routes, and the server that runs it."""

import socket
from collections.abc import Awaitable
from functools import partial
from typing import Any

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import BaseRoute, Route, Router
from starlette.types import ASGIApp, Receive, Scope, Send

from tallystick.http.guard import Guard
from tallystick.http.problems import Problem
from tallystick.http.running import AppServer
from tallystick.server import health, native, retraced, tiles, viewer
from tallystick.server.delivering import delivering
from tallystick.server.hosting import Host
from tallystick.server.jobs import running_jobs
from tallystick.server.native.endpoint import Endpoint
from tallystick.server.retraced.endpoint import is_retraceds, refusal
from tallystick.server.witness_client import witnessing


def make_routes(host: Host) -> list[BaseRoute]:
    return [
        *native.routes(host),
        *viewer.routes(host),
        *tiles.routes(host),
        *health.routes(host),
        Route("/metrics", partial(_metrics, host)),
        *retraced.routes(host),
    ]


def make_app(host: Host) -> ASGIApp:
    routes = make_routes(host)
    direct = [route for route in routes if isinstance(route, Route) and isinstance(route.app, Endpoint)]
    others = Router([route for route in routes if route not in direct], redirect_slashes=False, default=_no_such_route)

    def dispatch(scope: Scope, receive: Receive, send: Send) -> Awaitable[None]:
        # Starlette's router would add a twentieth to the work of reading a request. Native routes can do without it,
        # since they check the method themselves and their paths have only plain parameters.
        for route in direct:
            if match := route.path_regex.match(scope["path"]):
                scope["route"], scope["path_params"] = route, match.groupdict()
                return route.app(scope, receive, send)
        return others(scope, receive, send)

    return Guard(dispatch, host, refusal=_refusal)


def _refusal(scope: Scope, problem: Problem) -> Response:
    """Return the error response in the format of the API that the path belongs to."""
    return refusal(scope, problem) if is_retraceds(scope["path"]) else problem.response()


async def _metrics(host: Host, request: Request) -> Response:
    return host.metrics.response()


async def _no_such_route(scope: Scope, receive: Receive, send: Send) -> None:
    raise Problem(404, "no_such_route", "there is no such route; /openapi.json lists the native API")


class Server(AppServer):
    """The HTTP server, which also runs the background jobs, witness client and streams for as long as it serves."""

    def __init__(self, host: Host, **options: Any) -> None:
        super().__init__(make_app(host), host.limits, **options)
        self._host = host

    async def serve(self, sockets: list[socket.socket] | None = None) -> None:
        async with running_jobs(self._host), witnessing(self._host), delivering(self._host):
            await super().serve(sockets)

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self._host.watcher.drain()
        await super().shutdown(sockets)
