"""The routes for the viewer's page and static files. These contain no log data, so they need no credential."""

from collections.abc import Sequence
from hashlib import sha256

from starlette.requests import Request
from starlette.responses import RedirectResponse, Response
from starlette.routing import Route

from tallystick.http.problems import Problem
from tallystick.server.hosting import Host
from tallystick.web.viewer import viewer_files

# `mimetypes` is not used: on some systems it calls a script plain text, which no browser runs as a module.
_MEDIA_TYPES = {"": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}


def routes(host: Host) -> list[Route]:
    contents = viewer_files()
    tags = {path: f'"{sha256(content).hexdigest()[:32]}"' for path, content in contents.items()}
    headers = {
        "cache-control": "no-cache",
        "content-security-policy": _policy(host.config.embed_origins),
        "referrer-policy": "no-referrer",
        "x-robots-tag": "noindex",
    }

    async def file(request: Request) -> Response:
        path = request.path_params["path"]
        if path not in contents:
            raise Problem(404, "not_found", "the viewer has no such file")
        tagged = headers | {"etag": tags[path]}
        if tags[path] in request.headers.get("if-none-match", ""):
            return Response(status_code=304, headers=tagged)
        return Response(contents[path], headers=tagged, media_type=_MEDIA_TYPES[path.rpartition(".")[2]])

    async def add_slash(request: Request) -> Response:
        query = request.scope["query_string"].decode("latin-1")
        return RedirectResponse(f"view/?{query}" if query else "view/")

    return [Route("/view", add_slash), Route("/view/{path:path}", file)]


def _policy(embedders: Sequence[str]) -> str:
    """Return the viewer's Content-Security-Policy, under which only `embedders` may show it in a frame."""
    ancestors = " ".join(embedders) or "'none'"
    return (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; "
        f"form-action 'none'; frame-ancestors {ancestors}; require-trusted-types-for 'script'; trusted-types 'none'"
    )
