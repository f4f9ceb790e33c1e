"""Retraced's publisher, viewer and enterprise APIs, for its SDKs and widget. docs/retraced.md says what differs.

- `calls` defines a route and the `Call` that its handler is given. `endpoint` and `callers` lead a request there.
- `publishing` records the events that `incoming` parses.
- `reading` finds events, and `documents` puts them into Retraced's shapes.
- `querying` has the GraphQL routes, `schema` their resolvers, and `cost` their limits.
- `viewer_search`, `searches` and `exports` have the other routes that read. `saved` stores searches and exports.
- `sessions` and `tokens` manage viewer sessions and enterprise tokens.
- `templates`, `rules`, `handlebars` and `markdown` produce an event's `display.markdown`.

Rules:

- Paths, member names and error bodies are Retraced's, because existing clients depend on them. Its "project" is a log.
- Events are read only through `reading.Reader`, which confines the caller to their own group and target.
- Cursors and page tokens are not authenticated, so they must never decide what a caller may see.
- A write passes on the call's conditions, so that its own transaction checks that the caller is still allowed.
- An event's text reaches a template only after `markdown.escape_all`.
- Any origin may call these routes, so none of them may read a cookie.
"""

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
        # A load balancer that was set up for Retraced may probe these paths.
        *(Route(path, _empty) for path in ("/", "/auditlog", "/auditlog/")),
        *(Route(path, _no_metrics) for path in ("/metricz", "/auditlog/metricz")),
    ]


async def _empty(request: object) -> Response:
    return Response()


async def _no_metrics(request: object) -> Response:
    return JSONResponse({})
