"""Asking one witness to cosign a log's latest checkpoint. Nothing that it answers is believed unchecked."""

import asyncio
import ipaddress
import ssl
from functools import cache, partial

import httpx

from tallystick.errors import InputError, TallystickError, VerificationError
from tallystick.evidence import merkle
from tallystick.evidence.cosignatures import WitnessKey
from tallystick.evidence.notes import Note, parse_signatures, parse_size
from tallystick.evidence.submissions import Submission
from tallystick.http.workers import Workers
from tallystick.log.admin.witnesses import Cosigned, Witness, current_note, keep_cosigned
from tallystick.log.state.keyring import Keyring
from tallystick.model.times import now
from tallystick.store.protocol import Store

CALL_SECONDS = 10.0
MAX_CALLS = 4
MAX_ANSWER_BYTES = 64 << 10
MAX_CLOCK_ERROR = 15 * 60_000

_REFUSALS = {
    403: ("refused", "it does not trust the log's present key; after a rotation, give it the new one"),
    404: ("refused", "it does not know this log, or the URL is wrong; give it the log's public key"),
    409: ("conflict", "it holds another history of this log"),
    422: ("conflict", "it holds another history of this log"),
}


class NotCosigned(TallystickError):
    """`cause` is one of a few words, for metrics. The message repeats no text of the witness's."""

    def __init__(self, cause: str, reason: str) -> None:
        super().__init__(reason)
        self.cause = cause


async def submit(store: Store, keys: Keyring, witness: Witness, workers: Workers) -> Cosigned:
    """Get a cosignature and keep it. No snapshot, lock or thread is held while the witness is waited for."""
    key, old = WitnessKey.parse(witness.key), witness.cosigned.size if witness.cosigned else 0
    async with await workers.run(partial(_client, witness.url)) as client:
        for _ in range(MAX_CALLS):
            # From a new snapshot each time: the witness may know of entries from another server.
            submission = await workers.run(partial(_prepare, store, keys, old))
            status, answer = await _call(client, f"{witness.url}/add-checkpoint", submission.encode())
            if status == 200:
                cosigned = _open_answer(submission.note, answer, key)
                await workers.run(partial(keep_cosigned, store, keys, key, cosigned))
                return cosigned
            # Version 1.0.0 also answers a fork with 409, and then names the size that it was sent.
            if status != 409 or (old := _held_size(answer)) == submission.old:
                cause, reason = _REFUSALS.get(status, ("unavailable", "it did not cosign"))
                raise NotCosigned(cause, f"{reason} (HTTP {status})")
    raise NotCosigned("unavailable", f"it held another size each of {MAX_CALLS} times")


def _prepare(store: Store, keys: Keyring, old: int) -> Submission:
    with store.reading() as view:
        note = current_note(view, keys)
        size = note.head().size
        if old > size:
            raise NotCosigned(
                "ahead", f"it claims to have cosigned {old} entries, and the log has {size}: it may be rolled back"
            )
        return Submission(old, merkle.prove_consistency(old, size, view.node) if old else [], note)


def _client(url: str) -> httpx.AsyncClient:
    try:
        host = httpx.URL(url).host
        return httpx.AsyncClient(
            verify=_tls(),
            trust_env=not _is_loopback(host),  # A proxy from the environment could not reach it.
            follow_redirects=False,
            timeout=None,
            headers={"accept-encoding": "identity", "content-type": "text/plain; charset=utf-8"},
        )
    except (httpx.InvalidURL, ValueError, OSError, ImportError) as error:
        reason = f"its URL, or the environment's proxy or certificates, cannot be used ({type(error).__name__})"
        raise NotCosigned("unavailable", reason) from None


@cache
def _tls() -> ssl.SSLContext:
    return httpx.create_ssl_context()


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


async def _call(client: httpx.AsyncClient, url: str, body: bytes) -> tuple[int, str]:
    """One deadline covers it all, so that an answer which trickles in cannot extend it."""
    answer = b""
    try:
        async with asyncio.timeout(CALL_SECONDS), client.stream("POST", url, content=body) as response:
            if response.status_code in (200, 409):
                async for chunk in response.aiter_raw():
                    if len(answer := answer + chunk) > MAX_ANSWER_BYTES:
                        raise NotCosigned("invalid", f"its answer has more than {MAX_ANSWER_BYTES:,} bytes")
            return response.status_code, answer.decode(errors="surrogateescape")
    except TimeoutError:
        raise NotCosigned("unavailable", f"it did not answer within {CALL_SECONDS:g} seconds") from None
    except httpx.ConnectError as error:
        raise NotCosigned("unavailable", f"it cannot be reached: {error}") from None
    except (httpx.HTTPError, httpx.InvalidURL, OSError, UnicodeError) as error:
        raise NotCosigned("unavailable", f"the call failed ({type(error).__name__})") from None


def _held_size(answer: str) -> int:
    try:
        return parse_size(answer.removesuffix("\n"))
    except InputError:
        raise NotCosigned("invalid", "its answer 409 does not say what size it holds") from None


def _open_answer(note: Note, answer: str, key: WitnessKey) -> Cosigned:
    try:
        cosignature = key.cosignature_on(Note(note.text, parse_signatures(answer)))
    except InputError:
        raise NotCosigned("invalid", "its answer is not a list of cosignatures") from None
    except VerificationError:
        raise NotCosigned("invalid", "its cosignature does not verify") from None
    if cosignature is None:
        raise NotCosigned("invalid", "it cosigned with another key than the one configured")
    if abs(cosignature.time - now()) > MAX_CLOCK_ERROR:
        raise NotCosigned("invalid", f"its clock is more than {MAX_CLOCK_ERROR // 60_000} minutes from this one")
    return Cosigned(note.head().size, cosignature.time, f"{note}{cosignature.line}")
