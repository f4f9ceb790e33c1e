"""Keeping each log's witnesses up to date in the background, each in a task of its own."""

import asyncio
import ipaddress
import logging
import math
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cache, partial

import httpx

from tallystick.errors import InputError, TallystickError, VerificationError
from tallystick.evidence import merkle
from tallystick.evidence.cosignatures import WitnessKey
from tallystick.evidence.notes import Note, parse_signatures, parse_size
from tallystick.evidence.submissions import Submission
from tallystick.http.observing import log_event, log_failure
from tallystick.http.workers import Workers
from tallystick.log.admin.witnesses import Cosigned, Witness, current_note, keep_cosigned, list_witnesses
from tallystick.log.state.handle import Handle
from tallystick.model.times import now
from tallystick.server.hosting import Host, Hosted
from tallystick.server.jobs import Outages
from tallystick.store.protocol import Snapshot

LOOK_SECONDS = 2.0
PAUSE_SECONDS = 5.0  # After a cosignature. It doubles with each failure,
LONGEST_PAUSE_SECONDS = 60.0  # up to this.
RENEW_SECONDS = 3600  # A quiet log's cosignature is renewed, so that its age tells of the witness.

_CAUSES = ("unavailable", "refused", "invalid", "conflict", "ahead", "log")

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


async def submit(handle: Handle, witness: Witness, workers: Workers) -> Cosigned:
    """Get a cosignature and keep it. No snapshot, lock or thread is held while the witness is waited for."""
    key, old = WitnessKey.parse(witness.key), witness.cosigned.size if witness.cosigned else 0
    async with await workers.run(partial(_client, witness.url)) as client:
        for _ in range(MAX_CALLS):
            # From a new snapshot each time: the witness may know of entries from another server.
            submission = await workers.run(partial(_prepare, handle, old))
            status, answer = await _call(client, f"{witness.url}/add-checkpoint", submission.encode())
            if status == 200:
                cosigned = _open_answer(submission.note, answer, key)
                await workers.run(partial(keep_cosigned, handle, key, cosigned))
                return cosigned
            # Version 1.0.0 also answers a fork with 409, and then names the size that it was sent.
            if status != 409 or (old := _held_size(answer)) == submission.old:
                cause, reason = _REFUSALS.get(status, ("unavailable", "it did not cosign"))
                raise NotCosigned(cause, f"{reason} (HTTP {status})")
    raise NotCosigned("unavailable", f"it held another size each of {MAX_CALLS} times")


def _prepare(handle: Handle, old: int) -> Submission:
    with handle.store.reading() as view:
        note = current_note(view, handle.keys)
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


@asynccontextmanager
async def witnessing(host: Host) -> AsyncIterator[None]:
    workers = Workers("witness", 4)
    task = asyncio.create_task(_supervise(host, workers))
    try:
        yield
    finally:
        task.cancel()
        await asyncio.wait([task])
        workers.close()


async def _supervise(host: Host, workers: Workers) -> None:
    """Follows the stored witnesses, which a command or another server may change at any time."""
    submitters: dict[str, dict[tuple[str, str], _Submitter]] = {}
    outages = Outages(host, "witnessing")
    async with asyncio.TaskGroup() as tasks:
        while True:
            for name, hosted in host.logs.items():
                with outages.surviving(name):
                    size, witnesses = await hosted.look_up(partial(_read, hosted))
                    known = submitters.setdefault(name, {})
                    for gone in known.keys() - {(witness.key, witness.url) for witness in witnesses}:
                        known.pop(gone).end()
                    for witness in witnesses:
                        if (witness.key, witness.url) not in known:
                            known[witness.key, witness.url] = _Submitter(host, hosted, witness, workers)
                        known[witness.key, witness.url].update(witness, size, tasks)
            await asyncio.sleep(LOOK_SECONDS)


def _read(hosted: Hosted, view: Snapshot) -> tuple[int, list[Witness]]:
    return view.end(), list_witnesses(view, hosted.keys)


class _Submitter:
    """One log's dealings with one witness."""

    def __init__(self, host: Host, hosted: Hosted, witness: Witness, workers: Workers) -> None:
        self._metrics, self._hosted, self._witness, self._workers = host.metrics, hosted, witness, workers
        self._labels = (hosted.name, WitnessKey.parse(witness.key).label)
        self._task: asyncio.Task[None] | None = None
        self._pause, self._cause = PAUSE_SECONDS, ""
        self._metrics.witness_age.labels(*self._labels).set_function(self._age)
        self._metrics.witness_size.labels(*self._labels).set_function(self._size)
        self._metrics.witness_ahead.labels(*self._labels).set(0)
        for cause in _CAUSES:
            self._metrics.witness_failures.labels(*self._labels, cause)

    def update(self, witness: Witness, size: int, tasks: asyncio.TaskGroup) -> None:
        if witness.cosigned != self._witness.cosigned:  # Perhaps another server got it.
            self._metrics.witness_ahead.labels(*self._labels).set(0)
        self._witness = witness
        if (self._task is None or self._task.done()) and (self._size() != size or self._age() >= RENEW_SECONDS):
            self._task = tasks.create_task(self._submit_and_pause())

    def end(self) -> None:
        if self._task:
            self._task.cancel()
        for gauge in (self._metrics.witness_age, self._metrics.witness_size, self._metrics.witness_ahead):
            gauge.remove(*self._labels)
        for cause in _CAUSES:
            self._metrics.witness_failures.remove(*self._labels, cause)

    async def _submit_and_pause(self) -> None:
        log, label = self._labels
        try:
            await submit(self._hosted.handle, self._witness, self._workers)
        except Exception as error:
            cause = error.cause if isinstance(error, NotCosigned) else "log"
            self._metrics.witness_failures.labels(log, label, cause).inc()
            if cause == "ahead":  # It stays up until a cosignature: a rolled-back log may grow past the witness.
                self._metrics.witness_ahead.labels(log, label).set(1)
            if cause != self._cause and isinstance(error, NotCosigned):  # Once for each outage.
                log_event("not cosigned", logging.WARNING, log=log, witness=label, code=cause, detail=str(error))
            elif cause != self._cause:
                log_failure(error, log=log, witness=label)
            self._pause, self._cause = min(2 * self._pause, LONGEST_PAUSE_SECONDS), cause
        else:
            self._metrics.witness_ahead.labels(log, label).set(0)
            self._pause, self._cause = PAUSE_SECONDS, ""
        await asyncio.sleep(self._pause)

    def _size(self) -> int:
        return self._witness.cosigned.size if self._witness.cosigned else 0

    def _age(self) -> float:
        return max(0, now() - self._witness.cosigned.time) / 1000 if self._witness.cosigned else math.inf
