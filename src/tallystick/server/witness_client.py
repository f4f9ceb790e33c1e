"""The log's side of the C2SP witness protocol: submitting checkpoints, and storing the cosignatures that come back.

`submit` makes one submission, and `tallystick witnessing submit` also uses it. In a server, `witnessing` keeps every
witness of every log up to date, each in a task of its own, so that a slow witness delays no other.
"""

import asyncio
import ipaddress
import logging
import math
import ssl
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import cache, partial

import httpx

from tallystick.errors import InputError, TallystickError, VerificationError
from tallystick.evidence import merkle
from tallystick.evidence.cosignatures import WitnessKey
from tallystick.evidence.notes import Note, parse_signatures, parse_size
from tallystick.evidence.submissions import Submission
from tallystick.http.observing import log_event, log_failure
from tallystick.http.retry_after import retry_after
from tallystick.http.workers import Workers
from tallystick.log.admin.witnesses import Cosigned, Witness, current_note, keep_cosigned, list_witnesses
from tallystick.log.state.handle import Handle
from tallystick.model.times import now
from tallystick.server.hosting import Host, Hosted
from tallystick.server.jobs import QUICK_SPREAD, Outages, Rota
from tallystick.store.protocol import Snapshot

LOOK_SECONDS = 2.0  # How often the size and the witnesses of each log that needs it are read.
PAUSE_SECONDS = 5.0  # The pause for each call, unless the server is given another interval.
LONGEST_PAUSE_SECONDS = 60.0  # Each failure doubles a shorter pause, up to this.
RENEW_SECONDS = 3600  # An idle log's cosignature is renewed too, so that its age shows whether the witness works.

# These are released: they are the values of the `cause` label of `tallystick_witness_failures_total`.
_CAUSES = ("unavailable", "refused", "invalid", "conflict", "ahead", "log")

CALL_SECONDS = 10.0
MAX_CALLS = 4
MAX_ANSWER_BYTES = 64 << 10
MAX_CLOCK_ERROR = 15 * 60_000  # Milliseconds.

_REFUSALS = {
    403: ("refused", "it does not trust the log's present key; after a rotation, give it the new one"),
    404: ("refused", "it does not know this log, or the URL is wrong; give it the log's public key"),
    409: ("conflict", "it holds another history of this log"),
    422: ("conflict", "it holds another history of this log"),
    429: ("unavailable", "it is called too often; `serve --witness-interval` sets the pace"),
}
_SIZE_TYPE = "text/x.tlog.size"


class NotCosigned(TallystickError):
    """A submission produced no valid cosignature.

    `cause` is one of `_CAUSES`, for the metrics. The message never repeats text that the witness sent. `wait` is
    how many seconds the witness asked to be left alone.
    """

    def __init__(self, cause: str, reason: str, wait: int = 0) -> None:
        super().__init__(f"{reason}, and asks for a pause of {wait:,} s" if wait else reason)
        self.cause, self.wait = cause, wait


async def submit(
    handle: Handle, witness: Witness, workers: Workers, on_call: Callable[[], object] = lambda: None
) -> Cosigned:
    """Get the log's latest checkpoint cosigned by one witness, and store and return the cosignature.

    If the witness answers that it last cosigned another size, try again from that size. No snapshot, lock or thread is
    in use while the witness's answer is awaited.
    """
    key, old = WitnessKey.parse(witness.key), witness.cosigned.size if witness.cosigned else 0
    async with await workers.run(partial(_client, witness.url)) as client:
        for _ in range(MAX_CALLS):
            # Each attempt reads a new snapshot, because the witness may know of entries that another server added.
            submission = await workers.run(partial(_prepare, handle, old))
            on_call()
            status, headers, answer = await _call(client, f"{witness.url}/add-checkpoint", submission.encode())
            if status == 200:
                cosigned = _open_answer(submission.note, answer, key)
                await workers.run(partial(keep_cosigned, handle, key, cosigned))
                return cosigned
            # A 409 names the size to retry from. Under version 1.0.0 of the protocol a fork also gets 409, with no size
            # or with the one that was just sent.
            held = _witness_size(headers, answer) if status == 409 else None
            if held is None or held == old:
                cause, reason = _REFUSALS.get(status, ("unavailable", "it did not cosign"))
                raise NotCosigned(cause, f"{reason} (HTTP {status})", retry_after(headers))
            old = held
    raise NotCosigned("unavailable", f"it held another size each of {MAX_CALLS} times")


def _prepare(handle: Handle, old: int) -> Submission:
    """Return a submission of the latest checkpoint, with the consistency proof from size `old`."""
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
            trust_env=not _is_loopback(host),  # A proxy from the environment could not reach our loopback.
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


async def _call(client: httpx.AsyncClient, url: str, body: bytes) -> tuple[int, httpx.Headers, str]:
    """Post the body, and return the answer's status, headers and text.

    One deadline covers the whole call, so that an answer which trickles in cannot extend it.
    """
    answer = b""
    try:
        async with asyncio.timeout(CALL_SECONDS), client.stream("POST", url, content=body) as response:
            if response.status_code in (200, 409):
                async for chunk in response.aiter_raw():
                    if len(answer := answer + chunk) > MAX_ANSWER_BYTES:
                        raise NotCosigned("invalid", f"its answer has more than {MAX_ANSWER_BYTES:,} bytes")
            return response.status_code, response.headers, answer.decode(errors="surrogateescape")
    except TimeoutError:
        raise NotCosigned("unavailable", f"it did not answer within {CALL_SECONDS:g} seconds") from None
    except httpx.ConnectError as error:
        raise NotCosigned("unavailable", f"it cannot be reached: {error}") from None
    except (httpx.HTTPError, httpx.InvalidURL, OSError, UnicodeError) as error:
        raise NotCosigned("unavailable", f"the call failed ({type(error).__name__})") from None


def _witness_size(headers: httpx.Headers, answer: str) -> int | None:
    """Return the size that the witness last cosigned, from its 409. Return None if that is empty or a page of text."""
    try:
        return parse_size(answer.removesuffix("\n"))
    except InputError:
        media_type = headers.get("content-type", _SIZE_TYPE).partition(";")[0].strip().lower()
        if media_type != _SIZE_TYPE or not answer.strip():
            return None
        raise NotCosigned("invalid", "its answer 409 does not say what size it holds") from None


def _open_answer(note: Note, answer: str, key: WitnessKey) -> Cosigned:
    """Verify the witness's cosignature of the note and its time, and return the cosigned note."""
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
    """Keep the witnesses of every open log up to date for the duration of the block."""
    workers = Workers("witness", 4)
    task = asyncio.create_task(_supervise(host, workers))
    try:
        yield
    finally:
        task.cancel()
        await asyncio.wait([task])
        workers.close()


async def _supervise(host: Host, workers: Workers) -> None:
    """Keep one `_Submitter` for each configured witness. Another process may change the list at any time."""
    submitters: dict[str, dict[tuple[str, str], _Submitter]] = {}
    outages, rota = Outages(host, "witnessing"), Rota(host, QUICK_SPREAD)
    async with asyncio.TaskGroup() as tasks:
        while True:
            due = {name for name, known in submitters.items() if any(each.is_due for each in known.values())}
            due.update(await workers.run(rota.next_round))
            for name, hosted in [(name, hosted) for name, hosted in host.logs.items() if name in due]:
                with outages.surviving(name):
                    size, witnesses = await hosted.look_up(partial(_read, hosted))
                    known = submitters.setdefault(name, {})
                    for gone in known.keys() - {(witness.key, witness.url) for witness in witnesses}:
                        known.pop(gone).end()
                    for witness in witnesses:
                        if (witness.key, witness.url) not in known:
                            known[witness.key, witness.url] = _Submitter(host, hosted, witness, workers)
                        known[witness.key, witness.url].update(witness, size, tasks)
                    rota.done(name)
            await asyncio.sleep(LOOK_SECONDS)


def _read(hosted: Hosted, view: Snapshot) -> tuple[int, list[Witness]]:
    return view.end(), list_witnesses(view, hosted.keys)


class _Submitter:
    """The submissions of one log to one witness, with their backoff and their metrics."""

    def __init__(self, host: Host, hosted: Hosted, witness: Witness, workers: Workers) -> None:
        self._metrics, self._hosted, self._witness, self._workers = host.metrics, hosted, witness, workers
        self._labels = (hosted.name, WitnessKey.parse(witness.key).label)
        self._task: asyncio.Task[None] | None = None
        self._interval = host.config.witness_interval or PAUSE_SECONDS
        self._pause, self._cause = self._interval, ""
        self._calls = 0  # In the latest submission.
        self._log_size = 0
        self._not_before = -math.inf  # By the monotonic clock.
        self._rest(self._interval - self._age())  # A restart must not spend the witness's quota.
        self._metrics.witness_age.labels(*self._labels).set_function(self._age)
        self._metrics.witness_size.labels(*self._labels).set_function(self._size)
        self._metrics.witness_ahead.labels(*self._labels).set(0)
        for cause in _CAUSES:
            self._metrics.witness_failures.labels(*self._labels, cause)

    @property
    def is_due(self) -> bool:
        """Whether the cosignature was behind the log at the last `update`, or needs renewing."""
        return self._size() != self._log_size or self._age() >= RENEW_SECONDS

    def update(self, witness: Witness, size: int, tasks: asyncio.TaskGroup) -> None:
        """Note the witness's stored state, and start a submission if one is due and none is running or pausing."""
        before, self._witness, self._log_size = self._witness, witness, size
        if witness.cosigned != before.cosigned:  # It may come from another server, which draws on the same quota.
            self._note_agreement()
            self._rest(self._interval - self._age())
        is_free = (self._task is None or self._task.done()) and time.monotonic() >= self._not_before
        if is_free and self.is_due:
            self._task = tasks.create_task(self._submit())

    def end(self) -> None:
        if self._task:
            self._task.cancel()
        self._hosted.disagreeing.discard(self._witness.key)
        for gauge in (self._metrics.witness_age, self._metrics.witness_size, self._metrics.witness_ahead):
            gauge.remove(*self._labels)
        for cause in _CAUSES:
            self._metrics.witness_failures.remove(*self._labels, cause)

    async def _submit(self) -> None:
        log, label = self._labels
        self._calls = 0
        try:
            await submit(self._hosted.handle, self._witness, self._workers, self._count_call)
        except Exception as error:
            cause = error.cause if isinstance(error, NotCosigned) else "log"
            self._metrics.witness_failures.labels(log, label, cause).inc()
            # Only a cosignature clears this gauge. A rolled-back log may outgrow the witness, which changes the cause.
            if cause == "ahead":
                self._metrics.witness_ahead.labels(log, label).set(1)
            if cause in ("ahead", "conflict"):
                self._hosted.disagreeing.add(self._witness.key)
            if cause != self._cause and isinstance(error, NotCosigned):  # An outage is logged once for each cause.
                log_event("not cosigned", logging.WARNING, log=log, witness=label, code=cause, detail=str(error))
            elif cause != self._cause:
                log_failure(error, log=log, witness=label)
            self._pause, self._cause = min(2 * self._pause, LONGEST_PAUSE_SECONDS), cause
            self._rest(max(self._pause, error.wait if isinstance(error, NotCosigned) else 0))
        else:
            self._note_agreement()
            self._pause, self._cause = self._interval, ""
        self._rest(self._interval * self._calls)

    def _note_agreement(self) -> None:
        self._metrics.witness_ahead.labels(*self._labels).set(0)
        self._hosted.disagreeing.discard(self._witness.key)

    def _count_call(self) -> None:
        self._calls += 1

    def _rest(self, seconds: float) -> None:
        """Start no submission for at least this long."""
        self._not_before = max(self._not_before, time.monotonic() + seconds)

    def _size(self) -> int:
        return self._witness.cosigned.size if self._witness.cosigned else 0

    def _age(self) -> float:
        return max(0, now() - self._witness.cosigned.time) / 1000 if self._witness.cosigned else math.inf
