"""The HTTP calls of one stream, which follow no redirect and use no proxy.

The host is resolved here, and the request goes to the resulting address. So the address that was judged is the one
connected to, whatever the name resolves to a moment later.
"""

import asyncio
import socket
import ssl
import threading
from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from contextlib import suppress
from functools import cache
from typing import Any, Literal, NamedTuple

import httpx
import msgspec

from tallystick.errors import TallystickError
from tallystick.http.retry_after import retry_after
from tallystick.streams.addresses import may_reach

CALL_SECONDS, CONNECT_SECONDS = 30.0, 5.0
MAX_ANSWER_BYTES = 64 << 10

NOT_ALLOWED = "a stream added through the API may reach only public HTTPS addresses, or a `--stream-network`"

# What a failure calls for: another try soon, a smaller batch, a person's attention, or no more calls.
Verdict = Literal["retry", "too_large", "refused", "gone"]


class Undelivered(TallystickError):
    """A call failed. `wait` is how many seconds the destination asked for, and `is_unsent` says that nothing left."""

    def __init__(self, verdict: Verdict, reason: str, *, wait: int = 0, is_unsent: bool = False) -> None:
        super().__init__(reason)
        self.verdict, self.wait, self.is_unsent = verdict, wait, is_unsent


class Answer(NamedTuple):
    """A destination's answer, with no more than the start of a long body."""

    status: int
    headers: Mapping[str, str]
    body: bytes

    def members(self) -> dict[str, Any]:
        """Return the body's JSON object, which is empty if there is none."""
        with suppress(ValueError, msgspec.DecodeError, RecursionError):
            return msgspec.json.decode(self.body, type=dict[str, Any])
        return {}

    def failure(self, *, is_passing: bool, detail: str = "") -> Undelivered:
        verdict: Verdict = "too_large" if self.status == 413 else "retry" if is_passing else "refused"
        detail = detail or ", and no redirect is followed" * (300 <= self.status < 400)
        return Undelivered(verdict, f"it answered HTTP {self.status}{detail}", wait=retry_after(self.headers))


class Connection:
    """The calls to one host. With `networks`, even none, they reach only the addresses that `may_reach` allows."""

    def __init__(self, networks: Sequence[str] | None) -> None:
        self._networks = networks
        self._transport: httpx.AsyncHTTPTransport | None = None
        self._address: str | None = None  # The one that last answered.

    async def call(self, method: str, url: httpx.URL, headers: Mapping[str, str], body: bytes) -> Answer:
        """Make one request. One deadline covers all of it, so that an answer which trickles in cannot extend it."""
        known, self._address, is_unsent, reason = self._address, None, True, "it cannot be reached"
        try:
            async with asyncio.timeout(CALL_SECONDS):
                for address in [known] if known else await self._addresses(url):
                    try:
                        is_unsent = False
                        answer = await self._exchange(_request(method, url, address, headers, body))
                    except (httpx.ConnectError, httpx.ConnectTimeout) as error:
                        is_unsent = True
                        if "CERTIFICATE_VERIFY_FAILED" in str(error):
                            reason = "its certificate is not trusted, or is for another name"
                    else:
                        self._address = address
                        return answer
        except TimeoutError:
            reason = f"it did not answer within {CALL_SECONDS:g} seconds"
        except (httpx.HTTPError, OSError) as error:
            reason = f"the call failed ({type(error).__name__})"
        raise Undelivered("retry", reason, is_unsent=is_unsent)

    async def close(self) -> None:
        """Release the socket. The next call resolves the host again."""
        transport, self._transport, self._address = self._transport, None, None
        if transport:
            await transport.aclose()

    async def _addresses(self, url: httpx.URL) -> list[str]:
        try:
            addresses = await _resolve(url.raw_host.decode())
        except (OSError, UnicodeError):
            raise Undelivered("retry", "its host's name does not resolve", is_unsent=True) from None
        if self._networks is not None:
            addresses = [address for address in addresses if may_reach(address, url.scheme, self._networks)]
            if not addresses:
                raise Undelivered("retry", NOT_ALLOWED, is_unsent=True)
        return addresses

    async def _exchange(self, request: httpx.Request) -> Answer:
        self._transport = self._transport or httpx.AsyncHTTPTransport(verify=_tls())
        response, body = await self._transport.handle_async_request(request), b""
        try:
            async for chunk in response.aiter_raw():
                if len(body := body + chunk) > MAX_ANSWER_BYTES:
                    break
        finally:
            await response.aclose()
        return Answer(response.status_code, response.headers, body)


def _request(method: str, url: httpx.URL, address: str, headers: Mapping[str, str], body: bytes) -> httpx.Request:
    common = {"host": url.netloc.decode(), "user-agent": "tallystick", "accept-encoding": "identity"}
    # The certificate is checked against `sni_hostname`.
    extensions = {"sni_hostname": url.raw_host.decode(), "timeout": {"connect": CONNECT_SECONDS}}
    return httpx.Request(
        method, url.copy_with(host=address), headers={**common, **headers}, content=body, extensions=extensions
    )


async def _resolve(host: str) -> list[str]:
    """Look a host up in a thread of its own. In a pool, a few silent name servers would hold up every stream."""
    found: Future[list[str]] = Future()
    found.set_running_or_notify_cancel()

    def look_up() -> None:
        try:
            found.set_result([str(info[4][0]) for info in socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)])
        except Exception as error:
            found.set_exception(error)

    threading.Thread(target=look_up, name="tallystick-resolve", daemon=True).start()
    return await asyncio.wrap_future(found)


@cache
def _tls() -> ssl.SSLContext:
    return httpx.create_ssl_context()
