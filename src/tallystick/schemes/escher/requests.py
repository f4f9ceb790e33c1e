"""Request signing for the `requests` library. It needs the extra `requests`."""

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
    """A requests auth that signs each request. Pass it as `auth=`, or assign it to a session's `auth`.

    `credentials`, `profile` and `sign_headers` are as for `sign`, and anything that cannot be signed raises
    `EscherError`. A body that cannot be read twice is buffered for hashing, beyond 1 MiB in a temporary file, unless an
    AWS profile leaves the payload unsigned or the request supplies the hash.

    A redirect is signed again if it stays on the same host and port, or only upgrades to https. Any other redirect
    carries no signature, date or session token, and nothing more in that chain is signed. If a transport adapter sends
    a copy of the request, redirects within the site go unsigned too.

    A `PreparedRequest` loses its signature when it is redirected, so prepare it again before sending it again.
    """

    def __init__(
        self, credentials: Credentials, profile: Profile, *, sign_headers: Iterable[str] | None = None
    ) -> None:
        self._signer = Signer(credentials, profile, sign_headers)

    def __call__(self, request: requests.PreparedRequest) -> requests.PreparedRequest:
        """Return a signed copy of the request, with a response hook that handles redirects. requests calls this."""
        signed = request.copy()
        self._sign(signed)
        hooks = [hook for hook in request.hooks["response"] if getattr(hook, "func", None) != self._on_response]
        signed.hooks = {**request.hooks, "response": [*hooks, partial(self._on_response, signed)]}
        return signed

    def _sign(self, request: requests.PreparedRequest) -> None:
        """Sign the request in place, rewriting its URL and headers to the form that was signed."""
        body = _settle_body(request) if self._signer.needs_body(request.headers) else b""
        # urllib3 sends escapes in upper case.
        url = _ESCAPE.sub(lambda match: match[0].upper(), request.url or "")
        signed = self._signer.sign(request.method or "", url, _headers(request), body)
        request.url = Url.parse(url).with_target(signed.request.target, keep_default_port=True)
        request.headers.clear()
        for name, value in pairs(signed.request.headers):
            request.headers[name] = to_bytes(self._signer.value_to_send(signed, name, value)).decode("latin-1")

    def _on_response(self, first: requests.PreparedRequest, response: requests.Response, **_: Any) -> None:
        """On a redirect, remove the old signature, and sign the next request if it stays on the site.

        requests builds the next request by copying the one that it sent, headers included, and does not call the auth
        again. This hook therefore edits the sent request, and leaves an unedited copy on the response.
        """
        sent, profile = response.request, self._signer.profile
        if not response.is_redirect or profile.auth_header not in sent.headers:
            return
        response.request = sent.copy()
        # If the transport sent a copy, requests builds the redirect from `first` instead, so both are stripped.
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
    """Return the request that requests will send after this redirect, or None.

    requests itself is asked, because a second parser might read the Location header differently.
    """
    with requests.Session() as session:
        session.trust_env = False
        return next(session.resolve_redirects(response, sent, yield_requests=True), None)


def _headers(request: requests.PreparedRequest) -> list[tuple[str, str]]:
    """Return the request's headers as pairs, decoded from the bytes that requests will send."""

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
