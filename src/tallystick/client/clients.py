"""`Client` and `AsyncClient`, which carry out the steps of `Api` with blocking I/O and with asyncio."""

import asyncio
import inspect
import math
import ssl
import time
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator, Mapping
from copy import deepcopy
from functools import cache, wraps
from typing import Any, Concatenate, ParamSpec, Self, TypeVar, cast, get_args

import httpx

from tallystick.client.api import MAX_PAGE, Api
from tallystick.client.calling import Caller
from tallystick.client.steps import Done, Exchange, Outcome, Pause, Steps, T, advance
from tallystick.client.trust import Trust
from tallystick.errors import InputError, quoted, require_text
from tallystick.evidence.feeds import FeedEvidence
from tallystick.forks import renew_after_fork
from tallystick.model.results import Event
from tallystick.schemes.escher import Credentials, EscherProfile
from tallystick.schemes.escher.httpx import EscherAuth

P = ParamSpec("P")
Method = TypeVar("Method", bound=Callable[..., object])

_PROFILE = EscherProfile("tallystick/v1/escher_request")
# `AsyncClient` decodes and verifies a larger answer in a thread, so as not to block the event loop.
_MAX_INLINE_BYTES = 64 << 10
# `AsyncClient` queues further calls itself, because httpx's pool takes time quadratic in the requests that wait in it.
_MAX_CONCURRENT_CALLS = 16
# Loopback addresses bypass any proxy that the environment names, since such a proxy could not reach them.
_DIRECT = dict.fromkeys(("all://localhost", "all://127.0.0.1", "all://[::1]"))


class _Base:
    """The settings and state that `Client` and `AsyncClient` have in common."""

    def __init__(
        self,
        url: str,
        *,
        id: str,
        secret: str,
        log: str = "default",
        key: str | None = None,
        since: Mapping[str, Any] | None = None,
        timeout: float = 30,
        retries: int = 6,
        ssl_context: ssl.SSLContext | None = None,
    ) -> None:
        """Set up a client for the log named `log` on the server at `url`. No request is made yet.

        `url` is a scheme, host and port, with no path. `id` and `secret` are those of a credential for that log.

        With `key`, the log's public key, the client verifies answers and raises VerificationError if a check fails.
        Their checkpoints must be consistent with each other, and must extend `since`, a checkpoint kept from earlier.
        Without `key`, no signature or proof is verified.

        `timeout` is in seconds, for each wait on the network. `retries` is the number of further attempts after a
        network error or a status of 429, 502, 503 or 504. `ssl_context` is for a private certificate authority or a
        client certificate.
        """
        if key is None and since is not None:
            raise InputError("'since' can only be checked with the log's public key")
        if not (isinstance(timeout, int | float) and 0 < timeout < math.inf):
            raise InputError(f"timeout must be a number of seconds above 0, not {quoted(timeout)}")
        caller = Caller(url, log, retries)
        self._api = Api(caller, None if key is None else Trust(caller, key, since))
        credentials = Credentials(require_text("the credential's id", id), require_text("the secret", secret))
        self._options: dict[str, Any] = {
            "auth": EscherAuth(credentials, _PROFILE),
            "timeout": timeout,
            "follow_redirects": False,
            "verify": ssl_context or _default_ssl_context(),
            "mounts": _DIRECT,
        }
        self._is_closed = False
        self._renew()
        renew_after_fork(self)

    @property
    def last_checkpoint(self) -> dict[str, Any] | None:
        """The largest checkpoint verified so far, or None. Keep it, and give it to the next client as `since`."""
        largest = self._api.largest
        return deepcopy(largest.signed) if largest else None

    def _renew(self) -> None:
        """Create the connection pool. This runs at the start, and again in a forked child."""
        raise NotImplementedError

    def _request(self, step: Exchange) -> dict[str, Any]:
        timeout = self._options["timeout"]
        return {
            "headers": step.headers,
            "content": step.body,
            "timeout": httpx.Timeout(timeout, read=timeout + step.wait),
        }

    def _check_open(self) -> None:
        if self._is_closed:
            raise InputError("the client is closed")


@cache
def _default_ssl_context() -> ssl.SSLContext:
    return httpx.create_ssl_context()


def _described(method: Method, steps: Callable[..., object]) -> Method:
    """Give a client's method the name, docstring and signature of the `Api` method, with `T` in place of `Steps[T]`."""
    signature = inspect.signature(steps)
    result = get_args(signature.return_annotation)[-1]
    vars(wraps(steps)(method))["__signature__"] = signature.replace(return_annotation=result)
    return method


def _blocking(steps: Callable[Concatenate[Api, P], Steps[T]]) -> Callable[Concatenate["Client", P], T]:
    """Turn a method of `Api` into a method of `Client`."""

    def method(self: "Client", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return self._run(steps(self._api, *args, **kwargs))

    return _described(method, steps)


def _awaited(
    steps: Callable[Concatenate[Api, P], Steps[T]],
) -> Callable[Concatenate["AsyncClient", P], Coroutine[Any, Any, T]]:
    """Turn a method of `Api` into a coroutine method of `AsyncClient`."""

    async def method(self: "AsyncClient", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return await self._run(steps(self._api, *args, **kwargs))

    return _described(method, steps)


class Client(_Base):
    """A client for one log on a server, with the main methods, results and errors of `Log`.

    Any call can also raise AccessDenied or RequestFailed. Threads may share a client, and a forked process may go on
    using it. End it with `close` or a `with` block.
    """

    append = _blocking(Api.append)
    append_many = _blocking(Api.append_many)
    get = _blocking(Api.get)
    search = _blocking(Api.search)
    count = _blocking(Api.count)
    feed = _blocking(Api.feed)
    erase = _blocking(Api.erase)
    forget = _blocking(Api.forget)
    checkpoint = _blocking(Api.checkpoint)
    prove = _blocking(Api.prove)
    export = _blocking(Api.export)
    create_link = _blocking(Api.create_link)
    create_export_link = _blocking(Api.create_export_link)
    create_credential = _blocking(Api.create_credential)
    list_credentials = _blocking(Api.list_credentials)
    revoke_credential = _blocking(Api.revoke_credential)

    def scan(self, query: str = "", *, group: str | None = None) -> Iterator[Event]:
        """Yield every matching event that was in the log when the scan began, newest first.

        This calls `search` page by page, with the same `query` and `group`, so an erasure during the scan shows.
        """
        cursor = None
        while True:
            page = self.search(query, group=group, limit=MAX_PAGE, cursor=cursor)
            yield from page.events
            if (cursor := page.cursor) is None:
                return

    def close(self) -> None:
        """Close the connections. Later calls raise InputError."""
        self._is_closed = True
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _renew(self) -> None:
        self._http = httpx.Client(**self._options)

    def _run(self, steps: Steps[T]) -> T:
        self._check_open()
        outcome: Outcome | None = None
        while not isinstance(step := advance(steps, outcome), Done):
            if isinstance(step, Pause):
                time.sleep(step.seconds)
            outcome = self._exchange(step) if isinstance(step, Exchange) else None
        return cast(T, step.result)

    def _exchange(self, step: Exchange) -> Outcome:
        try:
            with self._http.stream(step.method, step.url, **self._request(step)) as response:
                if step.sink and response.status_code == 200:
                    for chunk in response.iter_bytes():
                        step.sink.write(chunk)
                else:
                    response.read()
        except httpx.RequestError as error:
            return error
        return response


def feed_evidence(client: Client, after: int, *, since: int | None, wait: int) -> FeedEvidence:
    """Return the evidence for a page of the feed, unverified, for a caller that keeps what fails."""
    return client._run(client._api.feed_evidence(after, since, wait))


class AsyncClient(_Base):
    """`Client` for asyncio, with the same arguments and methods.

    The tasks of one event loop may share a client, which serves 16 calls at a time. End it with `aclose` or an
    `async with` block.
    """

    append = _awaited(Api.append)
    append_many = _awaited(Api.append_many)
    get = _awaited(Api.get)
    search = _awaited(Api.search)
    count = _awaited(Api.count)
    feed = _awaited(Api.feed)
    erase = _awaited(Api.erase)
    forget = _awaited(Api.forget)
    checkpoint = _awaited(Api.checkpoint)
    prove = _awaited(Api.prove)
    export = _awaited(Api.export)
    create_link = _awaited(Api.create_link)
    create_export_link = _awaited(Api.create_export_link)
    create_credential = _awaited(Api.create_credential)
    list_credentials = _awaited(Api.list_credentials)
    revoke_credential = _awaited(Api.revoke_credential)

    async def scan(self, query: str = "", *, group: str | None = None) -> AsyncIterator[Event]:
        """Yield every matching event that was in the log when the scan began, newest first.

        This calls `search` page by page, with the same `query` and `group`, so an erasure during the scan shows.
        """
        cursor = None
        while True:
            page = await self.search(query, group=group, limit=MAX_PAGE, cursor=cursor)
            for event in page.events:
                yield event
            if (cursor := page.cursor) is None:
                return

    async def aclose(self) -> None:
        """Close the connections. Later calls raise InputError."""
        self._is_closed = True
        await self._http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.aclose()

    def _renew(self) -> None:
        self._http = httpx.AsyncClient(**self._options)
        self._slots = asyncio.Semaphore(_MAX_CONCURRENT_CALLS)

    async def _run(self, steps: Steps[T]) -> T:
        self._check_open()
        while isinstance(step := await self._run_until_pause(steps), Pause):
            await asyncio.sleep(step.seconds)
        return cast(T, step.result)

    async def _run_until_pause(self, steps: Steps[T]) -> Pause | Done:
        """Take a slot and run the steps until they finish or pause. A call that waits to retry has no slot."""
        async with self._slots:
            step = advance(steps, None)
            while isinstance(step, Exchange):
                outcome = await self._exchange(step)
                is_large = isinstance(outcome, httpx.Response) and outcome.num_bytes_downloaded > _MAX_INLINE_BYTES
                step = await asyncio.to_thread(advance, steps, outcome) if is_large else advance(steps, outcome)
            return step

    async def _exchange(self, step: Exchange) -> Outcome:
        try:
            async with self._http.stream(step.method, step.url, **self._request(step)) as response:
                if step.sink and response.status_code == 200:
                    async for chunk in response.aiter_bytes():
                        step.sink.write(chunk)
                else:
                    await response.aread()
        except httpx.RequestError as error:
            return error
        return response
