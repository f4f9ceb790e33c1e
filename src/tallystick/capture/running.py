"""Running a relay as a command: Tallystick's own, or a framework's."""

import signal
import threading
from dataclasses import dataclass
from functools import partial

from tallystick.capture.relay import Connect, Open, Status, keep_relaying, relay_once, retry_set_aside, status_of
from tallystick.errors import StorageError


@dataclass(frozen=True, kw_only=True)
class Order:
    """The command's options."""

    once: bool
    only_status: bool
    obey_forget: bool
    retry: bool
    metrics_file: str | None


def run(connect: Connect, open_log: Open, order: Order) -> tuple[int, Status] | None:
    """Return how many rows were delivered, and what is left. Without `once`, return None after SIGTERM or Ctrl-C."""
    report = partial(_write_metrics, order.metrics_file)
    with connect() as source:  # A mistake in the options shows at once. Only later failures are outages.
        delivered, status = 0, status_of(source)
        report(status)
        if order.only_status:
            return delivered, status
        if order.retry:
            retry_set_aside(source)
        with open_log() as log:
            if order.once:
                delivered, status = relay_once(source, log, obey_forget=order.obey_forget)
                report(status)
                return delivered, status
    stopping = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        # The event is set from another thread, since the handler may interrupt this one while it has the event's lock.
        signal.signal(number, lambda *_: threading.Thread(target=stopping.set).start())
    keep_relaying(connect, open_log, stopping, obey_forget=order.obey_forget, report=report)
    return None


def describe(delivered: int, status: Status) -> str:
    waiting = (
        f"{status.waiting} waiting, the oldest for {status.lag_seconds:.1f} s" if status.waiting else "None waiting"
    )
    return f"Delivered {delivered} {'row' if delivered == 1 else 'rows'}. {waiting}."


def _write_metrics(path: str | None, status: Status) -> None:
    if path is None:
        return
    from prometheus_client import CollectorRegistry, Gauge, write_to_textfile

    registry = CollectorRegistry()
    for name, meaning, value in (
        ("lag_seconds", "The age of the oldest waiting row", status.lag_seconds),
        ("waiting_rows", "Rows that wait", status.waiting),
        ("set_aside_rows", "Rows that the log refused", status.set_aside),
        ("forget_requests", "Requests to forget that wait", status.forget_requests),
        ("faulty_tables", "Tables whose triggers are not right", len(status.faults)),
    ):
        Gauge(f"tallystick_relay_{name}", meaning, registry=registry).set(value)
    Gauge(
        "tallystick_relay_checked_timestamp_seconds", "When this was written", registry=registry
    ).set_to_current_time()
    try:
        write_to_textfile(path, registry)
    except OSError as error:
        raise StorageError(f"cannot write {path}: {error.strerror}") from None
