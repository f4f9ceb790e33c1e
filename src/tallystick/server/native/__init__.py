"""The native API. docs/api.md describes it."""

from collections import defaultdict

import msgspec
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from tallystick.server.hosting import Host
from tallystick.server.native import access, erasures, events, evidence, exports, logs
from tallystick.server.native.endpoint import Endpoint
from tallystick.server.native.openapi import describe_api
from tallystick.server.native.operations import Operation

OPERATIONS = [
    operation
    for module in (events, evidence, exports, erasures, access, logs)
    for operation in vars(module).values()
    if isinstance(operation, Operation)
]


def routes(host: Host) -> list[Route]:
    by_path = defaultdict(list)
    for operation in OPERATIONS:
        by_path[operation.path].append(operation)
    document = msgspec.json.encode(describe_api(OPERATIONS))

    async def openapi(request: Request) -> Response:
        return Response(document, media_type="application/json")

    return [
        *(Route(path, Endpoint(host, operations)) for path, operations in by_path.items()),
        Route("/openapi.json", openapi),
    ]
