"""The server's own log and metrics. Neither holds an event's values, a query, a path or a secret."""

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

NOTE = "tallystick.note"

logger = logging.getLogger("tallystick.server")


@dataclass(slots=True)
class Note:
    """What the handlers of a request have to say in its log line."""

    request: str
    log: str | None = None
    credential: str | None = None
    code: str | None = None


def note_of(scope: Scope) -> Note:
    note: Note = scope[NOTE]
    return note


def client_address(scope: Scope) -> str:
    return str(scope["client"][0]) if scope.get("client") else ""


class RequestMetrics:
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
    """Send our lines and the libraries' warnings to standard error, one JSON object each."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_JsonLines())
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logger.setLevel(logging.DEBUG if requests else logging.INFO)
    warnings.showwarning = _log_warning


def _log_warning(
    message: object, category: type[Warning], filename: str, lineno: int, file: object = None, line: object = None
) -> None:
    """Its message may quote anything."""
    log_event("warning", logging.WARNING, error=category.__name__, at=[f"{Path(filename).name}:{lineno}"])


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        # A library's arguments may be anything, so only its fixed text is kept. asyncio writes them into that.
        text = re.split(r"""[\n(<'"]""", record.msg.strip())[0] if isinstance(record.msg, str) else record.name
        level = "info" if record.levelno < logging.INFO else record.levelname.lower()
        line = {"time": format_time(int(record.created * 1000)), "level": level, "event": text.strip()}
        line |= {name: value for name, value in getattr(record, "fields", {}).items() if value is not None}
        if record.exc_info and record.exc_info[1]:
            line |= _describe(record.exc_info[1])
        return json.dumps(line, separators=(",", ":"))


def _describe(error: BaseException) -> dict[str, object]:
    """Only a storage error's message is known to quote no event."""
    if isinstance(error, StorageError) and not isinstance(error, DatabaseDamaged):
        return {"error": type(error).__name__, "detail": str(error)}
    if isinstance(error, VerificationError | DatabaseDamaged):
        index = getattr(error, "index", None)
        return {"error": type(error).__name__, "detail": "run `tallystick verify`", "entry": index}
    frames = traceback.extract_tb(error.__traceback__)
    return {"error": type(error).__name__, "at": [f"{Path(frame.filename).name}:{frame.lineno}" for frame in frames]}
