"""One call to the native API: its request, its retries, and what a failure means."""

import os
import random
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from email.utils import mktime_tz, parsedate_tz
from itertools import count
from urllib.parse import quote, urlencode

import httpx
import msgspec

from tallystick.client.answers import MALFORMED
from tallystick.client.errors import AccessDenied, RequestFailed
from tallystick.client.steps import Exchange, Outcome, Pause, Sink, Steps
from tallystick.errors import (
    IdempotencyConflict,
    InputError,
    NotFound,
    TallystickError,
    VerificationError,
    quoted,
    require_text,
)

FIRST_PAUSE = 0.2
LONGEST_PAUSE = 10
LONGEST_RETRY_AFTER = 60

_TRANSIENT = (429, 502, 503, 504)
_NEVER_SENT = (httpx.ConnectError, httpx.ConnectTimeout, httpx.PoolTimeout)
# A key may contain only text that reaches the server unchanged in a header, so that two keys never become one.
_IDEMPOTENCY_KEY = re.compile(r"(?=.{1,1024}\Z)[!-~]+( [!-~]+)*")


@dataclass
class Write:
    """The state of one write across its attempts, which `Caller.call` updates."""

    key: str
    may_be_recorded: bool = False
    is_repeat: bool = False  # An attempt before the last one may have recorded it.


class _Problem(msgspec.Struct):
    """The members that the client uses of an RFC 9457 problem document."""

    code: str = ""
    detail: str = ""


def choose_key(given: str | None) -> str:
    """Return the caller's idempotency key after validating it, or a random key if none was given."""
    if given is None:
        return os.urandom(16).hex()
    if not _IDEMPOTENCY_KEY.fullmatch(require_text("the idempotency key", given)):
        raise InputError("an idempotency key is 1 to 1,024 visible ASCII characters, with single spaces between them")
    return given


@contextmanager
def writing(key: str, *, shown: str | None = None) -> Iterator[Write]:
    """Track a write under this idempotency key, and make a failure in the block say whether it may be recorded.

    The error names the key with which to repeat the call. That is `shown`, if `key` was derived from another key.
    """
    write, shown = Write(key), shown or key
    in_doubt = f"The write may have been recorded; its idempotency key is {shown!r}"
    try:
        yield write
    except VerificationError as error:
        if write.may_be_recorded:
            error.add_note(in_doubt)
        raise
    except TallystickError as error:
        # Even if the last attempt was refused, an earlier attempt whose answer was lost may have been recorded.
        if write.may_be_recorded:
            raise RequestFailed(f"{error}. {in_doubt}", idempotency_key=shown, may_be_recorded=True) from error
        if isinstance(error, RequestFailed):
            raise RequestFailed(f"{error}. The write was not recorded", idempotency_key=shown) from error.__cause__
        raise


def encode(value: object) -> bytes:
    try:
        return msgspec.json.encode(value)
    except (TypeError, UnicodeError) as error:
        raise InputError(f"an argument cannot be sent as JSON: {error}") from None


class Caller:
    """Calls the native API's routes for one log, and retries transient failures."""

    def __init__(self, url: str, log: str, retries: int) -> None:
        if not re.fullmatch(r"[a-z0-9][a-z0-9_-]*", require_text("the log's name", log)):
            raise InputError(f"{quoted(log)} is not a log's name")
        if not (isinstance(retries, int) and retries >= 0):
            raise InputError(f"retries must be a whole number from 0, not {quoted(retries)}")
        self._base, self._retries = f"{_site(url)}/v1/logs/{log}/", retries

    def call(
        self,
        method: str,
        route: str,
        query: Mapping[str, object] | None = None,
        *,
        body: bytes | None = None,
        write: Write | None = None,
        sink: Sink | None = None,
        wait: float = 0,
    ) -> Steps[httpx.Response]:
        """Make a request, retrying with exponential backoff, and return the successful answer or raise.

        `write` supplies the idempotency key, and is updated after each attempt. `sink` receives the body as it arrives;
        once it has received any, the request is not retried.
        """
        headers = {"Content-Type": "application/json"} if body else {}
        headers |= {"Idempotency-Key": write.key} if write else {}
        exchange = Exchange(method, self._url(route, query or {}), headers, body, sink, wait)
        attempts = count(1)
        while True:
            outcome: Outcome = yield exchange
            if write:
                write.is_repeat = write.may_be_recorded
                write.may_be_recorded |= _may_have_acted(outcome)
            if isinstance(outcome, httpx.Response) and outcome.is_success:
                return outcome
            cause, attempt = None if isinstance(outcome, httpx.Response) else outcome, next(attempts)
            if sink and not sink.is_untouched:
                raise RequestFailed(f"the export was cut short: {_describe(outcome)}") from cause
            if isinstance(outcome, httpx.Response) and (
                outcome.status_code not in _TRANSIENT or _is_rolled_back(outcome)
            ):
                raise _refusal(outcome)
            asked = _retry_after(outcome)
            if attempt > self._retries or asked > LONGEST_RETRY_AFTER:
                wish = f", and asks for a wait of {asked:.0f} s" if asked > LONGEST_RETRY_AFTER else ""
                raise RequestFailed(f"gave up after attempt {attempt}: {_describe(outcome)}{wish}") from cause
            backoff = min(FIRST_PAUSE * 2 ** min(attempt - 1, 30), LONGEST_PAUSE)
            yield Pause(asked + random.uniform(backoff / 2, backoff))

    def _url(self, route: str, query: Mapping[str, object]) -> httpx.URL:
        given = {name: value for name, value in query.items() if value is not None}
        try:
            text = urlencode(given, doseq=True, quote_via=quote)
            return httpx.URL(f"{self._base}{route}?{text}" if text else self._base + route)
        except (UnicodeError, httpx.InvalidURL) as error:
            raise InputError(f"an argument cannot be sent in a URL: {error}") from None


def _site(text: str) -> str:
    """Validate the server's URL, and return its scheme, host and port."""
    # The message does not repeat the URL, which may contain a password.
    wrong = InputError("the server's URL is http:// or https://, a host and perhaps a port, with nothing after them")
    try:
        url = httpx.URL(require_text("the server's URL", text))
    except httpx.InvalidURL:
        raise wrong from None
    if url.scheme not in ("http", "https") or not url.host or url.userinfo or url.fragment or url.raw_path != b"/":
        raise wrong
    if not 0 <= (url.port or 0) < 1 << 16:
        raise wrong
    return f"{url.scheme}://{url.netloc.decode()}"


def _may_have_acted(outcome: Outcome) -> bool:
    """Return whether the server may have carried out the write, given this outcome of one attempt."""
    if isinstance(outcome, httpx.Response):
        return not (outcome.is_client_error or _is_rolled_back(outcome))
    return not isinstance(outcome, _NEVER_SENT)


def _is_rolled_back(response: httpx.Response) -> bool:
    """Return whether the server reports a rolled-back log. Retrying is useless then, until its operator has acted."""
    return response.status_code == 503 and _problem(response).code == "rolled_back"


def _retry_after(outcome: Outcome) -> float:
    """Return the seconds that a Retry-After header asks for, as a number or as a date, or 0 without a valid header."""
    text = outcome.headers.get("retry-after", "") if isinstance(outcome, httpx.Response) else ""
    if re.fullmatch(r"[0-9]+", text):
        return float(text)
    try:
        return max(0, mktime_tz(moment) - time.time()) if (moment := parsedate_tz(text)) else 0
    except (ValueError, OverflowError):
        return 0


def _problem(response: httpx.Response) -> _Problem:
    """Return the answer's problem document, made safe to print. It is empty for any other body, such as a proxy's."""
    try:
        problem = msgspec.json.decode(response.content, type=_Problem)
    except MALFORMED:
        return _Problem()
    detail = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in problem.detail[:1000])
    return _Problem(problem.code, detail)


def _describe(outcome: Outcome) -> str:
    if not isinstance(outcome, httpx.Response):
        return f"{type(outcome).__name__} ({outcome})" if str(outcome) else type(outcome).__name__
    detail = _problem(outcome).detail
    return f"the server answered {outcome.status_code}" + (f" ({detail})" if detail else "")


def _refusal(response: httpx.Response) -> TallystickError:
    """Return the exception for an error answer that is not retried."""
    problem, status = _problem(response), response.status_code
    match problem.code:
        case "tampered":
            return VerificationError(problem.detail)
        case "idempotency_conflict":
            return IdempotencyConflict(problem.detail)
        case "not_found":
            return NotFound(problem.detail)
    if status in (400, 409, 413, 414, 422, 431):
        return InputError(problem.detail or _describe(response))
    if status in (401, 403):
        return AccessDenied(_describe(response))
    if response.is_redirect:
        place = quoted(response.headers.get("location", ""))
        return RequestFailed(f"the server redirects to {place}, and a signed request is never sent on")
    return RequestFailed(_describe(response))
