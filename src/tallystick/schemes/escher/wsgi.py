"""WSGI middleware that lets only signed requests through."""

import inspect
import io
from collections.abc import Callable, Iterable, Sequence
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from tallystick.errors import InputError
from tallystick.schemes.escher._authenticating import Keys, as_lookup, require_secret
from tallystick.schemes.escher._errors import AuthenticationError, EscherError
from tallystick.schemes.escher._gate import MAX_BODY, RESULT_KEY, Gate, Refusal, path_as_sent
from tallystick.schemes.escher._profiles import Profile
from tallystick.schemes.escher._request import CHUNK, Request
from tallystick.schemes.escher._urls import from_bytes

__all__ = ["EscherMiddleware"]


class EscherMiddleware:
    """WSGI middleware that authenticates each request before `app` sees it.

    The app finds the `Authenticated` result in `environ["tallystick.escher"]`, and reads the body as usual.

    - `keys`, `profiles` and `require_signed` are as for `authenticate`.
    - `max_body` is the largest body to accept, in bytes. The whole body is kept in memory until it is verified, but is
      read only after the headers, the time and the key id have passed their checks.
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
        try:
            check, length = self._gate.begin(_request(environ))
            secret = require_secret(self._look_up(check.claim.key_id))
            body = self._read(environ, length)
            result = check.finish(secret, body, self._gate.derive)
        except (AuthenticationError, EscherError) as error:
            return self._on_refusal(error)(environ, start_response)
        checked = {**environ, RESULT_KEY: result, "wsgi.input": io.BytesIO(body), "CONTENT_LENGTH": str(len(body))}
        checked.pop("HTTP_TRANSFER_ENCODING", None)
        return self.app(checked, start_response)

    def _is_exempt(self, environ: WSGIEnvironment) -> bool:
        answer: object = self._exempt and self._exempt(environ)
        # A coroutine object would count as true, and let every request through.
        if inspect.iscoroutine(answer):
            answer.close()
            raise InputError("Under WSGI, exempt cannot be an async function")
        return bool(answer)

    def _read(self, environ: WSGIEnvironment, length: int | None) -> bytes:
        """Return the whole body. `length` is the declared Content-Length, or None if there is none."""
        if length is None and not environ.get("wsgi.input_terminated"):
            if "HTTP_TRANSFER_ENCODING" in environ:
                raise EscherError("This server needs a content-length header", "length_required")
            return b""
        wanted = self._gate.max_body + 1 if length is None else length
        body = bytearray()
        while len(body) < wanted and (chunk := environ["wsgi.input"].read(min(CHUNK, wanted - len(body)))):
            body += chunk
        self._gate.check_size(len(body))
        if length is not None and len(body) < length:
            raise EscherError("The body is shorter than its content-length header says", "invalid_body")
        return bytes(body)

    def _refusal(self, error: Refusal) -> WSGIApplication:
        def refuse(environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
            status, title, headers, body = self._gate.problem(error)
            start_response(f"{status} {title}", headers)
            return [body]

        return refuse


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
