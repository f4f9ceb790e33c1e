"""Retraced's publisher, viewer and enterprise APIs. docs/retraced.md says what differs."""

from collections import defaultdict

from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from tallystick.server.hosting import Host
from tallystick.server.retraced import exports, publishing, querying, searches, sessions, tokens, viewer_search
from tallystick.server.retraced.endpoint import Endpoint

OPERATIONS = [
    operation
    for module in (publishing, sessions, querying, exports, viewer_search, searches, tokens)
    for operation in module.OPERATIONS
]


def routes(host: Host) -> list[Route]:
    by_path = defaultdict(list)
    for operation in OPERATIONS:
        by_path[operation.path].append(operation)
    endpoints = {path: Endpoint(host, operations) for path, operations in by_path.items()}
    return [
        *(Route(prefix + path, endpoint) for path, endpoint in endpoints.items() for prefix in ("", "/auditlog")),
        # What a load balancer may have been told to probe.
        *(Route(path, _empty) for path in ("/", "/auditlog", "/auditlog/")),
        *(Route(path, _no_metrics) for path in ("/metricz", "/auditlog/metricz")),
    ]


async def _empty(request: object) -> Response:
    return Response()


async def _no_metrics(request: object) -> Response:
    return JSONResponse({})
