"""Signing for `httpx`, sync and async. Needs the extra `httpx`."""

from collections.abc import AsyncGenerator, AsyncIterator, Generator, ItemsView, Iterable, KeysView, ValuesView
from typing import Any

import httpx

from tallystick.schemes.escher._client import Signer, Spool
from tallystick.schemes.escher._credentials import Credentials
from tallystick.schemes.escher._profiles import Profile
from tallystick.schemes.escher._request import Body, pairs
from tallystick.schemes.escher._urls import from_bytes, same_site, to_bytes

__all__ = ["EscherAuth"]

# The scheme and host that a chain of redirects began at, or "" once it has left them. httpx hands extensions on.
_SITE = "tallystick.escher.site"


class EscherAuth(httpx.Auth):
    """Pass as `auth=`. A redirect carries no signature; if the same host and port then refuse it, it gets its own."""

    def __init__(
        self, credentials: Credentials, profile: Profile, *, sign_headers: Iterable[str] | None = None
    ) -> None:
        self._signer = Signer(credentials, profile, sign_headers)

    def sync_auth_flow(self, request: httpx.Request) -> Generator[httpx.Request, httpx.Response, None]:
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
        outgoing = _copy(request, request.url.copy_with(raw_path=signed.request.target.encode()), own, here)
        outgoing.headers = _SignedHeaders(own, signed.headers)
        return outgoing


def _refused_redirect(sent: httpx.Request, response: httpx.Response) -> httpx.Request | None:
    """The request to sign next, if httpx followed redirects within the site and was refused for want of a signature."""
    if response.request is sent or response.status_code not in (401, 403):
        return None
    hops = (*response.history, response)
    stayed = all(same_site(sent.extensions[_SITE], str(hop.request.url)) for hop in hops)
    return response.request if stayed else None


def _copy(request: httpx.Request, url: httpx.URL, headers: Any, site: str) -> httpx.Request:
    extensions = {**request.extensions, _SITE: site}
    copy = httpx.Request(request.method, url, headers=headers, stream=request.stream, extensions=extensions)
    if isinstance(copy.stream, httpx.ByteStream):
        copy.read()  # So that `content` is available, as on the original.
    return copy


def _with_spool(request: httpx.Request, spool: "_SpooledStream") -> httpx.Request:
    headers = httpx.Headers(request.headers)
    if headers.pop("Transfer-Encoding", None):
        headers["Content-Length"] = str(len(spool))
    return httpx.Request(request.method, request.url, headers=headers, stream=spool, extensions=request.extensions)


class _SpooledStream(Spool, httpx.SyncByteStream, httpx.AsyncByteStream):
    async def __aiter__(self) -> AsyncIterator[bytes]:
        for chunk in self:
            yield chunk


class _SignedHeaders(httpx.Headers):
    """Headers whose signature can be read and sent, but is missing from a copy.

    httpx follows redirects without asking the auth flow, and copies every header but Authorization to the new host.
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
