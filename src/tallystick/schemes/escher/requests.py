"""Signing for the `requests` library. Needs the extra `requests`."""

import re
from collections.abc import Iterable
from functools import partial
from typing import Any

import requests

from tallystick.errors import quoted
from tallystick.schemes.escher._client import Signer, Spool
from tallystick.schemes.escher._credentials import Credentials
from tallystick.schemes.escher._errors import EscherError
from tallystick.schemes.escher._profiles import TOKEN_HEADER, Profile
from tallystick.schemes.escher._request import CHUNK, Body, by_name, is_rewindable, pairs
from tallystick.schemes.escher._signing import signature_headers
from tallystick.schemes.escher._urls import Url, from_bytes, same_site, to_bytes

__all__ = ["EscherAuth"]

_ESCAPE = re.compile("%[0-9a-fA-F]{2}")


class EscherAuth(requests.auth.AuthBase):
    """Pass as `auth=`. A redirect is signed anew while it stays on the same host and port, and otherwise not at all."""

    def __init__(
        self, credentials: Credentials, profile: Profile, *, sign_headers: Iterable[str] | None = None
    ) -> None:
        self._signer = Signer(credentials, profile, sign_headers)

    def __call__(self, request: requests.PreparedRequest) -> requests.PreparedRequest:
        signed = request.copy()
        self._sign(signed)
        hooks = [hook for hook in request.hooks["response"] if getattr(hook, "func", None) != self._on_response]
        signed.hooks = {**request.hooks, "response": [*hooks, partial(self._on_response, signed)]}
        return signed

    def _sign(self, request: requests.PreparedRequest) -> None:
        body = _settle_body(request) if self._signer.needs_body(request.headers) else b""
        # urllib3 sends escapes in upper case.
        url = _ESCAPE.sub(lambda match: match[0].upper(), request.url or "")
        signed = self._signer.sign(request.method or "", url, _headers(request), body)
        request.url = Url.parse(url).with_target(signed.request.target, keep_default_port=True)
        request.headers.clear()
        for name, value in pairs(signed.request.headers):
            request.headers[name] = to_bytes(self._signer.value_to_send(signed, name, value)).decode("latin-1")

    def _on_response(self, first: requests.PreparedRequest, response: requests.Response, **_: Any) -> None:
        """requests builds a redirect from the request that it sent, signature and all, so that is what must change."""
        sent, profile = response.request, self._signer.profile
        if not response.is_redirect or profile.auth_header not in sent.headers:
            return
        response.request = sent.copy()
        # If the transport made a copy to send, requests goes on from the first request instead.
        for request in (first, sent):
            for name in (*signature_headers(profile, by_name(_headers(request))), TOKEN_HEADER):
                request.headers.pop(name, None)
            if request.headers.get("Host") == Url.parse(request.url or "").host():
                del request.headers["Host"]

        following = _following_request(response, sent)
        if following and same_site(sent.url or "", following.url or ""):
            self._sign(following)
            sent.headers.update(following.headers)


def _following_request(response: requests.Response, sent: requests.PreparedRequest) -> Any:
    """Ask requests where it will go, since two parsers of one Location might disagree."""
    with requests.Session() as session:
        session.trust_env = False
        return next(session.resolve_redirects(response, sent, yield_requests=True), None)


def _headers(request: requests.PreparedRequest) -> list[tuple[str, str]]:
    def as_sent(text: str | bytes) -> str:
        return from_bytes(text if isinstance(text, bytes) else text.encode("latin-1"))

    headers = []
    for name, value in request.headers.items():
        try:
            headers.append((as_sent(name), as_sent(value)))
        except UnicodeEncodeError:
            raise EscherError(f"The header {quoted(name)} is not Latin-1: give it as bytes", "invalid_header") from None
    return headers


def _settle_body(request: requests.PreparedRequest) -> Body:
    """Give the request a body that can be read twice, and return that for hashing."""
    body: Any = request.body
    if body is None:
        return b""
    if isinstance(body, Spool):
        return body.rewound()
    if isinstance(body, (bytes, bytearray, memoryview)) or is_rewindable(body):
        return body  # type: ignore[no-any-return]
    settled: bytes | Spool
    if isinstance(body, str):
        settled = body.encode()
    else:
        settled = Spool()
        for chunk in iter(lambda: body.read(CHUNK) or b"", b"") if hasattr(body, "read") else body:
            settled.write(chunk)
    request.body = settled or b""
    request._body_position = None
    request.headers.pop("Transfer-Encoding", None)
    request.headers["Content-Length"] = str(len(settled))
    return _settle_body(request)
