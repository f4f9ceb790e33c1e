"""ASGI middleware that lets only signed requests through."""

import inspect
from collections.abc import Awaitable, Callable, Iterable, Iterator, MutableMapping, Sequence
from typing import IO, Any, TypeAlias

from tallystick.schemes.escher._authenticating import Keys, Secret, as_lookup, require_secret
from tallystick.schemes.escher._errors import AuthenticationError, EscherError
from tallystick.schemes.escher._gate import MAX_BODY, RESULT_KEY, Gate, Refusal, path_as_sent
from tallystick.schemes.escher._profiles import Profile
from tallystick.schemes.escher._request import CHUNK, Request, require_size
from tallystick.schemes.escher._urls import from_bytes, to_bytes

__all__ = ["EscherMiddleware"]

_Message: TypeAlias = MutableMapping[str, Any]
_Receive: TypeAlias = Callable[[], Awaitable[_Message]]
_Send: TypeAlias = Callable[[_Message], Awaitable[None]]
# Each framework has its own types for these three arguments.
_App: TypeAlias = Callable[[Any, Any, Any], Awaitable[None]]


class _Disconnected(Exception):
    """The client left before it had sent the whole body."""


class EscherMiddleware:
    """ASGI middleware that authenticates HTTP requests and WebSocket handshakes before `app` sees them.

    The app finds the `Authenticated` result in `scope["tallystick.escher"]`, and reads the body as usual. A WebSocket
    handshake is checked as a GET, and lifespan events pass through.

    - `keys`, `profiles` and `require_signed` are as for `authenticate`.
    - `max_body` is the largest body to accept, in bytes. The whole body is kept in memory until it is verified, but is
      read only after the headers, the time and the key id have passed their checks. An aws-chunked body is decoded
      instead, beyond 1 MiB into a temporary file, and the app gets it as a plain body once all of it is verified.
    - `exempt(scope)` returns true for a request that should reach the app unchecked, and without a result.
    - `on_refusal(error)` takes the `AuthenticationError` or `EscherError`, and returns an ASGI app that answers in
      place of the default response.

    `keys` and `exempt` may be async functions. A plain function runs on the event loop, so it must not block.

    By default a refused request gets an RFC 9457 document with the error's `code`: status 401 for an
    `AuthenticationError`, 413 for too large a body, and otherwise 400. A refused WebSocket is closed with code 1008.

    The middleware also refuses spellings that share a signature with a request that the app might route differently: a
    method that is not in upper case, and a path with a raw `#` or, unless the profile keeps them, `.`, `..` or `//`. A
    proxy in front must pass on Host and the path unchanged.
    """

    def __init__(
        self,
        app: _App,
        keys: Keys | Callable[[str], Awaitable[Secret]],
        profiles: Profile | Sequence[Profile],
        *,
        require_signed: Iterable[str] = (),
        max_body: int = MAX_BODY,
        exempt: Callable[[Any], bool | Awaitable[bool]] | None = None,
        on_refusal: Callable[[Refusal], _App] | None = None,
    ) -> None:
        self.app = app
        self._look_up = as_lookup(keys)
        self._gate = Gate(profiles, require_signed, max_body)
        self._exempt = exempt
        self._on_refusal = on_refusal or self._refusal

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        """Pass an authenticated or exempt request to the app, and refuse any other."""
        if scope["type"] == "lifespan" or (self._exempt and await _settled(self._exempt(scope))):
            return await self.app(scope, receive, send)
        to_close: list[Callable[[], None]] = []
        try:
            try:
                checked = await self._check(scope, receive, to_close)
            except (AuthenticationError, EscherError) as error:
                return await self._on_refusal(error)(scope, receive, send)
            except _Disconnected:
                return None
            return await self.app(*checked, send)
        finally:
            for close in to_close:
                close()

    async def _check(
        self, scope: _Message, receive: _Receive, to_close: list[Callable[[], None]]
    ) -> tuple[_Message, _Receive]:
        """Authenticate the request with all of its body, and return the scope and the `receive` for the app."""
        gate = self._gate
        check, _ = gate.begin(_request(scope))
        secret = require_secret(await _settled(self._look_up(check.claim.key_id)))
        if scope["type"] != "http":
            return {**scope, RESULT_KEY: check.finish(secret, b"", gate.derive)}, receive
        if check.is_chunked():
            result, chunked = check.begin_chunks(secret, gate.max_body, gate.derive)
            to_close.append(chunked.close)
            await _read(receive, chunked.feed)
            pieces = _pieces(chunked.finish())
            headers = _changed(scope["headers"], chunked.plain_headers())
            return {**scope, RESULT_KEY: result, "headers": headers}, _replaying(pieces, receive)

        buffer = bytearray()

        def keep(piece: bytes) -> None:
            require_size(len(buffer) + len(piece), gate.max_body)
            buffer.extend(piece)

        await _read(receive, keep)
        body = bytes(buffer)
        result = check.finish(secret, body, gate.derive)
        return {**scope, RESULT_KEY: result}, _replaying(iter([(body, False)]), receive)

    def _refusal(self, error: Refusal) -> _App:
        async def refuse(scope: _Message, receive: _Receive, send: _Send) -> None:
            if scope["type"] != "http":
                return await send({"type": "websocket.close", "code": 1008})
            status, _, headers, body = self._gate.problem(error)
            # Such a client may hold back its body, and the server would then take the next request for that body.
            if any(name.lower() == b"expect" for name, _ in scope["headers"]):
                headers.append(("connection", "close"))
            raw_headers = [(name.encode(), value.encode()) for name, value in headers]
            await send({"type": "http.response.start", "status": status, "headers": raw_headers})
            return await send({"type": "http.response.body", "body": body})

        return refuse


async def _settled(result: object) -> object:
    """Return the result of a callback that may be async, awaiting it if necessary."""
    return await result if inspect.isawaitable(result) else result


def _request(scope: _Message) -> Request:
    """Return the request that a scope describes, without its body."""
    raw_path = scope.get("raw_path")
    # Some servers leave the query in `raw_path`, and some provide no `raw_path` at all.
    path = from_bytes(raw_path).partition("?")[0] if raw_path else path_as_sent(scope["path"])
    try:
        headers = [(name.decode(), value.decode()) for name, value in scope["headers"]]
    except UnicodeDecodeError:
        headers = [(from_bytes(name), from_bytes(value)) for name, value in scope["headers"]]
    return Request(scope.get("method", "GET"), f"{path}?{from_bytes(scope.get('query_string', b''))}", headers)


async def _read(receive: _Receive, take: Callable[[bytes], None]) -> None:
    """Pass the whole body to `take`, in pieces."""
    while (message := await receive())["type"] == "http.request":
        take(message.get("body", b""))
        if not message.get("more_body"):
            return
    raise _Disconnected


def _changed(headers: Iterable[tuple[bytes, bytes]], changes: dict[str, str | None]) -> list[tuple[bytes, bytes]]:
    """Return the headers with those in `changes` replaced, or removed where the new value is None."""
    kept = [(name, value) for name, value in headers if from_bytes(name).lower() not in changes]
    return kept + [(name.encode(), to_bytes(value)) for name, value in changes.items() if value is not None]


def _pieces(file: IO[bytes]) -> Iterator[tuple[bytes, bool]]:
    """Yield each piece of a file, and whether more follow. An empty file has one piece."""
    piece = file.read(CHUNK)
    while following := file.read(CHUNK):
        yield piece, True
        piece = following
    yield piece, False


def _replaying(pieces: Iterator[tuple[bytes, bool]], receive: _Receive) -> _Receive:
    """Return a `receive` that delivers the body that was already read, and then defers to the real one."""

    async def replay() -> _Message:
        for body, more in pieces:
            return {"type": "http.request", "body": body, "more_body": more}
        return await receive()

    return replay
