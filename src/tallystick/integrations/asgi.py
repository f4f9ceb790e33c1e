"""Middleware that names the actor of each request's changes, for FastAPI, Starlette and any other ASGI framework."""

from collections.abc import Awaitable, Callable, Iterable, Mapping, MutableMapping
from typing import Any

from tallystick.capture.actors import Actor, asking, client_address, parse_proxies

__all__ = ["AuditMiddleware"]


class AuditMiddleware:
    """Records each change that a request makes with its actor and address.

    The actor is read at the write, from `request.state.actor`: an id, or a mapping with `id`, `name` and more. So a
    dependency or an inner middleware can set it. X-Forwarded-For is believed only from `proxies`, which are addresses
    or networks.
    """

    def __init__(self, app: Callable[..., Awaitable[None]], *, proxies: Iterable[str] = ()) -> None:
        self._app, self._proxies = app, parse_proxies(proxies)

    async def __call__(self, scope: MutableMapping[str, Any], receive: Any, send: Any) -> None:
        if scope["type"] not in ("http", "websocket"):
            return await self._app(scope, receive, send)
        # Inner layers may copy the scope, but they share this mapping.
        state = scope.setdefault("state", {})
        forwarded = b",".join(value for name, value in scope["headers"] if name == b"x-forwarded-for")
        address = client_address((scope.get("client") or [""])[0], forwarded.decode("latin-1"), self._proxies)

        def find_actor() -> Actor:
            actor = state.get("actor")
            return {"source_ip": address, **(actor if isinstance(actor, Mapping) else {"id": actor})}

        with asking(find_actor):
            return await self._app(scope, receive, send)
