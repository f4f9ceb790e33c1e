"""The server's ASGI app, which joins all the routes, and the server that runs it."""

import socket
from functools import partial
from typing import Any

from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import BaseRoute, Route, Router
from starlette.types import ASGIApp, Receive, Scope, Send

from tallystick.errors import RolledBack, TallystickError, VerificationError
from tallystick.http.guard import Guard
from tallystick.http.problems import Problem, try_later
from tallystick.http.running import AppServer
from tallystick.log.commit.writer import open_for_writing
from tallystick.server import native, retraced, tiles, viewer
from tallystick.server.hosting import Host
from tallystick.server.jobs import running_jobs
from tallystick.server.retraced.endpoint import is_retraceds, refusal
from tallystick.server.witness_client import witnessing


def make_routes(host: Host) -> list[BaseRoute]:
    return [
        *native.routes(host),
        *viewer.routes(host),
        *tiles.routes(host),
        *(Route(path, partial(_health, host)) for path in ("/healthz", "/auditlog/healthz")),
        Route("/metrics", partial(_metrics, host)),
        *retraced.routes(host),
    ]


def make_app(host: Host) -> ASGIApp:
    return Guard(Router(make_routes(host), redirect_slashes=False, default=_no_such_route), host, refusal=_refusal)


def _refusal(scope: Scope, problem: Problem) -> Response:
    """Return the error response in the format of the API that the path belongs to."""
    return refusal(scope, problem) if is_retraceds(scope["path"]) else problem.response()


async def _health(host: Host, request: Request) -> Response:
    """Answer 200 if the home log passes the checks that precede a write, and its last commit did not just fail."""
    home = host.logs[host.config.home]
    try:
        await home.look_up(lambda view: open_for_writing(view, home.keys))
    except VerificationError:
        raise try_later(503, "tampered", "the stored log does not verify, so it takes no writes", 60) from None
    except RolledBack:  # `problem_of` gives this error its own code.
        raise
    except TallystickError:
        raise try_later(503, "unavailable", "the database is unavailable", 2) from None
    if home.queue.is_failing:
        raise try_later(503, "unavailable", "the last write to the database failed", 2)
    return JSONResponse({"status": "ok"})


async def _metrics(host: Host, request: Request) -> Response:
    return host.metrics.response()


async def _no_such_route(scope: Scope, receive: Receive, send: Send) -> None:
    raise Problem(404, "no_such_route", "there is no such route; /openapi.json lists the native API")


class Server(AppServer):
    """The HTTP server, which also runs the background jobs and the witness client for as long as it serves."""

    def __init__(self, host: Host, **options: Any) -> None:
        super().__init__(make_app(host), host.limits, **options)
        self._host = host

    async def serve(self, sockets: list[socket.socket] | None = None) -> None:
        async with running_jobs(self._host), witnessing(self._host):
            await super().serve(sockets)
