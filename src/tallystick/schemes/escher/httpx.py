"""Request signing for `httpx`, both sync and async. It needs the extra `httpx`."""

import re
from collections.abc import AsyncGenerator, AsyncIterator, Generator, ItemsView, Iterable, KeysView, ValuesView
from typing import Any

import httpx

from tallystick.schemes.escher._client import Signer, Spool
from tallystick.schemes.escher._credentials import Credentials
from tallystick.schemes.escher._profiles import Profile
from tallystick.schemes.escher._request import Body, pairs
from tallystick.schemes.escher._urls import from_bytes, same_site, to_bytes

__all__ = ["EscherAuth"]

# This request extension contains the scheme and host of the last signed request in a chain of redirects, or "" once the
# chain has left that site. httpx copies a request's extensions to its redirect.
_SITE = "tallystick.escher.site"
_DOT_SEGMENT = re.compile(r"(?<=/)\.\.?(?![^/])")


class EscherAuth(httpx.Auth):
    """An httpx auth that signs each request. Pass it as `auth=` to a `Client`, an `AsyncClient` or a single call.

    `credentials`, `profile` and `sign_headers` are as for `sign`, and anything that cannot be signed raises
    `EscherError`. A file or streamed body is buffered for hashing, beyond 1 MiB in a temporary file, unless an AWS
    profile leaves the payload unsigned or the request supplies the hash.

    httpx follows redirects without consulting its auth, so a redirected request first goes out unsigned. If it gets a
    401 or 403 and every hop stayed on the same host and port, or only upgraded to https, it is signed and sent again.
    Once a redirect has left the site, nothing more in that chain is signed.

    To keep the signature out of redirects, a copy of a signed request's headers omits it. A transport or hook must
    therefore change `request.headers` in place.
    """

    def __init__(
        self, credentials: Credentials, profile: Profile, *, sign_headers: Iterable[str] | None = None
    ) -> None:
        self._signer = Signer(credentials, profile, sign_headers)

    def sync_auth_flow(self, request: httpx.Request) -> Generator[httpx.Request, httpx.Response, None]:
        """Yield the signed request for httpx to send, then a signed retry of each refused redirect within the site."""
        stream = request.stream
        if self._must_spool(request) and isinstance(stream, httpx.SyncByteStream):
            spool = _SpooledStream()
            for chunk in stream:
                spool.write(chunk)
            request = _with_spool(request, spool)
        pending: httpx.Request | None = request
        while pending is not None:
            sent = self._sign(pending)
            pending = _refused_redirect(sent, (yield sent))

    async def async_auth_flow(self, request: httpx.Request) -> AsyncGenerator[httpx.Request, httpx.Response]:
        """Do the same as `sync_auth_flow`, for an `AsyncClient`."""
        stream = request.stream
        if self._must_spool(request) and isinstance(stream, httpx.AsyncByteStream):
            spool = _SpooledStream()
            async for chunk in stream:
                spool.write(chunk)
            request = _with_spool(request, spool)
        pending: httpx.Request | None = request
        while pending is not None:
            sent = self._sign(pending)
            pending = _refused_redirect(sent, (yield sent))

    def _must_spool(self, request: httpx.Request) -> bool:
        return self._signer.needs_body(request.headers) and not isinstance(request.stream, (httpx.ByteStream, Spool))

    def _sign(self, request: httpx.Request) -> httpx.Request:
        """Return a signed copy of the request, or an unsigned copy if redirects have led it away from the site."""
        here = f"{request.url.scheme}://{request.url.netloc.decode()}"
        if _SITE in request.extensions and not same_site(request.extensions[_SITE], here):
            return _copy(request, request.url, request.headers, "")
        body: Body = b""
        if isinstance(request.stream, Spool):
            body = request.stream.rewound()
        elif isinstance(request.stream, httpx.ByteStream):
            body = b"".join(request.stream)
        headers = [(from_bytes(name), from_bytes(value)) for name, value in httpx.Headers(request.headers).raw]
        signed = self._signer.sign(request.method, here + request.url.raw_path.decode(), headers, body)
        own = [
            (to_bytes(name), to_bytes(self._signer.value_to_send(signed, name, value)))
            for name, value in pairs(signed.request.headers)
            if name not in signed.headers
        ]
        # S3's spelling turns %2E%2E into .., which httpx would resolve. Both have the same signature there.
        path, mark, query = signed.request.target.partition("?")
        target = _DOT_SEGMENT.sub(lambda dots: "%2E" * len(dots[0]), path) + mark + query
        outgoing = _copy(request, request.url.copy_with(raw_path=target.encode()), own, here)
        outgoing.headers = _SignedHeaders(own, signed.headers)
        return outgoing


def _refused_redirect(sent: httpx.Request, response: httpx.Response) -> httpx.Request | None:
    """Return the request to sign and retry if redirects within the site ended in a 401 or 403, or else None."""
    if response.request is sent or response.status_code not in (401, 403):
        return None
    hops = (*response.history, response)
    stayed = all(same_site(sent.extensions[_SITE], str(hop.request.url)) for hop in hops)
    return response.request if stayed else None


def _copy(request: httpx.Request, url: httpx.URL, headers: Any, site: str) -> httpx.Request:
    extensions = {**request.extensions, _SITE: site}
    copy = httpx.Request(request.method, url, headers=headers, stream=request.stream, extensions=extensions)
    if isinstance(copy.stream, httpx.ByteStream):
        # Reading the stream makes `content` available, as it is on the original.
        copy.read()
    return copy


def _with_spool(request: httpx.Request, spool: "_SpooledStream") -> httpx.Request:
    """Return a copy of the request with the spool as its body, and a Content-Length in place of chunked encoding."""
    headers = httpx.Headers(request.headers)
    if headers.pop("Transfer-Encoding", None):
        headers["Content-Length"] = str(len(spool))
    return httpx.Request(request.method, request.url, headers=headers, stream=spool, extensions=request.extensions)


class _SpooledStream(Spool, httpx.SyncByteStream, httpx.AsyncByteStream):
    """A `Spool` that both the sync and the async client can send as a body."""

    async def __aiter__(self) -> AsyncIterator[bytes]:
        for chunk in self:
            yield chunk


class _SignedHeaders(httpx.Headers):
    """A request's headers, in which those that signing added can be read and sent but are missing from any copy.

    httpx follows redirects without asking the auth flow, and copies every header but Authorization to the new host. It
    copies from the base class's storage, so the signature is kept apart and added only by the methods that read.
    """

    def __init__(self, own: list[tuple[bytes, bytes]], signature: dict[str, str]) -> None:
        super().__init__(own)
        self._signature = httpx.Headers(signature).raw

    @property
    def raw(self) -> list[tuple[bytes, bytes]]:
        return super().raw + self._signature

    def _whole(self) -> httpx.Headers:
        return httpx.Headers(self.raw)

    def keys(self) -> KeysView[str]:
        return self._whole().keys()

    def values(self) -> ValuesView[str]:
        return self._whole().values()

    def items(self) -> ItemsView[str, str]:
        return self._whole().items()

    def multi_items(self) -> list[tuple[str, str]]:
        return self._whole().multi_items()

    def get_list(self, key: str, split_commas: bool = False) -> list[str]:
        return self._whole().get_list(key, split_commas)

    def __getitem__(self, key: str) -> str:
        return self._whole()[key]

    def __contains__(self, key: Any) -> bool:
        return key in self._whole()

    def __len__(self) -> int:
        return len(self.raw)

    def __repr__(self) -> str:
        return repr(httpx.Headers(self))
