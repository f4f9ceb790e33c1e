"""The middleware that makes a request's user the actor, and runs a relay in a thread if that is wanted."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

from asgiref.sync import iscoroutinefunction, markcoroutinefunction
from django.db import DEFAULT_DB_ALIAS

from tallystick.capture.actors import Actor, asking, client_address, parse_proxies
from tallystick.integrations.django.conf import open_log, option
from tallystick.integrations.django.database import connected
from tallystick.integrations.django.recording import describe_user, forgotten, is_known


class AuditMiddleware:
    """Records each change that a request makes with its user and address. The user is read at the write."""

    sync_capable = async_capable = True

    def __init__(self, get_response: Callable[[Any], Any]) -> None:
        self._get_response, self._is_async = get_response, iscoroutinefunction(get_response)
        self._proxies = parse_proxies(option("PROXIES"))
        if self._is_async:
            markcoroutinefunction(self)

    def __call__(self, request: Any) -> Any:
        if self._is_async:
            return self._respond(request)
        with self._serving(request):
            return self._get_response(request)

    async def _respond(self, request: Any) -> Any:
        with self._serving(request):
            return await self._get_response(request)

    @contextmanager
    def _serving(self, request: Any) -> Iterator[None]:
        @cache
        def address() -> str:
            peer, forwarded = (request.META.get(name) or "" for name in ("REMOTE_ADDR", "HTTP_X_FORWARDED_FOR"))
            return client_address(peer, forwarded, self._proxies)

        def find_actor() -> Actor:
            user = getattr(request, "user", None)
            if is_known(user):
                return {**describe_user(user), "source_ip": address()}
            return {} if forgotten.get() else {"source_ip": address()}

        if option("RELAY_THREAD"):
            _start_relay(os.getpid())
        token = forgotten.set(set())
        try:
            with asking(find_actor):
                yield
        finally:
            forgotten.reset(token)


@cache
def _start_relay(process: int) -> None:
    """Start this process's relay. It begins with a request, so that no management command and no parent gets one."""
    from tallystick.capture.relay import keep_relaying

    connect, never = partial(connected, DEFAULT_DB_ALIAS), threading.Event()
    relay = partial(keep_relaying, connect, open_log, never, obey_forget=option("OBEY_FORGET"))
    threading.Thread(target=relay, name="tallystick-relay", daemon=True).start()
