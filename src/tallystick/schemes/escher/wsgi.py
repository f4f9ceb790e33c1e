"""WSGI middleware that lets only signed requests through."""

import inspect
import io
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from tallystick.errors import InputError
from tallystick.schemes.escher._authenticating import Keys, as_lookup, require_secret
from tallystick.schemes.escher._errors import AuthenticationError, EscherError
from tallystick.schemes.escher._gate import MAX_BODY, RESULT_KEY, Gate, Refusal, path_as_sent
from tallystick.schemes.escher._profiles import Profile
from tallystick.schemes.escher._request import CHUNK, Request, require_size
from tallystick.schemes.escher._urls import from_bytes, to_bytes

__all__ = ["EscherMiddleware"]


class EscherMiddleware:
    """WSGI middleware that authenticates each request before `app` sees it.

    The app finds the `Authenticated` result in `environ["tallystick.escher"]`, and reads the body as usual.

    - `keys`, `profiles` and `require_signed` are as for `authenticate`.
    - `max_body` is the largest body to accept, in bytes. The whole body is kept in memory until it is verified, but is
      read only after the headers, the time and the key id have passed their checks. An aws-chunked body is decoded
      instead, beyond 1 MiB into a temporary file, and the app gets it as a plain body once all of it is verified.
    - `exempt(environ)` returns true for a request that should reach the app unchecked, and without a result.
    - `on_refusal(error)` takes the `AuthenticationError` or `EscherError`, and returns a WSGI app that answers in place
      of the default response.

    By default a refused request gets an RFC 9457 document with the error's `code`: status 401 for an
    `AuthenticationError`, 413 for too large a body, 411 for a chunked body whose end the server does not mark, and
    otherwise 400.

    The middleware also refuses spellings that share a signature with a request that the app might route differently: a
    method that is not in upper case, and a path with a raw `#` or, unless the profile keeps them, `.`, `..` or `//`. A
    proxy in front must pass on Host and the path unchanged.

    WSGI loses two details of a request. A signed header with `_` in its name counts as missing. If the server sets
    neither `RAW_URI` nor `REQUEST_URI`, the path's encoding is guessed, and an escape such as `%2F` can cause a
    mismatch.
    """

    def __init__(
        self,
        app: WSGIApplication,
        keys: Keys,
        profiles: Profile | Sequence[Profile],
        *,
        require_signed: Iterable[str] = (),
        max_body: int = MAX_BODY,
        exempt: Callable[[WSGIEnvironment], bool] | None = None,
        on_refusal: Callable[[Refusal], WSGIApplication] | None = None,
    ) -> None:
        self.app = app
        self._look_up = as_lookup(keys)
        self._gate = Gate(profiles, require_signed, max_body)
        self._exempt = exempt
        self._on_refusal = on_refusal or self._refusal

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        """Pass an authenticated or exempt request to the app, and refuse any other."""
        if self._is_exempt(environ):
            return self.app(environ, start_response)
        with ExitStack() as cleanup:
            try:
                checked, is_spooled = self._check(environ, cleanup)
            except (AuthenticationError, EscherError) as error:
                return self._on_refusal(error)(environ, start_response)
            response = self.app(checked, start_response)
            # The app may go on reading the body while it produces the response.
            return _Response(response, cleanup.pop_all()) if is_spooled else response

    def _check(self, environ: WSGIEnvironment, cleanup: ExitStack) -> tuple[WSGIEnvironment, bool]:
        """Authenticate the request with all of its body. Return the app's environ, and whether it needs `cleanup`."""
        gate = self._gate
        check, length = gate.begin(_request(environ))
        secret = require_secret(self._look_up(check.claim.key_id))
        if check.is_chunked():
            result, chunked = check.begin_chunks(secret, gate.max_body, gate.derive)
            cleanup.callback(chunked.close)
            for piece in _pieces(environ, length, sys.maxsize):
                chunked.feed(piece)
            checked = {**environ, RESULT_KEY: result, "wsgi.input": chunked.finish()}
            return _changed(checked, chunked.plain_headers()), True

        buffer = bytearray()
        for piece in _pieces(environ, length, gate.max_body + 1):
            buffer += piece
        require_size(len(buffer), gate.max_body)
        body = bytes(buffer)
        checked = {**environ, RESULT_KEY: check.finish(secret, body, gate.derive), "wsgi.input": io.BytesIO(body)}
        return _changed(checked, {"content-length": str(len(body)), "transfer-encoding": None}), False

    def _is_exempt(self, environ: WSGIEnvironment) -> bool:
        answer: object = self._exempt and self._exempt(environ)
        # A coroutine object would count as true, and let every request through.
        if inspect.iscoroutine(answer):
            answer.close()
            raise InputError("Under WSGI, exempt cannot be an async function")
        return bool(answer)

    def _refusal(self, error: Refusal) -> WSGIApplication:
        def refuse(environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
            status, title, headers, body = self._gate.problem(error)
            start_response(f"{status} {title}", headers)
            return [body]

        return refuse


class _Response:
    """An app's response, which also runs `cleanup` when the server closes it."""

    def __init__(self, response: Iterable[bytes], cleanup: ExitStack) -> None:
        self._response, self._cleanup = response, cleanup

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._response)

    def close(self) -> None:
        with self._cleanup:
            if hasattr(self._response, "close"):
                self._response.close()


def _pieces(environ: WSGIEnvironment, length: int | None, most: int) -> Iterator[bytes]:
    """Yield the body in pieces: `length` bytes or, if no Content-Length was declared, all of it up to `most` bytes."""
    if length is None and not environ.get("wsgi.input_terminated"):
        if "HTTP_TRANSFER_ENCODING" in environ:
            raise EscherError("This server needs a content-length header", "length_required")
        return
    left = most if length is None else length
    while left > 0 and (piece := environ["wsgi.input"].read(min(CHUNK, left))):
        left -= len(piece)
        yield piece
    if length is not None and left > 0:
        raise EscherError("The body is shorter than its content-length header says", "invalid_body")


def _changed(environ: WSGIEnvironment, changes: dict[str, str | None]) -> WSGIEnvironment:
    """Replace the headers in `changes`, or remove them where the new value is None, and return the same environ."""
    for name, value in changes.items():
        key = name.upper().replace("-", "_")
        environ.pop(f"HTTP_{key}", None)
        if value is not None:
            environ[key if key == "CONTENT_LENGTH" else f"HTTP_{key}"] = to_bytes(value).decode("latin-1")
    return environ


def _request(environ: WSGIEnvironment) -> Request:
    """Return the request that an environ describes, without its body."""
    # WSGI itself gives only the decoded path, but the common servers add the one that was sent.
    sent = environ.get("RAW_URI") or environ.get("REQUEST_URI")
    if sent:
        path = _text(sent).partition("?")[0]
    else:
        decoded = environ.get("SCRIPT_NAME", "") + environ.get("PATH_INFO", "")
        path = path_as_sent(_text(decoded))
    headers = {name[5:].replace("_", "-"): _text(value) for name, value in environ.items() if name.startswith("HTTP_")}
    for name in ("CONTENT_TYPE", "CONTENT_LENGTH"):
        # Apps read these two headers without the HTTP_ prefix, so a value under that prefix must not be verified.
        headers.pop(name.replace("_", "-"), None)
        if environ.get(name):
            headers[name.replace("_", "-")] = _text(environ[name])
    return Request(environ["REQUEST_METHOD"], f"{path}?{_text(environ.get('QUERY_STRING', ''))}", headers)


def _text(native: str) -> str:
    """Decode a WSGI string, which represents bytes as Latin-1, as UTF-8."""
    try:
        return from_bytes(native.encode("latin-1"))
    except UnicodeEncodeError:
        # A server that departs from the WSGI standard has decoded the text already.
        return native
