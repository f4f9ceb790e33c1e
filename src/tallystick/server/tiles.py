"""The routes for C2SP tiles, from which anybody can rebuild a log's tree.

They need no credential, so they are off unless the operator passes `--tiles`.
"""

from functools import partial

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from tallystick.errors import NotFound
from tallystick.evidence.tiles import Tile, bundle
from tallystick.http.observing import note_of
from tallystick.http.workers import Slots
from tallystick.log.admin.witnesses import current_note
from tallystick.log.state.head import open_for_signing
from tallystick.server.hosting import Host, Hosted

_IMMUTABLE = {"cache-control": "public, max-age=31536000, immutable"}


def routes(host: Host) -> list[Route]:
    if not host.config.tiles:
        return []
    # These callers are anonymous, so all of them together get at most two of the search threads.
    slots = Slots("requests for tiles", 256, 256, at_once=2)

    async def answer(request: Request) -> Response:
        path, is_plain = request.path_params.get("tile"), b"%" not in request.scope["raw_path"]
        tile = Tile.parse(path) if path else None
        if not is_plain or (path is not None and tile is None):
            raise NotFound("that is not the path of a tile")
        async with slots.take(None):
            hosted = await host.named(request.path_params["log"])
            if hosted is None:
                raise NotFound("there is no such log")
            note_of(request.scope).log = hosted.name
            return await host.searches.run(partial(_tile, hosted, tile) if tile else partial(_checkpoint, hosted))

    return [Route("/tiles/{log}/checkpoint", answer), Route("/tiles/{log}/tile/{tile:path}", answer)]


def _checkpoint(hosted: Hosted) -> Response:
    with hosted.store.reading() as view:
        note = current_note(view, hosted.keys)
    return Response(str(note), media_type="text/plain; charset=utf-8", headers={"cache-control": "no-cache"})


def _tile(hosted: Hosted, tile: Tile) -> Response:
    with hosted.store.reading() as view:
        # Caches keep a tile for good, so it comes only from a tree that the log would sign.
        if not tile.is_within(open_for_signing(view, hosted.keys).head.checkpoint.size):
            raise NotFound("the log has not reached that tile")
        if tile.level is None:
            body = bundle(entry.leaf for entry in view.entries_at(tile.positions))
        else:
            body = tile.hashes(view.node)
    return Response(body, media_type="application/octet-stream", headers=_IMMUTABLE)
