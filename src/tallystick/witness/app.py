"""The witness's HTTP routes: C2SP's `add-checkpoint`, each log's latest cosigned checkpoint, and metrics."""

import logging
import re
from functools import partial

from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Route, Router
from starlette.types import ASGIApp, Receive, Scope, Send

from tallystick.errors import NotFound
from tallystick.evidence.submissions import MAX_SUBMISSION_BYTES, Submission
from tallystick.http.guard import Guard
from tallystick.http.limits import HttpLimits
from tallystick.http.observing import RequestMetrics, log_event, note_of
from tallystick.http.problems import Problem
from tallystick.http.workers import Workers
from tallystick.witness.folder import WitnessFolder
from tallystick.witness.judging import Verdict


class WitnessService:
    """A witness folder served over HTTP, with the limits and metrics that `Guard` needs."""

    def __init__(self, folder: WitnessFolder) -> None:
        self.limits = HttpLimits(body_seconds=20, drain_seconds=10, requests=256)
        self.metrics = RequestMetrics()
        self._folder, self._workers = folder, Workers("witness", 4)

    def app(self) -> ASGIApp:
        routes = [
            Route("/add-checkpoint", self._add_checkpoint, methods=["POST"]),
            Route("/{origin_hash}/checkpoint", self._checkpoint),
            Route("/metrics", self._metrics),
        ]
        router = Router(routes, redirect_slashes=False, default=_no_such_route)
        return Guard(router, self, max_body=MAX_SUBMISSION_BYTES)

    def close(self) -> None:
        self._workers.close()

    async def _add_checkpoint(self, request: Request) -> Response:
        submission = Submission.parse(await request.body())
        outcome = await self._workers.run(partial(self._folder.add_checkpoint, submission))
        origin = note_of(request.scope).log = submission.note.head().origin
        if outcome.kept:
            level = logging.ERROR if outcome.kept.kind == "fork" else logging.WARNING
            log_event("conflict", level, log=origin, kind=outcome.kept.kind)
        if outcome.verdict is Verdict.ACCEPTED:
            return PlainTextResponse(outcome.cosignature)
        if outcome.verdict is Verdict.OTHER_SIZE:
            return Response(f"{outcome.size}\n", 409, {"content-type": "text/x.tlog.size"})
        status, detail = outcome.verdict.value
        raise Problem(status, outcome.verdict.name.lower(), detail)

    async def _checkpoint(self, request: Request) -> Response:
        hashed = request.path_params["origin_hash"]
        if not re.fullmatch("[0-9a-f]{64}", hashed):
            raise NotFound("expected the SHA-256 of a log's origin, in lower-case hex")
        watched = await self._workers.run(partial(self._folder.watched, hashed))
        if watched.note is None:
            raise NotFound("the witness has cosigned nothing of that log")
        return PlainTextResponse(watched.note)

    async def _metrics(self, request: Request) -> Response:
        return self.metrics.response()


async def _no_such_route(scope: Scope, receive: Receive, send: Send) -> None:
    raise Problem(404, "no_such_route", "this is a witness, which takes POST /add-checkpoint")
