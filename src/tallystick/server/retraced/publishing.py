"""The publisher API's routes that record events, singly or in bulk."""

from collections.abc import Callable
from typing import TypeVar

from starlette.responses import Response

from tallystick.http.bodies import reply
from tallystick.server.retraced.calls import PUBLISHER, Call, Operation, Who
from tallystick.server.retraced.incoming import Incoming, parse_bulk, parse_event

# Work on a larger body goes to a thread, so that other requests need not wait for it.
_SMALL = 32 << 10

T = TypeVar("T")


async def _report_event(call: Call) -> Response:
    return reply((await _append(call, parse_event))[0], 201)


async def _report_events(call: Call) -> Response:
    return reply(await _append(call, parse_bulk), 201)


async def _append(call: Call, parse: Callable[[bytes], list[Incoming]]) -> list[dict[str, str]]:
    body = await call.request.body()

    async def run(work: Callable[[], T]) -> T:
        return work() if len(body) <= _SMALL else await call.host.large_writes.run(work)

    events = await run(lambda: parse(body))
    leaves = await call.log.append([event.flat for event in events], call.retry_conditions)
    return await run(lambda: [event.receipt(leaf.id) for event, leaf in zip(events, leaves, strict=True)])


OPERATIONS = [
    Operation("POST", PUBLISHER + "/event", Who.PUBLISHER, _report_event, appends=True),
    Operation("POST", PUBLISHER + "/event/bulk", Who.PUBLISHER, _report_events, appends=True),
]
