"""Running the monitor: once, or for ever."""

import time
from collections.abc import Callable

from tallystick.client.errors import RequestFailed
from tallystick.monitor.checking import Monitor

PAUSE_SECONDS = 1.0  # Between steps, so that neither a busy log nor a round keeps the server busy.
REST_SECONDS = 10.0  # The least time between rounds.
_REST_FACTOR = 4  # A rest is this many times as long as the round before it.
_LONGEST_REST = 3600
_LONGEST_WAIT = 30
_LONGEST_PAUSE = 30


def check_once(monitor: Monitor) -> None:
    """Follow the log to its end, and then check every entry in one whole round."""
    monitor.catch_up()
    monitor.start_round()
    while not monitor.recheck():
        pass


def check_for_ever(monitor: Monitor, tell: Callable[[str], None], after_round: Callable[[], None]) -> None:
    """Follow the log, with a page of a round between its steps. This ends only with an error, such as an Alarm."""
    round_due, failures = time.monotonic(), 0
    while True:
        try:
            monitor.catch_up(wait=int(min(max(0, round_due - time.monotonic()), _LONGEST_WAIT)))
            if time.monotonic() >= round_due and monitor.recheck():
                rest = min(_REST_FACTOR * (time.monotonic() - round_due), _LONGEST_REST)
                round_due = time.monotonic() + max(REST_SECONDS, rest)
                after_round()
        except RequestFailed as error:
            if not failures:
                tell(f"The log cannot be checked: {error}. Trying again.")
            failures += 1
        else:
            if failures:
                tell("The server is back.")
            failures = 0
        time.sleep(min(PAUSE_SECONDS * (1 + failures), _LONGEST_PAUSE))
