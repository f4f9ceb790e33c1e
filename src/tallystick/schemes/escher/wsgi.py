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
    """Authenticates each request. The app finds the result in `environ["tallystick.escher"]`.

    `exempt(environ)` picks requests to pass unchecked. `on_refusal(error)` returns a WSGI app that answers in place
    of the default refusal.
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
        if inspect.iscoroutine(answer):  # It would count as true, and let every request through.
            answer.close()
            raise InputError("Under WSGI, exempt cannot be an async function")
        return bool(answer)

    def _read(self, environ: WSGIEnvironment, length: int | None) -> bytes:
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
    # WSGI itself gives only the decoded path, but the common servers add the one that was sent.
    sent = environ.get("RAW_URI") or environ.get("REQUEST_URI")
    if sent:
        path = _text(sent).partition("?")[0]
    else:
        decoded = environ.get("SCRIPT_NAME", "") + environ.get("PATH_INFO", "")
        path = path_as_sent(_text(decoded))
    headers = {name[5:].replace("_", "-"): _text(value) for name, value in environ.items() if name.startswith("HTTP_")}
    for name in ("CONTENT_TYPE", "CONTENT_LENGTH"):
        headers.pop(name.replace("_", "-"), None)  # Apps do not read these two under HTTP_.
        if environ.get(name):
            headers[name.replace("_", "-")] = _text(environ[name])
    return Request(environ["REQUEST_METHOD"], f"{path}?{_text(environ.get('QUERY_STRING', ''))}", headers)


def _text(native: str) -> str:
    try:
        return from_bytes(native.encode("latin-1"))
    except UnicodeEncodeError:  # Against the standard, the server has decoded it already.
        return native
