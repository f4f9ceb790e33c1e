"""The process's own diagnostic log and metrics.

Neither may contain an event's values, a request's path or query, or a secret: an erasure could not reach them there. So
the messages of exceptions and warnings are left out unless they are known to be safe.
"""

import json
import logging
import re
import sys
import traceback
import warnings
from dataclasses import dataclass
from pathlib import Path

from prometheus_client import (
    CONTENT_TYPE_LATEST,
    CollectorRegistry,
    Counter,
    Histogram,
    ProcessCollector,
    generate_latest,
)
from starlette.responses import Response
from starlette.types import Scope

from tallystick.errors import DatabaseDamaged, StorageError, VerificationError
from tallystick.model.times import format_time

NOTE = "tallystick.note"  # The key of a request's `Note` in its ASGI scope.

logger = logging.getLogger("tallystick.server")  # The name is released. The witness logs under it too.


@dataclass(slots=True)
class Note:
    """The fields that a request's handlers fill in for its log line."""

    request: str  # The request's id, which is also sent as X-Request-Id.
    log: str | None = None
    credential: str | None = None
    code: str | None = None  # The error code, if the request failed.


def note_of(scope: Scope) -> Note:
    note: Note = scope[NOTE]
    return note


def client_address(scope: Scope) -> str:
    return str(scope["client"][0]) if scope.get("client") else ""


class RequestMetrics:
    """A Prometheus registry with the metrics on the process and on its requests."""

    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.requests = Counter("tallystick_requests", "Answers", ["method", "route", "status"], registry=registry)
        self.seconds = Histogram("tallystick_request_seconds", "Time to answer", ["route"], registry=registry)

    def response(self) -> Response:
        return Response(generate_latest(self.registry), headers={"content-type": CONTENT_TYPE_LATEST})


def log_event(event: str, level: int = logging.INFO, **fields: object) -> None:
    logger.log(level, event, extra={"fields": fields})


def log_failure(error: BaseException, **fields: object) -> None:
    log_event("failure", logging.ERROR, **fields, **_describe(error))


def log_as_json(*, requests: bool) -> None:
    """Send our lines and the libraries' warnings to standard error, one JSON object each.

    Requests that succeed are logged only if `requests` is true.
    """
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_JsonLines())
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logger.setLevel(logging.DEBUG if requests else logging.INFO)
    warnings.showwarning = _log_warning


def _log_warning(
    message: object, category: type[Warning], filename: str, lineno: int, file: object = None, line: object = None
) -> None:
    """Log a warning's category and location, but not its message, which may quote anything."""
    log_event("warning", logging.WARNING, error=category.__name__, at=[f"{Path(filename).name}:{lineno}"])


class _JsonLines(logging.Formatter):
    """Formats each log record as one line of JSON."""

    def format(self, record: logging.LogRecord) -> str:
        # A library's log arguments may contain anything, so only the format string is kept. asyncio puts values into
        # that string itself, so it is cut at the first newline, bracket or quote.
        text = re.split(r"""[\n(<'"]""", record.msg.strip())[0] if isinstance(record.msg, str) else record.name
        level = "info" if record.levelno < logging.INFO else record.levelname.lower()
        line = {"time": format_time(int(record.created * 1000)), "level": level, "event": text.strip()}
        line |= {name: value for name, value in getattr(record, "fields", {}).items() if value is not None}
        if record.exc_info and record.exc_info[1]:
            line |= _describe(record.exc_info[1])
        return json.dumps(line, separators=(",", ":"))


def _describe(error: BaseException) -> dict[str, object]:
    """Return the log fields for an error.

    Only a storage error's message is included, because no other is known never to quote an event.
    """
    if isinstance(error, StorageError) and not isinstance(error, DatabaseDamaged):
        return {"error": type(error).__name__, "detail": str(error)}
    if isinstance(error, VerificationError | DatabaseDamaged):
        index = getattr(error, "index", None)
        return {"error": type(error).__name__, "detail": "run `tallystick verify`", "entry": index}
    frames = traceback.extract_tb(error.__traceback__)
    return {"error": type(error).__name__, "at": [f"{Path(frame.filename).name}:{frame.lineno}" for frame in frames]}
